"""Matérn fields against the covariance formulas."""

from support.meshes import interval, sphere, zero_on_boundary

from mpi4py import MPI

import numpy as np
import pytest
from constrained import points
from dolfinx import fem, mesh
from fields import draw, eta_squared, exact_covariance, matern, tensor_product
from scipy.special import eval_legendre

from dolfinx_fracpow import ArgumentError, MaternField
from helpers import COMM, constant, form, square_space
from reference import Dense, gather


@pytest.mark.parametrize(
    ("cell", "element"),
    [
        ("triangle", ("Lagrange", 1)),
        ("triangle", ("Lagrange", 3)),
        ("quadrilateral", ("Lagrange", 2)),
        ("quadrilateral", tensor_product(2)),
    ],
)
@pytest.mark.three_ranks
def test_the_covariance_is_exact_on_a_tiny_mesh(cell, element, monkeypatch):
    V = square_space(2, element, cell_type=getattr(mesh.CellType, cell))
    V.mesh.geometry.x[:, 0] *= 1 + V.mesh.geometry.x[:, 1] ** 2
    nu, length, sigma = 0.8, 0.7, 3.0
    with MaternField(V, nu, length, sigma=sigma, rtol=1e-9) as field:
        covariance = exact_covariance(field, monkeypatch)
    dense = Dense(form(V, 1.0, 2 * nu / length**2))
    variances = sigma**2 * eta_squared(nu, length, 2) * dense.eigenvalues ** -(nu + 1)
    np.testing.assert_allclose(
        covariance, (dense.modes * variances) @ dense.modes.T, rtol=0, atol=1e-8 * covariance.max()
    )


@pytest.mark.three_ranks
def test_the_noise_on_tensor_products_has_the_mass_matrix_for_covariance():
    V = square_space(3, tensor_product(2), cell_type=mesh.CellType.quadrilateral)
    V.mesh.geometry.x[:, 0] *= 1 + V.mesh.geometry.x[:, 1] ** 2
    with MaternField(V, 1.0, 1.0) as field:
        noise = field._prior.noise
    cells = len(noise.normals(0))
    rows = sum(COMM.allgather(cells)[: COMM.rank]) + np.arange(cells)
    root = np.array([gather(V, noise.load(unit.reshape(9, 9)[rows])) for unit in np.eye(81)])
    np.testing.assert_allclose(root.T @ root, Dense(form(V, 1.0, 8.0)).M, atol=1e-14)


@pytest.mark.parametrize("nu", [0.5, 1.0, 2.2])
@pytest.mark.parametrize("robin", [False, True])
def test_the_formula_and_the_boundary_in_1d(nu, robin, monkeypatch):
    V = fem.functionspace(interval(np.linspace(0, 1, 81)), ("Lagrange", 1))
    with MaternField(V, nu, 0.15, robin=robin, rtol=1e-3) as field:
        covariance = exact_covariance(field, monkeypatch)
    x = points(V)[:, 0]
    row = covariance[np.argmin(abs(x - 0.5))]
    near = abs(x - 0.5) < 0.25
    np.testing.assert_allclose(row[near], matern(abs(x - 0.5), nu, 0.15)[near], atol=0.02)
    variance = np.diag(covariance)
    if robin:
        assert np.abs(variance - 1).max() < 0.15
    else:
        assert variance[np.argmin(x)] == pytest.approx(2, rel=0.03)


def assert_sample_covariance(samples, distances, expected, radii, tolerance):
    products = samples.T @ samples / len(samples)
    for radius in radii:
        pairs = abs(distances - radius) <= 0.1 * radius
        assert products[pairs].mean() == pytest.approx(
            expected(distances[pairs]).mean(), abs=tolerance
        )


def test_the_formula_in_2d():
    V = square_space(48)
    with MaternField(V, 1.5, 0.1, seed=1, rtol=1e-2) as field:
        samples = draw(field, 150)
    inside = np.abs(points(V)[:, :2] - 0.5).max(axis=1) < 0.3
    x = points(V)[inside]
    distances = np.linalg.norm(x[:, None] - x, axis=2)
    assert_sample_covariance(
        samples[:, inside], distances, lambda r: matern(r, 1.5, 0.1), [0, 0.06, 0.12, 0.25], 0.06
    )


