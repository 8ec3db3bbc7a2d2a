"""Loads and coefficients that jump inside cells, and a slice of the campaign."""

from functools import partial

import basix
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from random_cases import verdicts
from random_cases.continuous import Estimates, Refinements
from random_cases.suites.mesh_error import FAMILIES

from dolfinx_fracpow import AccuracyWarning, FractionalSolver, solve_adaptively
from dolfinx_fracpow.mesh_error.quadrature import lattice_rule
from helpers import COMM, constant, form, square_space
from reference import owned, values
from true_solutions import threshold


def above(domain, height, axis=1):
    return ufl.SpatialCoordinate(domain)[axis] > threshold(domain, height)


def strip(domain, y0, degree=1):
    """−Δu = [y > y0], with u = 0 at y = 0 and 1."""
    V = fem.functionspace(domain, ("Lagrange", degree))
    walls = fem.locate_dofs_geometrical(V, lambda x: np.abs(x[1] - 0.5) > 0.5 - 1e-12)
    f = ufl.conditional(above(domain, y0), 1.0, 0.0)
    return form(V), f, [fem.dirichletbc(constant(domain, 0), walls, V)]


def relative_error(u, exact):
    error, size = (
        COMM.allreduce(fem.assemble_scalar(fem.form(ufl.inner(e, e) * ufl.dx(degree=10))))
        for e in (u - exact, u - 0 * exact)
    )
    return abs(error / size) ** 0.5


def strip_error(u, y0):
    domain = u.function_space.mesh
    y, height = ufl.SpatialCoordinate(domain)[1], constant(domain, y0)
    return relative_error(
        u, ((1 - height) ** 2 * y - ufl.conditional(above(domain, y0), (y - height) ** 2, 0)) / 2
    )


@pytest.mark.serial
@pytest.mark.parametrize(
    "cell",
    ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron", "prism", "pyramid"],
)
def test_the_lattice_is_exact_for_polynomials_and_places_a_jump(cell):
    kind = basix.CellType[cell]
    (points, weights), (nodes, gauss) = lattice_rule(kind, 4), basix.make_quadrature(kind, 8)
    assert weights @ points.sum(axis=1) ** 4 == pytest.approx(gauss @ nodes.sum(axis=1) ** 4, 1e-11)
    # The volume beyond x = t is this power of 1 − t.
    power = {"triangle": 2, "tetrahedron": 3, "prism": 2, "pyramid": 3}.get(cell, 1)
    axis = 2 if cell == "pyramid" else 0
    for t in (1e-4, 0.013, 0.37, 0.52, 0.9):
        beyond = weights @ (points[:, axis] > t) / gauss.sum()
        assert abs(beyond - (1 - t) ** power) < min(5e-3, t * power / 2)


@pytest.mark.parametrize("y0", [0.94, 0.875 + 1e-3, 0.31])
def test_the_quadrature_of_a_step_counts(y0):
    a, f, bcs = strip(mesh.create_unit_square(COMM, 4, 64), y0)
    with FractionalSolver(a, 1.0, bcs=bcs) as solver:
        u = solver.solve(f)
        error = solver.estimate_error(f, u)
    assert 0.8 < error.relative / strip_error(u, y0) < 1.25
    assert f"relative={error.relative:.2e}, on 512 cells" in repr(error)


@pytest.mark.slow
def test_a_step_in_a_flux_counts():
    """The integral of u is that of the flux [x > x0] over the boundary, 1 + 2 (1 − x0)."""
    V = square_space(8)
    flux = ufl.conditional(above(V.mesh, 0.974, axis=0), 1.0, 0.0)
    f = ufl.inner(flux, ufl.TestFunction(V)) * ufl.ds
    with FractionalSolver(form(V, 1e3, 1.0), 1.0) as solver:
        u = solver.solve(f)
        estimate = solver.estimate_error(f, u).relative
    # So much diffusion makes u nearly constant.
    exact = 1 + 2 * (1 - 0.974)
    assert 0.8 < estimate / (abs(COMM.allreduce(u.x.array[0]) / COMM.size / exact - 1)) < 1.25


@pytest.mark.slow
@pytest.mark.parametrize(("y0", "tol"), [(0.94, 1e-2), (0.31, 1e-3)])
def test_refinement_does_not_stop_above_tol_at_a_step(y0, tol):
    result = solve_adaptively(
        partial(strip, y0=y0), mesh.create_unit_square(COMM, 8, 8), 1, tol=tol
    )
    assert result.converged
    assert strip_error(result.u, y0) < tol


@pytest.mark.three_ranks
@pytest.mark.parametrize("is_form", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_jump_that_the_richer_space_misses_too(is_form):
    """At α = 0 the solution is f. In the middle of a cell, P2 holds no more of a step than P1."""
    domain = mesh.create_unit_interval(COMM, 9)
    V = fem.functionspace(domain, ("Lagrange", 1))
    w, phi = ufl.TrialFunction(V), ufl.TestFunction(V)
    step = ufl.conditional(above(domain, 0.5, axis=0), 1.0, 0.0)
    f, mass = (7 * ufl.inner(x, phi) * ufl.dx(degree=9) for x in (step, w))
    with FractionalSolver(form(V, 1, 1), 0, mass=mass if is_form else None) as solver:
        f = f if is_form else step
        u = solver.solve(f)
        estimate = solver.estimate_error(f, u).relative
    nodes = np.concatenate(COMM.allgather(V.tabulate_dof_coordinates()[: owned(V), 0]))
    x, order = np.linspace(0, 1, 100_000), np.argsort(nodes)
    gaps = np.interp(x, nodes[order], values(u).real[order]) - (x > 0.5)
    assert estimate == pytest.approx(np.sqrt(2 * np.mean(gaps**2)), rel=0.1)


@pytest.mark.slow
def test_a_coefficient_that_jumps_inside_cells_warns():
    def build(domain, height):
        a, _, bcs = strip(domain, 0.5)
        V = a.arguments()[0].ufl_function_space()
        return form(V, ufl.conditional(above(domain, height), 1e3, 1.0)), 1.0, bcs

    domain = mesh.create_unit_square(COMM, 8, 8)
    assert solve_adaptively(partial(build, height=0.5), domain, 1, tol=0.1).converged
    with pytest.warns(AccuracyWarning, match="Fit the mesh"):
        solve_adaptively(partial(build, height=0.51), domain, 1, tol=0.1)
    a, f, bcs = build(domain, 0.51)
    with (
        FractionalSolver(a, 1, bcs=bcs) as solver,
        pytest.warns(AccuracyWarning, match="Fit the mesh") as caught,
    ):
        solver.estimate_error(f, solver.solve(f))
    assert caught[0].filename == __file__


@pytest.mark.slow
@pytest.mark.serial
def test_repeated_solves_leave_no_smooth_error_in_the_estimate():
    """Here α = 2.4, and the load on W differs from that on V in its smooth part."""
    (case,) = verdicts.cases([40484], COMM, FAMILIES)
    assert "dim 1, degree 1, count 1, alpha 2.36" in case.trial.description
    assert case.verdict == verdicts.MET, case


@pytest.mark.parametrize(
    ("family", "dim"), [(Estimates, 1), pytest.param(Refinements, 2, marks=pytest.mark.slow)]
)
def test_a_slice_of_the_campaign(family, dim):
    cases = list(verdicts.cases(range(6), COMM, [partial(family, element=(dim, 1, 1, 6, 12))]))
    assert [str(case) for case in cases if case.verdict in verdicts.FAILURES] == []
    assert sum(case.verdict == verdicts.MET for case in cases) > len(cases) / 2
