"""Periodic conditions against dense algebra and Fourier modes."""

import re

from support.meshes import from_arrays, interval, sphere, zero_on_boundary

import basix.ufl
import numpy as np
import pytest
import ufl
from constrained import Constrained, periodic_rows, points
from dolfinx import fem, mesh
from petsc4py import PETSc

from dolfinx_fracpow import ArgumentError, FractionalPC, FractionalSolver, Load, Periodic
from helpers import AMG, COMM, as_array, assert_meets, form, rough, square_space
from reference import to_dense, values

X, Y = (1, 0), (0, 1)


def check(V, translations, bcs=(), reaction=1.0, nullity=0, **keywords):
    """f is not periodic, so it must be projected."""
    a, f = form(V, 1.0, reaction), rough(V)
    dense = Constrained(a, periodic_rows(V, translations), bcs, keywords.get("mass"), nullity)
    with FractionalSolver(
        a, 0.4, bcs=bcs, constraints=Periodic(translations), **keywords
    ) as solver:
        u = solver.solve(f)
    assert_meets(solver, dense.error(u, dense.power(0.4, f) + dense.lifting()))
    lower, upper = solver.info.spectrum
    assert (
        dense.eigenvalues[0] / (4 if solver.info.hierarchies else 1.6)
        < lower
        < dense.eigenvalues[0]
    )
    assert dense.eigenvalues[-1] <= upper
    np.testing.assert_array_equal(u.x.array, dense.as_function(values(u)).x.array)


def lagrange(domain, degree=1):
    return fem.functionspace(domain, ("Lagrange", degree))


def grid(keep, n=8):
    """The squares of an n × n grid whose centres pass a test, each cut in two."""
    i, j = (index.ravel() for index in np.mgrid[:n, :n])
    corner = (i * (n + 1) + j)[keep((i + 0.5) / n, (j + 0.5) / n)]
    cells = np.vstack([corner[:, None] + [0, side, n + 2] for side in (1, n + 1)])
    used, cells = np.unique(cells, return_inverse=True)
    x = np.column_stack(np.divmod(used, n + 1)) / n
    return from_arrays(x, cells.reshape(-1, 3), "triangle")


@pytest.mark.three_ranks
@pytest.mark.parametrize("translations", [[X], [(0, -1)], [X, Y], [X, Y, (-1, 0)]], ids=str)
def test_some_directions_or_all(translations, strategy):
    check(square_space(6), translations, strategy=strategy)


@pytest.mark.three_ranks
@pytest.mark.parametrize(("cells", "length"), [(3, 1.0), (20, 2.5)])
def test_an_interval(cells, length):
    check(lagrange(interval(length * np.linspace(0, 1, cells + 1) ** 2)), [(length,)])


@pytest.mark.three_ranks
def test_the_corners_and_edges_of_a_cube():
    check(lagrange(mesh.create_unit_cube(COMM, 3, 4, 2)), np.eye(3))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cell", "degree"),
    [("triangle", 4), ("quadrilateral", 3), ("tetrahedron", 3), ("hexahedron", 2)],
)
def test_higher_degrees(cell, degree):
    kind = getattr(mesh.CellType, cell)
    if "hedron" in cell:
        check(lagrange(mesh.create_unit_cube(COMM, 2, 2, 2, kind), degree), np.eye(3))
    else:
        check(lagrange(mesh.create_unit_square(COMM, 3, 2, kind), degree), [X, Y])


def test_a_mesh_one_cell_wide():
    check(lagrange(mesh.create_unit_square(COMM, 1, 9)), [X])


@pytest.mark.three_ranks
def test_slanted_and_curved_sides_in_small_units():
    V = square_space(8, ghost_mode=mesh.GhostMode.none)
    x = V.mesh.geometry.x
    x[:, 0] += 0.7 * x[:, 1] + 0.1 * np.sin(2 * np.pi * x[:, 1])
    x *= 1e-9
    check(V, [(1e-9, 0), (0.7e-9, 1e-9)], reaction=1e18)


def test_holes_that_cut_the_sides_stay_walls():
    domain = grid(lambda x, y: (abs(y - 0.5) > 0.2) | ((abs(x - 0.5) < 0.3) & (abs(x - 0.5) > 0.1)))
    check(lagrange(domain), [X, Y])


def test_the_lumped_mass():
    check(square_space(6), [X, Y], mass="lumped")


