"""Matérn fields that vary in space or are periodic, and their covariance and precision."""

from support.meshes import from_arrays, interval, zero_on_boundary

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from constrained import Constrained, periodic_rows, points
from dolfinx import fem, mesh
from fields import draw, eta_squared, exact_covariance, matern, tensor_product
from petsc4py import PETSc

from dolfinx_fracpow import ArgumentError, FracpowError, Load, MaternField, Periodic
from helpers import COMM, IS_COMPLEX, constant, form, rough, square_space
from reference import Dense, dense, owned, values

TURN = np.array([[0.8, -0.6], [0.6, 0.8]])


def line(cells):
    return fem.functionspace(interval(np.linspace(0, 1, cells + 1)), ("Lagrange", 1))


def function(V, formula):
    f = fem.Function(V)
    f.interpolate(formula)
    return f


def covariance_with(field, V, point):
    """The covariance of every node with the one nearest to a point, and that node's index."""
    index = np.argmin(np.linalg.norm(points(V)[:, : len(point)] - point, axis=1))
    b = fem.Function(V)
    b.x.array[: owned(V)] = np.arange(*V.dofmap.index_map.local_range) == index
    return values(field.covariance(Load(b))).real, index


def variances(field, V, places):
    columns = (covariance_with(field, V, point) for point in places)
    return np.array([column[index] for column, index in columns])


@pytest.mark.parametrize("kind", ["numbers", "varying"])
def test_covariance_is_that_of_the_samples_and_precision_its_inverse(kind, monkeypatch):
    V = square_space(3)
    x, keywords, length, sigma = ufl.SpatialCoordinate(V.mesh), {}, 0.7, 3.0
    if kind == "varying":
        length, sigma = ufl.as_matrix([[0.5 + x[0], 0.2], [0.2, 0.4 + x[1]]]), 1 + x[0] * x[1]
        bottom = zero_on_boundary(V, lambda x: np.isclose(x[1], 0))
        keywords = {"bcs": [bottom], "constraints": Periodic([(1, 0)]), "robin": True}
    M, f = dense(form(V, 0.0, 1.0)), rough(V)
    with MaternField(V, 0.8, length, sigma=sigma, rtol=1e-9, **keywords) as field:
        C, u = exact_covariance(field, monkeypatch), field.covariance(f)
        expected = C @ M @ values(f)
        np.testing.assert_allclose(values(u), expected, atol=1e-8 * abs(expected).max())
        np.testing.assert_allclose(values(field.covariance(2 * f)), 2 * values(u), atol=1e-12)
        norm = expected @ np.linalg.pinv(C, 1e-10) @ expected
        assert field.precision(u, u) is u
        assert values(u) @ M @ expected == pytest.approx(norm, rel=1e-7)
        again = values(field.covariance(u, u))
        np.testing.assert_allclose(again, expected, atol=1e-8 * abs(expected).max())


@pytest.mark.parametrize("lengths", [(0.1, 0.1), (0.12, 0.06)])
def test_the_closed_form_with_two_lengths(lengths):
    V, tensor = square_space(96), TURN @ np.diag(lengths) @ TURN.T
    with MaternField(V, 2.0, tensor, sigma=2) as field:
        column, _ = covariance_with(field, V, (0.5, 0.5))
    r = np.linalg.norm((points(V)[:, :2] - 0.5) @ TURN / lengths, axis=1)
    np.testing.assert_allclose(column / 4, matern(r, 2.0, 1.0), atol=0.02)


@pytest.mark.parametrize("nu", [0.5, 1.3])
def test_a_varying_length_stretches_the_line(nu):
    """With ℓ = 0.03 + 0.09 x, the field is stationary in ∫ dx/ℓ."""
    V = line(800)
    length = function(V, lambda x: 0.03 + 0.09 * x[0])
    with MaternField(V, nu, length, sigma=1 + ufl.SpatialCoordinate(V.mesh)[0]) as field:
        column, index = covariance_with(field, V, (0.35,))
    x = points(V)[:, 0]
    s = np.log(0.03 + 0.09 * x) / 0.09
    expected = (1 + x) * (1 + x[index]) * matern(abs(s - s[index]), nu, 1.0)
    np.testing.assert_allclose(column, expected, atol=2e-3)


