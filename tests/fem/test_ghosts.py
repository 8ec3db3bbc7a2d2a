"""Facet integrals give the serial result on meshes that lack ghost cells."""

import re
from functools import cache

from support.compat import submeshes

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ufl import avg, dS, dx, inner, jump

from dolfinx_fracpow import ArgumentError, FractionalSolver, MaternField
from dolfinx_fracpow.fem.compiler import Compiler
from helpers import COMM, ROOT, constant, form
from reference import dense, owned, to_dense

pytestmark = pytest.mark.three_ranks
several_ranks = pytest.mark.skipif(COMM.size == 1, reason="needs several ranks")
NO_GHOSTS = {"ghost_mode": mesh.GhostMode.none}


def cut(parent, dim, where):
    return mesh.create_submesh(parent, dim, mesh.locate_entities(parent, dim, where))[0]


def rim(parent):
    dim = parent.topology.dim - 1
    facets = mesh.locate_entities_boundary(parent, dim, lambda x: x[0] > -1)
    return mesh.create_submesh(parent, dim, facets)[0]


def square(comm, **keywords):
    return mesh.create_unit_square(comm, 16, 16, **keywords)


def strip(comm):
    """Some ranks hold none of it."""
    parent = mesh.create_rectangle(comm, [[0, 0], [8, 1]], [32, 4], **NO_GHOSTS)
    return cut(parent, 2, lambda x: x[0] < 4.01)


def lattice(comm):
    """Three or four cells meet at most vertices, and those are in neither ds nor dS."""
    return cut(
        mesh.create_unit_square(comm, 6, 6, mesh.CellType.quadrilateral), 1, lambda x: x[0] > -1
    )


def hexahedra(comm):
    return mesh.create_unit_cube(comm, 3, 3, 3, mesh.CellType.hexahedron, **NO_GHOSTS)


def integral(g):
    compiled = fem.form(g * dx)
    return compiled.mesh.comm.allreduce(fem.assemble_scalar(compiled))


def smooth(V, frequency):
    """Its coefficients depend on position alone, and jump between cells if the space can."""
    f, centres = fem.Function(V), np.zeros(len(V.tabulate_dof_coordinates()))
    points = V.tabulate_dof_coordinates() @ [1.0, 2.3, 3.7]
    if V.ufl_element().discontinuous:
        centres[V.dofmap.list] = points[V.dofmap.list].mean(axis=1, keepdims=True)
    phases = frequency * points + 5 * centres
    f.x.array[:] = 2 + np.sin(phases[:, None] + np.arange(V.dofmap.bs)).ravel()
    return f


def assembled(domain, element):
    """A bilinear form, a linear form and a functional as numbers, before and after a change."""
    V, dim = fem.functionspace(domain, element), domain.topology.dim - 1
    left = mesh.locate_entities(domain, dim, lambda x: x[0] + x[1] < 1.1)
    tags = mesh.meshtags(domain, dim, np.sort(left), np.full(len(left), 4, np.int32))
    ds, dS = (ufl.Measure(kind, domain, subdomain_data=tags) for kind in ("ds", "dS"))
    c, weight = smooth(fem.functionspace(domain, ("DG", 0)), 3), constant(domain, 2)
    x, y = smooth(V, 4), smooth(V, 7)

    def a(w, phi):
        inside = avg(c) * inner(jump(w), jump(phi)) / avg(ufl.CellDiameter(domain))
        sides = inside * dS + weight * inner(avg(w), avg(phi)) * dS((4, 5))
        return sides + c * inner(w, phi) * ds + weight * inner(w, phi) * ds(4)

    compiler, (w, phi) = Compiler(), (ufl.TrialFunction(V), ufl.TestFunction(V))
    bilinear, linear, functional = (
        compiler(a(*pair), "a") for pair in ((w, phi), (x, phi), (x, y))
    )
    numbers = []
    for _ in range(2):
        mat = compiler.matrix(bilinear)
        image = mat * x.x.petsc_vec
        for load in (image.array_r, compiler.vector(linear)[: owned(V)]):
            numbers.append(domain.comm.allreduce(load @ y.x.array[: owned(V)]))
        numbers.append(compiler.scalar(functional))
        mat.destroy()
        c.x.array[:] **= 2
        weight.value[...] = 5
        domain.geometry.x[:, 0] *= 1 + domain.geometry.x[:, 1]
    return numbers


@several_ranks
@pytest.mark.parametrize(
    ("build", "element"),
    [
        (lambda comm: rim(square(comm)), ("DG", 0)),
        (lambda comm: cut(square(comm), 1, lambda x: np.isclose(x[0], 0.25)), ("DG", 0)),
        (lattice, ("DG", 0)),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [
                (strip, ("DG", 1, (2,))),
                (lambda comm: square(comm, **NO_GHOSTS), ("Lagrange", 3)),
                (lambda comm: rim(mesh.create_unit_cube(comm, 3, 3, 3)), ("DG", 0)),
                (hexahedra, ("DG", 1)),
            ]
        ),
    ],
    ids=["rim", "line", "lattice", "strip", "cubic", "surface", "hexahedra"],
)
def test_forms_of_each_rank_equal_the_serial_ones(build, element):
    # In parallel first, so that one rank compiles for all.
    parallel = assembled(build(COMM), element)
    serial = COMM.bcast(assembled(build(MPI.COMM_SELF), element) if COMM.rank == 0 else None)
    np.testing.assert_allclose(parallel, serial, rtol=1e-11)