@pytest.mark.three_ranks
@pytest.mark.parametrize(
    "where",
    [lambda x: np.isclose(x[1], 0), lambda x: np.isclose(x[0], 1) & (x[1] < 0.51)],
    ids=["a wall", "part of one periodic side"],
)
def test_dirichlet_data(where):
    V = square_space(6)
    g = fem.Function(V)
    g.interpolate(lambda x: 2 + np.cos(2 * np.pi * x[0]) + x[1])
    bcs = [fem.dirichletbc(g, fem.locate_dofs_geometrical(V, where))]
    check(V, [X], bcs, reaction=0.0)
    with FractionalSolver(form(V), 0.4, bcs=bcs, constraints=Periodic([X]), rtol=1e-10) as solver:
        u = solver.solve(rough(V))
        np.testing.assert_allclose(values(solver.solve(solver.apply(u))), values(u), atol=1e-8)


@pytest.mark.three_ranks
def test_vectors_with_a_null_space_or_one_component_fixed():
    V = square_space(3, ("Lagrange", 2, (2,)))
    check(V, [X, Y], reaction=0.0, nullity=2, nullspace="constant")
    facets = mesh.locate_entities_boundary(V.mesh, 1, lambda x: np.isclose(x[1], 1))
    zero = fem.Function(V).x.array.dtype.type(0)
    dofs = fem.locate_dofs_topological(V.sub(1), 1, facets)
    check(V, [X, Y], [fem.dirichletbc(zero, dofs, V.sub(1))])


@pytest.mark.three_ranks
def test_a_constant_null_space_of_symmetric_tensors():
    domain = mesh.create_unit_square(COMM, 3, 3)
    element = basix.ufl.element("Lagrange", "triangle", 1, shape=(2, 2), symmetry=True)
    V = fem.functionspace(domain, element)
    a, f = form(V), rough(V)
    dense = Constrained(a, np.zeros((1, len(values(f)))), nullity=3)
    with FractionalSolver(a, 0.4, nullspace="constant") as solver:
        assert_meets(solver, dense.error(solver.solve(f), dense.power(0.4, f)))
    check(V, [X], reaction=0.0, nullity=3, nullspace="constant")


def test_a_fourier_mode_before_and_after_an_update():
    n, V = 16, lagrange(interval(np.linspace(0, 1, 17)))
    a, f = form(V), fem.Function(V)
    f.interpolate(lambda x: 5 + np.sin(2 * np.pi * x[0] + 1))
    cosine = np.cos(2 * np.pi / n)
    eigenvalue = 6 * n**2 * (1 - cosine) / (2 + cosine)
    with FractionalSolver(a, 0.3, constraints=Periodic([(1,)]), nullspace="constant") as solver:
        for diffusion in (1, 7):
            a.constants()[0].value = diffusion
            solver.update()
            expected = (diffusion * eigenvalue) ** -0.3 * (values(f) - 5)
            for source in (f, 1 * f + 0.5):
                np.testing.assert_allclose(values(solver.solve(source)), expected, atol=1e-8)


@pytest.mark.slow
def test_a_mixed_space_is_periodic_in_each_part():
    domain = mesh.create_unit_square(COMM, 4, 4)
    parts = [
        basix.ufl.element("Lagrange", "triangle", 2, shape=(2,)),
        basix.ufl.element("Lagrange", "triangle", 1),
    ]
    W, x = fem.functionspace(domain, basix.ufl.mixed_element(parts)), ufl.SpatialCoordinate(domain)
    sources = [ufl.as_vector([x[0], x[1] ** 2]), x[0] * x[1]]
    with FractionalSolver(form(W, 1.0, 1.0), 0.5, constraints=Periodic([X, Y])) as solver:
        u = solver.solve(ufl.as_vector([*sources[0], sources[1]]))
    for index, f in enumerate(sources):
        part = u.sub(index).collapse()
        V = part.function_space
        dense = Constrained(form(V, 1.0, 1.0), periodic_rows(V, [X, Y]))
        assert dense.error(part, dense.power(0.5, f)) < 1e-7


@pytest.mark.three_ranks
def test_the_matrix_and_the_preconditioner_have_identity_rows():
    V, periodic = square_space(4), Periodic([X])
    a, bcs = form(V), [zero_on_boundary(V, lambda x: np.isclose(x[1], 0))]
    dense = Constrained(a, periodic_rows(V, [X]), bcs)
    P = to_dense(periodic.prolongation(V, bcs))
    is_free = dense.free & (points(V)[:, 0] < 0.99)
    np.testing.assert_array_equal(P.any(axis=0), is_free | ~dense.free)
    loads = is_free[:, None] * (P.T @ dense.M @ dense.modes)
    expected = (loads * dense.eigenvalues**0.5) @ loads.T + np.diag(~is_free)
    with (
        FractionalSolver(a, 0.5, bcs=bcs, constraints=periodic) as solver,
        FractionalPC(a, 0.5, bcs=bcs, constraints=periodic, rtol=1e-8) as preconditioner,
    ):
        matrix, pc = solver.matrix(), PETSc.PC().create(COMM)
        pc.setOperators(matrix)
        preconditioner.attach(pc)
        np.testing.assert_allclose(as_array(V, matrix.mult), expected, atol=1e-8)
        np.testing.assert_allclose(as_array(V, pc.apply) @ expected, np.eye(len(P)), atol=1e-7)
        pc.destroy()