@pytest.mark.slow
def test_the_variance_stays_near_sigma_squared_where_the_axes_turn():
    V = square_space(80)
    x = ufl.SpatialCoordinate(V.mesh)
    c, s = ufl.cos(x[0] + x[1]), ufl.sin(x[0] + x[1])
    turn = ufl.as_matrix([[c, -s], [s, c]])
    length = (1 + x[0]) * turn * ufl.as_matrix([[0.09, 0], [0, 0.06]]) * turn.T
    places = np.array([(0.25, 0.3), (0.5, 0.5), (0.7, 0.7), (0.7, 0.3), (0.5, 0), (0, 0.5)])
    with MaternField(V, 1.0, length, sigma=1 + 2 * x[1], robin=True) as field:
        ratios = variances(field, V, places) / (1 + 2 * places[:, 1]) ** 2
    np.testing.assert_allclose(ratios[:4], 1, atol=0.05)
    np.testing.assert_allclose(ratios[4:], 1, atol=0.15)


@pytest.mark.three_ranks
def test_a_tensor_on_a_curve_acts_along_it():
    t = np.linspace(0, 1, 201)
    cells = np.arange(200)[:, None] + [0, 1]
    V = fem.functionspace(from_arrays(np.outer(t, TURN[:, 0]), cells, "interval"), ("Lagrange", 1))
    with MaternField(V, 1.5, np.diag([0.1, 0.05])) as field:
        column, _ = covariance_with(field, V, TURN[:, 0] / 2)
    r = np.linalg.norm((points(V)[:, :2] - TURN[:, 0] / 2) / [0.1, 0.05], axis=1)
    np.testing.assert_allclose(column, matern(r, 1.5, 1.0), atol=0.005)


def test_a_periodic_field_has_the_covariance_of_the_torus(monkeypatch):
    V, translations = square_space(3), [(1, 0), (0, 1)]
    with MaternField(
        V, 0.8, 0.7, constraints=Periodic(translations), robin=True, rtol=1e-9
    ) as field:
        covariance = exact_covariance(field, monkeypatch)
    torus = Constrained(form(V, 1.0, 1.6 / 0.7**2), periodic_rows(V, translations))
    spectrum = eta_squared(0.8, 0.7, 2) * torus.eigenvalues**-1.8
    np.testing.assert_allclose(covariance, (torus.modes * spectrum) @ torus.modes.T, atol=1e-8)


@pytest.mark.three_ranks
def test_robin_damps_the_walls_and_leaves_the_seam():
    V = square_space(40)
    with MaternField(V, 1.0, 0.2, constraints=Periodic([(1, 0)]), robin=True) as field:
        seam, middle, wall = variances(field, V, [(0, 0.5), (0.5, 0.5), (0.5, 0)])
    assert seam == pytest.approx(middle, rel=1e-8)
    assert wall == pytest.approx(1, abs=0.15)


def test_update_reads_the_parameters_and_goes_on_with_the_noise():
    V = square_space(6)
    length, sigma = constant(V.mesh, 0.3), function(V, lambda x: 2 + 0 * x[0])
    keywords = {"seed": 3, "robin": True, "rtol": 1e-9}
    with MaternField(V, 1.3, length, sigma=sigma, **keywords) as field:
        for count, (new_length, new_sigma) in enumerate([(0.3, 2.0), (0.8, 0.5)], 1):
            length.value, sigma.x.array[:] = new_length, new_sigma
            field.update()
            with MaternField(V, 1.3, new_length, sigma=new_sigma, **keywords) as plain:
                np.testing.assert_allclose(draw(field, 1)[0], draw(plain, count)[-1], atol=1e-7)
                for method in (MaternField.covariance, MaternField.precision):
                    got, expected = (values(method(one, rough(V))) for one in (field, plain))
                    np.testing.assert_allclose(got, expected, atol=1e-7 * abs(expected).max())
        before = values(field.covariance(1.0))
        length.value = -1
        with pytest.raises(ArgumentError, match="length_scale is not valid"):
            field.update()
        with pytest.warns(UserWarning, match="length_scale changed"):
            np.testing.assert_allclose(values(field.covariance(1.0)), before, rtol=1e-12)
    with pytest.raises(FracpowError, match="destroyed"):
        field.covariance(1.0)