def test_the_series_on_the_sphere():
    V, nu, length = fem.functionspace(sphere(4), ("Lagrange", 1)), 1.5, 0.5
    with MaternField(V, nu, length, seed=2, rtol=1e-2) as field:
        samples = draw(field, 150)
    x, degrees = points(V), np.arange(200)
    spectrum = eta_squared(nu, length, 2) * (2 * nu / length**2 + degrees * (degrees + 1)) ** -(
        nu + 1
    )
    table = np.linspace(0, 2, 400)
    series = (
        eval_legendre(degrees, 1 - table[:, None] ** 2 / 2)
        @ (spectrum * (2 * degrees + 1))
        / (4 * np.pi)
    )
    distances = np.linalg.norm(x[:, None] - x, axis=2)
    assert_sample_covariance(
        samples, distances, lambda r: np.interp(r, table, series), [0, 0.3, 0.6, 1.2], 0.06
    )


@pytest.mark.parametrize("kind", ["square", "refined", "cube"])
@pytest.mark.three_ranks
def test_a_seed_gives_one_field_on_any_ranks(kind):
    def second_sample(comm):
        domain = (
            mesh.create_unit_cube(comm, 3, 3, 3)
            if kind == "cube"
            else mesh.create_unit_square(comm, 4, 4)
        )
        if kind == "refined":
            domain.topology.create_entities(1)
            domain = mesh.refine(domain)[0]
        V = fem.functionspace(domain, ("Lagrange", 3 if kind == "square" else 1))
        with MaternField(V, 0.7, 0.3, seed=5) as field:
            return draw(field, 2)[1][np.argsort(points(V) @ [1, np.pi, np.e**3])]

    np.testing.assert_allclose(second_sample(COMM), second_sample(MPI.COMM_SELF), atol=1e-10)


RELEASED = [
    (1, 12, 1, (1.5, 0.3, 1.0, True), [-0.38296658119, 0.031195974, -1.28716812863]),
    (2, 4, 3, (0.7, 0.4, 2.5, True), [2.2865198171, 2.60401659459, -1.0507149152]),
    (3, 3, 1, (2, 0.5, 1.0, False), [0.96185851461, -1.4716520431, -0.29174380472]),
]


@pytest.mark.parametrize(("dimension", "n", "degree", "parameters", "expected"), RELEASED)
@pytest.mark.three_ranks
def test_a_seed_gives_the_samples_of_the_first_release(dimension, n, degree, parameters, expected):
    create = [mesh.create_unit_interval, mesh.create_unit_square, mesh.create_unit_cube]
    V = fem.functionspace(create[dimension - 1](COMM, *[n] * dimension), ("Lagrange", degree))
    nu, length, sigma, robin = parameters
    with MaternField(V, nu, length, sigma=sigma, robin=robin, seed=11, rtol=1e-10) as field:
        u = draw(field, 2)[1][np.argsort(points(V) @ [1, np.pi, np.e**3])]
    np.testing.assert_allclose(u[[0, len(u) // 2, -1]], expected, rtol=0, atol=1e-9)


def test_samples_differ_factor_nothing_and_can_be_repeated():
    V = square_space(8)
    with MaternField(V, 1.3, 0.3) as field:
        first = draw(field, 2)
    assert field.info.factorizations == 0
    assert np.abs(first[0] - first[1]).max() > 0.1
    with MaternField(V, 1.3, 0.3, seed=field.seed) as again:
        np.testing.assert_allclose(draw(again, 2), first, atol=1e-12)


def test_dirichlet_values_set_the_mean():
    V = square_space(6)
    bc = fem.dirichletbc(constant(V.mesh, 4), zero_on_boundary(V).dof_indices()[0].copy(), V)
    with MaternField(V, 1.0, 0.5, sigma=1e-12, bcs=[bc]) as field:
        u = field.sample()
    dense = Dense(form(V, 1.0, 8.0), [bc])
    assert dense.error(u, dense.lifting()) < 1e-10


@pytest.mark.parametrize(
    "keywords",
    [
        {"nu": 0},
        {"nu": 1e3},
        {"length_scale": -1},
        {"sigma": np.inf},
        {"seed": -1},
        {"robin": 0.5},
        {"V": None},
    ],
    ids=str,
)
def test_bad_arguments(keywords):
    with pytest.raises(ArgumentError, match=rf"^{next(iter(keywords))}\b"):
        MaternField(**({"V": square_space(3), "nu": 1, "length_scale": 1} | keywords))


@pytest.mark.parametrize("element", [("DG", 1), ("Lagrange", 1, (2,)), ("N1curl", 1)], ids=str)
def test_other_spaces_are_refused(element):
    with pytest.raises(ArgumentError, match="scalar Lagrange"):
        MaternField(square_space(3, element), 1, 1)


@pytest.mark.three_ranks
def test_single_precision_is_refused():
    with pytest.raises(ArgumentError, match=r"float32.*float64"):
        MaternField(square_space(3, dtype=np.float32), 1, 1)