def moved(dx, dy):
    V = square_space(8)
    x = V.mesh.geometry.x
    x[np.isclose(x[:, 0], 1) & np.isclose(x[:, 1], 0.5)] += [dx, dy, 0]
    return V


@pytest.mark.three_ranks
@pytest.mark.parametrize(
    ("space", "translation", "point"),
    [
        (lambda: moved(0, 0.01), X, "(0, 0.5)"),
        (lambda: moved(-1e-3, 0), X, "(0, 0.5)"),
        (lambda: moved(-0.1, 0), X, "(0, 0.5)"),
        (lambda: square_space(8), (1.001, 0), "(0, "),
        (lambda: square_space(8), (0.5, 0), "(0, "),
        (lambda: square_space(8), (1, 0.25), "(0, "),
        (lambda: lagrange(grid(lambda x, y: (x > 0.5) | (y < 0.5))), X, "(1, "),
    ],
    ids=["along", "across", "dent", "too long", "too short", "askew", "one side longer"],
)
def test_sides_that_do_not_match(space, translation, point):
    with pytest.raises(ArgumentError, match=f"point {re.escape(point)}.* has no partner"):
        FractionalSolver(form(space(), 1.0, 1.0), 0.5, constraints=Periodic([translation]))


@pytest.mark.parametrize(
    "translations", [[], [(0, 0)], [(1, np.nan)], [(1, 0), (1,)], "x", None, [(1j, 0)]], ids=str
)
def test_bad_translations(translations):
    with pytest.raises(ArgumentError, match="non-zero vectors"):
        Periodic(translations)


def test_other_refusals():
    V = square_space(3)
    for constraints, message in [(Periodic([(1,)]), "2 components"), ([X], "pass Periodic")]:
        with pytest.raises(ArgumentError, match=message):
            FractionalSolver(form(V, 1.0, 1.0), 0.5, constraints=constraints)
    for element in [("DG", 1), ("N1curl", 1)]:
        with pytest.raises(ArgumentError, match="continuous Lagrange"):
            Periodic([X]).prolongation(square_space(3, element))
    with pytest.raises(ArgumentError, match="no boundary"):
        Periodic([(1, 0, 0)]).prolongation(lagrange(sphere(2)))


@pytest.mark.skipif(COMM.size == 1, reason="needs several ranks")
@pytest.mark.parametrize("other", [None, Periodic([Y])], ids=str)
def test_ranks_must_agree(other):
    constraints = other if COMM.rank else Periodic([X])
    with pytest.raises(ArgumentError, match="same on every rank"):
        FractionalSolver(form(square_space(3), 1.0, 1.0), 0.5, constraints=constraints)


def test_an_assembled_load_and_multigrid():
    V = square_space(6)
    b = rough(V)
    dense = Constrained(form(V, 1.0, 1.0), periodic_rows(V, [X, Y]))
    expected = dense.modes @ (dense.eigenvalues**-0.4 * (dense.modes.T @ values(b)))
    keywords = {"constraints": Periodic([X, Y]), "petsc_options": AMG}
    with FractionalSolver(form(V, 1.0, 1.0), 0.4, **keywords) as solver:
        assert_meets(solver, dense.error(solver.solve(Load(b)), expected))


@pytest.mark.three_ranks
def test_a_curve_cut_from_a_mesh_which_may_miss_some_ranks():
    domain = mesh.create_unit_square(COMM, 8, 8)
    facets = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[1], 0))
    check(lagrange(mesh.create_submesh(domain, 1, facets)[0]), [X])


@pytest.mark.slow
def test_a_hexagon_has_three_pairs_of_sides():
    corners = np.array([(np.cos(t), np.sin(t)) for t in np.arange(6) * np.pi / 3])
    cells = np.array([(6, i, (i + 1) % 6) for i in range(6)])
    domain = from_arrays(np.vstack([corners, (0, 0)]), cells, "triangle")
    check(lagrange(domain, 4), corners[:3] + corners[1:4])


@pytest.mark.skipif(COMM.size == 1, reason="needs several ranks")
@pytest.mark.parametrize("keywords", [{"mass": "lumped"}, {"nullspace": "constant"}], ids=str)
def test_ranks_must_agree_on_the_mass_and_the_null_space(keywords):
    with pytest.raises(ArgumentError, match="same on every rank"):
        FractionalSolver(form(square_space(3)), 0.5, **(keywords if COMM.rank else {}))