@pytest.mark.three_ranks
def test_parameters_that_jump_give_one_field_on_any_ranks():
    def sample(comm):
        V = square_space(4, comm=comm)
        steps = function(fem.functionspace(V.mesh, ("DG", 0)), lambda x: 0.3 + (x[0] > 0.5))
        with MaternField(V, 0.7, steps, sigma=steps, seed=5, rtol=1e-9) as field:
            return draw(field, 1)[0][np.argsort(points(V) @ [1, np.pi, 0])]

    np.testing.assert_allclose(sample(COMM), sample(MPI.COMM_SELF), atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_sigma_scales_each_node_at_a_higher_degree(cell):
    element = ("Lagrange", 3) if cell == "triangle" else tensor_product(3)
    V = square_space(3, element, cell_type=getattr(mesh.CellType, cell))
    x, samples = ufl.SpatialCoordinate(V.mesh), []
    for sigma in (1.0, 1 + x[0] + 3 * x[1]):
        with MaternField(V, 1.0, 0.5, sigma=sigma, seed=1) as field:
            samples.append(draw(field, 1)[0])
    np.testing.assert_allclose(samples[1], (1 + points(V) @ [1, 3, 0]) * samples[0], atol=1e-12)


@pytest.mark.slow
def test_a_tensor_in_3d_is_a_stretched_mesh():
    lengths, columns = np.array([0.3, 0.5, 0.9]), []
    for stretch, length in ((1, np.diag(lengths)), (1 / lengths, 1.0)):
        V = fem.functionspace(mesh.create_unit_cube(COMM, 3, 3, 3), ("Lagrange", 1))
        V.mesh.geometry.x[:] *= stretch
        with MaternField(V, 1.2, length, robin=True, rtol=1e-9) as field:
            columns.append(covariance_with(field, V, (0, 0, 0))[0])
    np.testing.assert_allclose(*columns, atol=1e-8)


def test_the_mean_is_in_the_samples_and_not_in_the_covariance():
    V = square_space(6)
    bc = fem.dirichletbc(constant(V.mesh, 4), zero_on_boundary(V).dof_indices()[0].copy(), V)
    reference = Dense(form(V, 1.0, 8.0), [bc])
    with MaternField(V, 1.0, 0.5, bcs=[bc]) as field:
        assert reference.error(field.mean(), reference.lifting()) < 1e-10
        expected = eta_squared(1.0, 0.5, 2) * reference.power(2, rough(V))
        assert reference.error(field.covariance(rough(V)), expected) < 1e-10


def test_bad_parameters():
    V = square_space(3)
    elsewhere = fem.Function(square_space(2))
    dip = function(V, lambda x: 1 - 9.0 * (x[0] + x[1] > 1.9))
    cases = [
        ("length_scale", dip, "not valid everywhere"),
        ("length_scale", function(V, lambda x: np.inf + x[0]), "not valid everywhere"),
        ("length_scale", [[1, 0.5], [0, 1]], "symmetric"),
        ("length_scale", [[1, 2], [2, 1]], "positive definite"),
        ("length_scale", -np.eye(2), "positive definite"),
        ("length_scale", [0.1, 0.2], r"tensor of shape \(2, 2\)"),
        ("length_scale", [[dip, 0], [0, 1]], "as_matrix"),
        ("length_scale", elsewhere, "another mesh"),
        ("length_scale", ufl.TestFunction(V), "test function"),
        ("sigma", dip, "not valid at every node"),
        ("sigma", function(V, lambda x: np.nan + x[0]), "not valid at every node"),
        ("sigma", np.eye(2), "pass a scalar"),
        ("sigma", lambda x: x[0], "real number"),
    ]
    if IS_COMPLEX:
        value = fem.Constant(V.mesh, PETSc.ScalarType(1 + 1j))
        cases += [("sigma", value, "make it real"), ("length_scale", value, "make it real")]
    for name, value, message in cases:
        with pytest.raises(ArgumentError, match=f"{name}.*{message}"):
            MaternField(V, 1.0, **({"length_scale": 1.0} | {name: value}))
    with MaternField(V, 1.0, 1.0) as field:
        for arguments in [(1.0,), (elsewhere,), (dip, elsewhere)]:
            with pytest.raises(ArgumentError, match="not a Function in the space"):
                field.precision(*arguments)


@pytest.mark.three_ranks
def test_ranks_without_cells():
    def sample(comm):
        domain = mesh.create_unit_square(comm, 12, 12)
        facets = mesh.locate_entities_boundary(domain, 1, lambda x: (x[1] == 0) & (x[0] < 0.26))
        V = fem.functionspace(mesh.create_submesh(domain, 1, facets)[0], ("Lagrange", 1))
        x, ring = ufl.SpatialCoordinate(V.mesh), Periodic([(0.25, 0)])
        with MaternField(V, 1.5, 0.1 + x[0], sigma=1 + x[0], constraints=ring, seed=1) as field:
            return draw(field, 1)[0][np.argsort(points(V)[:, 0])]

    np.testing.assert_allclose(sample(COMM), sample(MPI.COMM_SELF), atol=1e-10)
