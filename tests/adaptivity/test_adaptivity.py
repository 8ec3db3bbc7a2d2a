"""solve_adaptively: the true error, the tags, the balance, and how it stops."""

import warnings

from support.meshes import l_shape, zero_on_boundary

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

from dolfinx_fracpow import (
    UM,
    AccuracyWarning,
    ArgumentError,
    FracpowError,
    Periodic,
    solve_adaptively,
)
from dolfinx_fracpow.adaptivity.refinement import refined
from dolfinx_fracpow.core.shifted.inner_solver import InnerSolver
from helpers import COMM, form
from true_solutions import error_against, true_error


def dirichlet(degree=1):
    def build(domain):
        V = fem.functionspace(domain, ("Lagrange", degree))
        return form(V), 1.0, [zero_on_boundary(V)]

    return build


def square(n=4, **keywords):
    return mesh.create_unit_square(COMM, n, n, **keywords)


@pytest.mark.three_ranks
@pytest.mark.parametrize(("alpha", "tol"), [(0.1, 5e-2), (0.5, 5e-3)])
def test_the_true_error_ends_under_tol_on_balanced_ranks(alpha, tol):
    result = solve_adaptively(dirichlet(), square(), alpha, tol=tol)
    assert result.converged
    assert f"converged, error={result.error.relative:.2e}" in repr(result)
    assert 0.4 * tol < true_error(result.u, alpha) < tol
    V, last = result.u.function_space, result.history[-1]
    assert (last.dofs, last.error) == (V.dofmap.index_map.size_global, result.error.relative)
    assert max(COMM.allgather(V.mesh.topology.index_map(2).size_local)) < 1.1 * (
        last.cells / COMM.size
    )


@pytest.mark.slow
def test_it_needs_a_tenth_of_the_dofs_of_a_uniform_mesh():
    """P1 on 512² cells has this error."""
    result = solve_adaptively(dirichlet(), square(8), 0.25, tol=2.4e-3)
    assert true_error(result.u, 0.25) < 2.4e-3
    assert result.history[-1].dofs < 513**2 / 10


@pytest.mark.slow
def test_tetrahedra():
    result = solve_adaptively(dirichlet(), mesh.create_unit_cube(COMM, 3, 3, 3), 0.7, tol=0.08)
    assert len(result.history) > 1
    assert true_error(result.u, 0.7, degree=6) < 0.08


@pytest.mark.slow
def test_a_corner_at_which_the_estimate_is_too_low():
    """u grows like r^0.27 there, and on uniform meshes the estimate sees 0.6 of the error."""

    def build(domain):
        V = fem.functionspace(domain, ("Lagrange", 2))
        diffusion = fem.Function(fem.functionspace(domain, ("DG", 0)))
        diffusion.interpolate(lambda x: np.where((x[0] < 0) & (x[1] > 0), 10.0, 1.0))
        return form(V, diffusion), 1.0, [zero_on_boundary(V)]

    result = solve_adaptively(build, l_shape(8), 0.9, tol=2e-2)
    assert result.history[0].error < 0.8 * 2e-2
    reference = solve_adaptively(build, result.u.function_space.mesh, 0.9, tol=2e-3).u
    assert error_against(result.u, reference) < 2e-2


def midpoints(domain, dim):
    domain.topology.create_entities(dim)
    domain.topology.create_connectivity(dim, domain.topology.dim)
    index_map = domain.topology.index_map(dim)
    entities = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
    return entities, mesh.compute_midpoints(domain, dim, entities)


def tags_by_position(domain):
    """Cell tags that leave some cells out, and facet tags on the boundary and inside."""
    dim = domain.topology.dim
    cells, x = midpoints(domain, dim)
    kept = x[:, 1] < 0.5
    materials = mesh.meshtags(domain, dim, cells[kept], (x[kept, 0] > 0.5).astype(np.int32))
    facets, x = midpoints(domain, dim - 1)
    kept = np.isclose(x[:, 0], 0) | np.isclose(x[:, 0], 0.5)
    return materials, mesh.meshtags(domain, dim - 1, facets[kept], -1.5 + (x[kept, 1] > 0.5))


def assert_tags_fit(domain, tags):
    for given, expected in zip(tags, tags_by_position(domain), strict=True):
        pairs = [(given.indices, expected.indices), (given.values, expected.values)]
        assert all(COMM.allgather(all(np.array_equal(*pair) for pair in pairs)))