@pytest.mark.parametrize(
    ("build", "measure"),
    [
        (lambda: rim(square(COMM)), 0),
        (lambda: mesh.create_unit_interval(COMM, 12, **NO_GHOSTS), 1),
        (lambda: square(COMM), 2),
        (lambda: square(COMM, **NO_GHOSTS), 2),
    ],
    ids=["rim", "interval", "square", "square without ghosts"],
)
def test_ds_passes_over_tagged_interior_facets(build, measure):
    domain = build()
    dim = domain.topology.dim - 1
    left = np.sort(mesh.locate_entities(domain, dim, lambda x: x[0] < 0.51))
    tags = mesh.meshtags(domain, dim, left, np.full(len(left), 4, np.int32))
    compiler, ds = Compiler(), ufl.Measure("ds", domain, subdomain_data=tags)
    assert compiler.scalar(compiler(constant(domain, 1) * ds(4), "a")) == pytest.approx(measure)
    np.testing.assert_array_equal(tags.indices, left)


@cache
def manual():
    """Runs the page, which asserts the serial values of its two solves."""
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "docs/interfaces.md").read_text(), re.S)
    exec("\n".join(blocks), names := {})
    return names


def test_the_manuals_curves_have_their_serial_values():
    domain = manual()["ghosted_rim"]
    assert COMM.allreduce(fem.assemble_scalar(fem.form(1 * dS(domain)))) == pytest.approx(64)


def test_a_matern_field_on_an_interface():
    line = cut(square(COMM), 1, lambda x: np.isclose(x[0], 0.25))
    with MaternField(fem.functionspace(line, ("P", 1)), 1.0, 0.3, robin=True, seed=1) as field:
        assert integral(field.sample() ** 2) == pytest.approx(1.002124, abs=1e-6)


def test_a_load_on_the_ends_of_a_curve():
    V = fem.functionspace(mesh.create_unit_interval(COMM, 12, **NO_GHOSTS), ("Lagrange", 1))
    with FractionalSolver(form(V, 1.0, 4.0), 0.5) as solver:
        u = solver.solve(inner(1, ufl.TestFunction(V)) * ufl.ds)
    assert integral(u) == pytest.approx(2 / 4**0.5, rel=1e-7)


@several_ranks
def test_oriented_elements_are_refused_and_the_remedy_works():
    def a(domain):
        V = fem.functionspace(domain, ("N1curl", 1))
        w, phi = ufl.TrialFunction(V), ufl.TestFunction(V)
        return inner(w, phi) * dx + inner(jump(w), jump(phi)) * dS

    surface = rim(mesh.create_unit_cube(COMM, 2, 2, 2))
    with pytest.raises(ArgumentError, match=r"needs ghost cells.*interfaces.md"):
        FractionalSolver(a(surface), 0.5)
    compiler = Compiler()
    repaired = to_dense(compiler.matrix(compiler(a(manual()["with_ghosts"](surface)), "a")))
    serial = dense(a(rim(mesh.create_unit_cube(MPI.COMM_SELF, 2, 2, 2))))
    np.testing.assert_allclose(np.linalg.eigvalsh(repaired), np.linalg.eigvalsh(serial), rtol=1e-10)


@several_ranks
@pytest.mark.parametrize("mode", [mesh.GhostMode.none, mesh.GhostMode.shared_facet])
def test_a_load_over_a_parents_dS_is_right_or_refused(mode):
    parent = mesh.create_unit_square(COMM, 4, 4, ghost_mode=mode)
    facets = mesh.locate_entities(parent, 1, lambda x: x[0] > -1)
    (skeleton,), maps = submeshes(parent, (1, facets))
    V = fem.functionspace(skeleton, ("DG", 0))
    phi = ufl.TestFunction(V)
    load = inner(1, phi("+")) * dS(parent)
    with FractionalSolver(
        4 * inner(ufl.TrialFunction(V), phi) * dx, 0.5, entity_maps=maps
    ) as solver:
        if mode == mesh.GhostMode.none:
            with pytest.raises(ArgumentError, match=r"second mesh.*shared_facet"):
                solver.solve(load)
        else:
            assert integral(solver.solve(load)) == pytest.approx((6 + 4 * 2**0.5) / 2)


@several_ranks
@pytest.mark.slow
def test_a_mixed_space_with_a_part_of_a_function_as_coefficient():
    def norm(domain):
        parts = [basix.ufl.element("DG", "triangle", degree) for degree in (0, 1)]
        V = fem.functionspace(domain, basix.ufl.mixed_element(parts))
        w, phi, c = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
        c.sub(1).interpolate(lambda x: 1 + x[0])
        a = inner(w, phi) * dx + avg(c.sub(1)) * inner(jump(w), jump(phi)) * dS
        with FractionalSolver(a, 0.5) as solver:
            u = solver.solve(ufl.SpatialCoordinate(domain))
        return integral(inner(u, u))

    parallel = norm(strip(COMM))
    serial = COMM.bcast(norm(strip(MPI.COMM_SELF)) if COMM.rank == 0 else None)
    assert parallel == pytest.approx(serial, rel=1e-7)
