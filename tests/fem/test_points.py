"""Point sources: b·u must be Σ w_k u(x_k) for every u in the space."""

from support.meshes import from_arrays, interval, sphere

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
from constrained import Constrained, periodic_rows, points
from dolfinx import fem, mesh
from scipy.optimize import nnls

from dolfinx_fracpow import ArgumentError, FractionalSolver, Load, Periodic
from helpers import COMM, IS_COMPLEX, form, square_space
from reference import values

pytestmark = pytest.mark.three_ranks


def entries(V, places, weights=1.0):
    return values(Load.at_points(V, places, weights).b)


def moved_to(V, place):
    """The coordinates are in the space, so the load of one point shows where it went."""
    return entries(V, [place]).real @ points(V)


@pytest.mark.parametrize("family", ["Lagrange", "DG"])
@pytest.mark.parametrize(
    "cell", ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]
)
def test_cubics_are_evaluated_exactly_in_cells_and_on_facets(cell, family):
    kind = getattr(mesh.CellType, cell)
    if cell == "interval":
        domain = mesh.create_unit_interval(COMM, 4)
    elif cell in ("triangle", "quadrilateral"):
        domain = mesh.create_unit_square(COMM, 4, 4, kind)
    else:
        domain = mesh.create_unit_cube(COMM, 2, 2, 2, kind)
    d, rng = domain.topology.dim, np.random.default_rng(0)
    x = domain.geometry.x[:, :d]
    x += 0.07 * np.sin(9 * x.sum(axis=1, keepdims=True) + np.arange(d)) * (abs(x - 0.5) < 0.49)
    V = fem.functionspace(domain, (family, 3))
    # The nodes lie on the vertices, edges and faces between cells and ranks.
    places = np.vstack([rng.random((30, d)), points(V)[:, :d]])
    weights = rng.standard_normal(len(places)) * (1 + 2j if IS_COMPLEX else 1)

    def cubic(x):
        return (1 + x[:, :d] @ [1.0, -2.0, 0.7][:d]) ** 3

    got = entries(V, places, weights) @ cubic(points(V))
    assert got == pytest.approx(weights @ cubic(places), abs=1e-11)


def test_a_point_between_discontinuous_cells_goes_to_the_same_one_on_any_ranks():
    V = square_space(4, ("DG", 0))
    for place in np.mgrid[1:5, 1:5].reshape(2, -1).T / 4:
        np.testing.assert_allclose(moved_to(V, place)[:2], place - [1 / 6, 1 / 12])


@pytest.mark.parametrize(("scale", "origin"), [(1e-9, 0), (1e7, 0), (1, 5e6)])
def test_the_units_and_the_origin_do_not_matter(scale, origin):
    V = square_space(5)
    places = np.array([(0.31, 0.77), (1, 0.3), (0.4, 0.4), (0, 0)])
    expected = entries(V, places)
    V.mesh.geometry.x[:, :2] = origin + scale * V.mesh.geometry.x[:, :2]
    np.testing.assert_allclose(entries(V, origin + scale * places), expected, atol=1e-7)
    with pytest.raises(ArgumentError, match="outside"):
        entries(V, origin + scale * np.array([1 + 1e-6, 0.3]))


def test_a_curved_cell_is_neither_its_convex_hull_nor_its_box():
    nodes = np.array([(0, 0), (1, -0.1), (0, 1), (0.4, 0.4), (-0.05, 0.5), (0.5, -0.1)])
    domain = from_arrays(nodes, np.arange(6)[None], "triangle", MPI.COMM_SELF, degree=2)
    V = fem.functionspace(domain, ("Lagrange", 2))
    for inside in [(0.39, 0.39), (0.7, -0.105), (0.2, 0.3)]:
        np.testing.assert_allclose(moved_to(V, inside)[:2], inside, atol=1e-12)
    with pytest.raises(ArgumentError, match="outside"):
        entries(V, (0.42, 0.42))


def test_points_of_a_sphere_go_to_the_nearest_point_of_its_flat_cells():
    V = fem.functionspace(sphere(1), ("Lagrange", 1))
    places = np.random.default_rng(1).standard_normal((25, 3))
    places = np.vstack([places, [(1, 0.5, 0), (0, 0, 1)]])
    corners = points(V)
    for place in places / np.linalg.norm(places, axis=1, keepdims=True):
        # The mesh is the convex hull of its vertices; the heavy row makes the weights sum to 1.
        weights = nnls(np.vstack([corners.T, np.full(len(corners), 1e4)]), [*place, 1e4])[0]
        np.testing.assert_allclose(moved_to(V, place), weights @ corners, atol=1e-6)
    with pytest.raises(ArgumentError, match="outside"):
        entries(V, (0, 0, 1.5))


def test_a_curve_ends_and_ranks_may_have_no_cells():
    domain = mesh.create_unit_square(COMM, 12, 12)
    facets = mesh.locate_entities_boundary(domain, 1, lambda x: (x[1] == 0) & (x[0] < 0.26))
    V = fem.functionspace(mesh.create_submesh(domain, 1, facets)[0], ("Lagrange", 2))
    np.testing.assert_allclose(moved_to(V, (0.1, 0.001)), (0.1, 0, 0), atol=1e-14)
    with pytest.raises(ArgumentError, match="outside"):
        entries(V, (0.251, 0))