@pytest.mark.three_ranks
@pytest.mark.parametrize("ghost_mode", [mesh.GhostMode.none, mesh.GhostMode.shared_facet])
@pytest.mark.parametrize("dim", [2, 3])
def test_tags_follow_a_refinement(dim, ghost_mode):
    create = mesh.create_unit_square if dim == 2 else mesh.create_unit_cube
    domain = create(COMM, *[2] * dim, ghost_mode=ghost_mode)
    tags, x = tags_by_position(domain), midpoints(domain, dim)[1]
    x = x[: domain.topology.index_map(dim).size_local]
    finer, tags = refined(domain, np.where(x[:, 0] + x[:, 1] < 0.7, 2, 0), tags)
    assert finer.topology.index_map(dim).size_global > 4**dim
    assert_tags_fit(finer, tags)


def test_build_gets_the_tags_and_may_return_keywords():
    def build(domain, *tags):
        assert_tags_fit(domain, tags)
        V = fem.functionspace(domain, ("Lagrange", 1))
        one, f = fem.Function(V), fem.Function(V)
        one.x.array[:] = 1
        f.interpolate(lambda x: x[0])
        return form(V), f, [], {"nullspace": [one]}

    domain = square()
    result = solve_adaptively(build, domain, 0.5, tol=5e-3, tags=tags_by_position(domain))
    assert len(result.history) > 1
    assert_tags_fit(result.u.function_space.mesh, result.tags)


def test_at_max_dofs_it_warns_and_returns_its_best(monkeypatch, capsys):
    alive, set_up, destroy = set(), InnerSolver.set_up, InnerSolver.destroy
    monkeypatch.setattr(InnerSolver, "set_up", lambda s: (alive.add(s), set_up(s))[1])
    monkeypatch.setattr(InnerSolver, "destroy", lambda s: (alive.discard(s), destroy(s))[1])

    def build(domain):
        assert not alive
        return dirichlet()(domain)

    with pytest.warns(AccuracyWarning, match="max_dofs = 400") as caught:
        result = solve_adaptively(build, square(), 0.5, tol=1e-6, max_dofs=400, progress=True)
    assert not alive
    assert caught[0].filename == __file__
    assert not result.converged
    assert 200 < result.history[-1].dofs <= 400
    assert result.error.relative == min(level.error for level in result.history)
    assert ("refining" in capsys.readouterr().err) == (COMM.rank == 0)


def test_a_scheme_that_misses_tol_is_no_success():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = solve_adaptively(
            dirichlet(), square(), 0.5, tol=2e-2, scheme=UM(m=1, N=1), max_dofs=1500
        )
    assert [item.category for item in caught] == [AccuracyWarning]
    assert not result.converged
    assert result.error.relative == pytest.approx(true_error(result.u, 0.5), rel=0.25)


def test_an_error_in_build_is_named_on_every_rank():
    def build(domain):
        problem = dirichlet()(domain)
        if COMM.rank == COMM.size - 1:
            raise KeyError("x")
        return problem

    with pytest.raises(FracpowError, match="build raised KeyError: 'x'"):
        solve_adaptively(build, square(), 0.5, tol=0.1)


def curved_triangle():
    points = np.array([[0, 0], [1, 0], [0, 1], [0.6, 0.6], [0, 0.5], [0.5, 0]])
    element = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 2, shape=(2,)))
    return mesh.create_mesh(MPI.COMM_SELF, np.arange(6)[None], x=points, e=element)


def test_refusals():
    domain, other = square(), square()
    a, f, bcs = dirichlet()(domain)
    vertices = mesh.meshtags(domain, 0, np.array([0], np.int32), 1)
    for changes, message in [
        ({"tol": 0}, "tol is 0"),
        ({"tol": 1e-12}, "no less than"),
        ({"tol": "small"}, "finite real"),
        ({"max_dofs": 0}, "max_dofs is 0"),
        ({"progress": "yes"}, "progress is"),
        ({"alpha": -1}, "alpha ≥ 0"),
        ({"mesh": None}, "pass a dolfinx.mesh.Mesh"),
        ({"mesh": square(cell_type=mesh.CellType.quadrilateral)}, "quadrilateral cells"),
        ({"mesh": curved_triangle()}, "curved"),
        ({"tags": [1]}, "list of dolfinx.mesh.MeshTags"),
        ({"tags": tags_by_position(other)}, "another mesh"),
        ({"tags": [vertices]}, "cells and facets"),
        ({"build": a}, "build must be a function"),
        ({"build": lambda _: (a, f)}, "must return"),
        ({"build": lambda _: (a, [f], bcs)}, "a list for f"),
        ({"build": lambda _: dirichlet()(other)}, "on another mesh"),
        ({"rtol": 1e-8}, "follows from tol"),
        ({"bcs": bcs}, "return them from build"),
        ({"mass": a}, "belongs to one mesh"),
        ({"constraints": Periodic([(1, 0)])}, "tied sides"),
    ]:
        given = {"build": dirichlet(), "mesh": domain, "alpha": 0.5, "tol": 0.1} | changes
        with pytest.raises(ArgumentError, match=message):
            solve_adaptively(**given)