@pytest.mark.parametrize(("shape", "symmetry"), [((2,), None), ((2, 2), None), ((3, 3), True)])
def test_weights_have_the_shape_of_the_values(shape, symmetry):
    V = square_space(3, basix.ufl.element("P", "triangle", 1, shape=shape, symmetry=symmetry))
    u, place = fem.Function(V), np.array([0.3, 0.45])
    rng = np.random.default_rng(2)
    constant, weights = rng.random(V.dofmap.index_map_bs), rng.random((2, *shape))
    u.x.array.reshape(-1, len(constant))[:] = constant
    # UFL says which stored component stands at each entry of the value.
    components = V.ufl_element().pullback._symmetry if symmetry else None
    value = constant[[components[i] for i in np.ndindex(shape)]] if symmetry else constant
    expected = weights.reshape(2, -1) @ value
    assert entries(V, [place, 1 - place], weights) @ values(u) == pytest.approx(expected.sum())
    assert entries(V, [place, place], weights[0]) @ values(u) == pytest.approx(2 * expected[0])
    with pytest.raises(ArgumentError, match="weights has the shape"):
        entries(V, place)


def test_a_source_on_either_periodic_side_has_the_dense_solution():
    V, translations = square_space(4), [(1, 0)]
    a = form(V, 1.0, 1.0)
    dense = Constrained(a, periodic_rows(V, translations))
    hats = np.isclose(points(V)[:, :2], (0, 0.25)).all(axis=1) * 0.8
    hats += np.isclose(points(V)[:, :2], (0, 0.5)).all(axis=1) * 0.2
    exact = dense.modes @ (dense.eigenvalues**-0.7 * (hats @ dense.modes))
    with FractionalSolver(a, 0.7, constraints=Periodic(translations)) as solver:
        for u in solver.solve([Load.at_points(V, (side, 0.3)) for side in (0, 1)]):
            assert dense.error(u, exact) < 1e-8


class Column:
    """Like a data frame's column, it gives an array that cannot be written, and has labels."""

    def __init__(self, data, dtype):
        self.data = np.array(data, dtype)
        self.data.flags.writeable = False

    def __array__(self, dtype=None, copy=None):
        return self.data

    def __getitem__(self, label):
        raise KeyError(label)


def test_lists_arrays_and_columns_are_alike():
    V, places, weights = square_space(3), [(0.25, 0.5), (1, 0)], [2, -3]
    expected = entries(V, places, weights)
    for same_places, same_weights in [
        (np.asfortranarray(places, np.float32), np.array(weights)[:, None]),
        (np.pad(places, ((0, 0), (0, 1))), tuple(weights)),
        (Column(places, object), Column(weights, int)),
    ]:
        np.testing.assert_array_equal(entries(V, same_places, same_weights), expected)
    assert not entries(V, []).any()
    line = fem.functionspace(interval(np.linspace(0, 1, 5)), ("Lagrange", 1))
    assert entries(line, Column([0.1, 0.2, 0.9], float)) @ points(line)[:, 0] == pytest.approx(1.2)
    with pytest.raises(ArgumentError, match="one point or three"):
        entries(line, (0.3, 0, 0))
    assert repr(Load.at_points(V, places)) == "Load(<Function 'point sources'>)"


def test_bad_input_is_refused_on_every_rank_by_its_row():
    V, good = square_space(3), [(0.1, 0.2), (0.3, 0.4)]
    is_last = COMM.rank == COMM.size - 1
    cases = [
        ([*good, (1.01, 0.5), (2, 2)], 1, r"Row 2 of points, \(1.01, 0.5.*outside.*1 more"),
        ([(0.1, 0.2, 0.01)], 1, "Row 0 .* outside"),
        ([(1e300, 0.2)], 1, "Row 0 .* outside"),
        ([*good, (np.nan if is_last else 0.5, 0.5)], 1, "Row 2 of points .* finite"),
        ([*good, (None, 0.5)], 1, "Row 2 of points .* finite"),
        ([*good, (0.5,)], 1, "Row 2 of points has 1 entries"),
        (np.zeros((2, 5)), 1, r"shape \(2, 5\).*column_stack"),
        (0.5, 1, r"shape \(\)"),
        ([("0.1", "0.2")], 1, "real numbers"),
        ([(0.1j, 0.2)], 1, "real numbers"),
        (good, [1, 2, 3], "there are 2 points"),
        (good, [1, np.inf], "Row 1 of weights"),
        (good, np.ma.array([1, 2], mask=[0, 1]), "Row 1 of weights"),
    ]
    if COMM.size > 1:
        cases += [
            (good[: 1 + is_last], 1, "rows on rank 0"),
            ([good[0], good[is_last]], 1, "Row 1 of points differs"),
            (good, COMM.rank, "Row 0 of weights differs"),
        ]
    if not IS_COMPLEX:
        cases.append((good, 1j, "real numbers"))
    for places, weights, message in cases:
        with pytest.raises(ArgumentError, match=message):
            Load.at_points(V, places, weights)
    vectors, scalar = square_space(2, ("P", 1, (2,))), V.ufl_element()
    others = [("N1curl", 1), basix.ufl.mixed_element([scalar, scalar])]
    others.append(basix.ufl.quadrature_element("triangle", degree=2))
    for space in [None, vectors.sub(0), *(square_space(2, e, MPI.COMM_SELF) for e in others)]:
        with pytest.raises(ArgumentError, match="Lagrange space"):
            Load.at_points(space, good)
