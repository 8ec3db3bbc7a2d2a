"""Variances and posteriors, against dense Gaussian algebra and the Matérn formula."""

import warnings

from support.meshes import interval, zero_on_boundary

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from constrained import points
from dolfinx import fem, mesh
from fields import eta_squared, matern
from random_cases import verdicts
from random_cases.fields import by_multigrid, observed_field
from random_cases.gaussian import DensePosterior
from scipy.optimize import minimize_scalar
from scipy.stats import multivariate_normal

from dolfinx_fracpow import (
    AccuracyWarning,
    ArgumentError,
    FracpowError,
    Load,
    MaternField,
    Periodic,
)
from dolfinx_fracpow.matern.kriging import system
from forced_routes import SHARED, forced_route
from helpers import COMM, constant, form, output_of, rough, square_space
from reference import Dense, values


def scattered(count, seed=0):
    return np.random.default_rng(seed).random((count, 2))


def hats(V, places):
    """H for P1 on the square's triangles, from the formula of a hat function."""
    x = points(V)[:, :2]
    s, t = ((np.sqrt(len(x)) - 1) * (np.array(places)[:, None] - x)).transpose(2, 0, 1)
    return np.maximum(1 - np.max([abs(s), abs(t), abs(s - t)], axis=0), 0)


def dense_covariance(V, nu, length):
    dense = Dense(form(V, 1.0, 2 * nu / length**2))
    spectrum = eta_squared(nu, length, 2) * dense.eigenvalues ** -(nu + 1)
    return dense.modes * spectrum @ dense.modes.T


@pytest.mark.three_ranks
@pytest.mark.parametrize("most_factored", [0, 5000], ids=["iterating", "factoring"])
def test_every_result_is_that_of_dense_algebra(most_factored, monkeypatch):
    monkeypatch.setattr(system, "_MOST_FACTORED", most_factored)
    V, places, new = square_space(8), scattered(40), scattered(20, 1)
    # A repeated point, one between cells, and one that is exact and also predicted.
    places[1], places[2], new[0] = places[0], (0.5, 0.5), places[3]
    noise, y = np.linspace(0.01, 0.3, 40), np.sin(9 * places[:, 0]) + 0.1 * np.cos(np.arange(40))
    noise[3] = 0
    C, H, G = 4 * dense_covariance(V, 0.8, 0.4), hats(V, places), hats(V, new)
    S = H @ C @ H.T + np.diag(noise**2)
    gain = np.linalg.solve(S, H @ C).T
    with MaternField(V, 0.8, 0.4, sigma=2, rtol=1e-8) as field:
        np.testing.assert_allclose(field.variance(new), np.diag(G @ C @ G.T), rtol=1e-8)
        posterior = field.condition(places, y, noise)
        np.testing.assert_allclose(values(posterior.mean()), gain @ y, atol=2e-8)
        expected = np.diag(G @ (C - gain @ H @ C) @ G.T)
        np.testing.assert_allclose(posterior.variance(new), expected, rtol=1e-8, atol=1e-13)
        density = multivariate_normal(cov=S).logpdf(y)
        assert posterior.log_likelihood == pytest.approx(density, abs=40e-8)
        assert field.variance([]).shape == posterior.variance([]).shape == (0,)


@pytest.mark.three_ranks
def test_with_ties_boundary_values_and_varying_parameters():
    V = square_space(3)
    x, level = ufl.SpatialCoordinate(V.mesh), constant(V.mesh, 4)
    length, sigma = ufl.as_matrix([[0.5 + x[0], 0.2], [0.2, 0.4 + x[1]]]), 1 + x[0] * x[1]
    bottom = zero_on_boundary(V, lambda x: np.isclose(x[1], 0)).dof_indices()[0].copy()
    keywords = {"constraints": Periodic([(1, 0)]), "robin": True, "rtol": 1e-9}
    places = np.array([(1, 0.4), (0, 0.4), (0.9, 0.8), (0.5, 0), (0.2, 0.1)])
    H, y = hats(V, places), np.array([1, 1.3, -2, 3, 5])
    bcs = [fem.dirichletbc(level, bottom, V)]
    with MaternField(V, 0.8, length, sigma=sigma, bcs=bcs, **keywords) as field:
        m, posterior = values(field.mean()).real, field.condition(places, y, 0.2)
        # The posterior keeps its own boundary values.
        level.value = 0
        units = map(Dense(form(V)).as_function, np.eye(len(m)))
        C = np.array([values(c).real for c in field.covariance([Load(b) for b in units])])
        S = H @ C @ H.T + 0.04 * np.eye(5)
        gain = np.linalg.solve(S, H @ C).T
        np.testing.assert_allclose(values(posterior.mean()), m + gain @ (y - H @ m), atol=1e-8)
        expected = np.diag(H @ (C - gain @ H @ C) @ H.T)
        np.testing.assert_allclose(posterior.variance(places), expected, atol=1e-9)
        assert posterior.log_likelihood == pytest.approx(multivariate_normal(H @ m, S).logpdf(y))


def test_samples_have_the_posteriors_mean_and_covariance():
    V, places, y, count = square_space(4), scattered(4), np.array([2, -1, 0, 3]), 300
    C, H = dense_covariance(V, 1.0, 0.5), hats(V, places)
    gain = np.linalg.solve(H @ C @ H.T + 0.49 * np.eye(4), H @ C).T
    with MaternField(V, 1.0, 0.5, seed=1) as field:
        posterior, u = field.condition(places, y, 0.7), fem.Function(V)
        samples = np.array([values(posterior.sample(u)).real for _ in range(count)])
    # At the points, a sample that lacked the draw of the noise would have a third of this variance.
    root = np.linalg.cholesky(H @ (C - gain @ H @ C) @ H.T)
    white = np.linalg.solve(root, H @ (samples - gain @ y).T)
    np.testing.assert_allclose(white.mean(axis=1), 0, atol=3.5 / count**0.5)
    np.testing.assert_allclose(white @ white.T / count, np.eye(4), atol=3.5 * (2 / count) ** 0.5)


@pytest.mark.three_ranks
def test_a_seed_gives_one_sample_by_multigrid_on_any_ranks():
    def sample(comm):
        V = square_space(12, comm=comm)
        with by_multigrid(), MaternField(V, 0.7, 0.3, seed=5) as field:
            u = values(field.sample())
        assert field.info.strategy == "multishift"
        return u[np.argsort(points(V) @ [1, np.pi, 0])]

    alone = sample(MPI.COMM_SELF)
    assert np.linalg.norm(sample(COMM) - alone) < 1e-4 * np.linalg.norm(alone)


@pytest.mark.three_ranks
def test_a_seed_gives_one_posterior_sample_on_any_ranks():
    def sample(comm):
        V = square_space(6, comm=comm)
        with MaternField(V, 0.7, 0.3, seed=5, rtol=1e-9) as field:
            u = field.condition(scattered(30), np.arange(30) / 30, 0.1).sample()
        return values(u)[np.argsort(points(V) @ [1, np.pi, 0])]

    np.testing.assert_allclose(sample(COMM), sample(MPI.COMM_SELF), atol=1e-8)


def test_the_matern_formula_far_from_the_boundary():
    V, nu, length = square_space(96), 2.0, 0.1
    places, new = 0.35 + 0.3 * scattered(12), 0.35 + 0.3 * scattered(5, 1)
    y = np.sin(15 * places[:, 0])

    def formula(left, right):
        return matern(np.linalg.norm(left[:, None] - right, axis=2), nu, length)

    S, c = formula(places, places) + 0.09 * np.eye(12), formula(places, new)
    with MaternField(V, nu, length) as field:
        posterior = field.condition(places, y, 0.3)
        np.testing.assert_allclose(field.variance(new), 1, atol=0.02)
        mean = hats(V, new) @ values(posterior.mean())
        np.testing.assert_allclose(mean, y @ np.linalg.solve(S, c), atol=0.02)
        expected = 1 - np.diag(c.T @ np.linalg.solve(S, c))
        np.testing.assert_allclose(posterior.variance(new), expected, atol=0.02)
        density = multivariate_normal(cov=S).logpdf(y)
        assert posterior.log_likelihood == pytest.approx(density, abs=0.15)


@pytest.mark.slow
def test_the_likelihood_recovers_the_length_of_a_simulated_field():
    V = fem.functionspace(interval(np.linspace(0, 1, 401)), ("Lagrange", 1))
    with MaternField(V, 1.5, 0.05, seed=3) as field:
        order = np.argsort(points(V)[:, 0])[::4]
        places, y = points(V)[order], values(field.sample()).real[order]
    y += 0.05 * np.random.default_rng(3).standard_normal(len(y))

    def cost(log_length):
        with MaternField(V, 1.5, np.exp(log_length)) as field:
            return -field.condition(places, y, 0.05).log_likelihood

    best = minimize_scalar(cost, bounds=np.log([0.005, 1]), options={"xatol": 0.02})
    assert np.exp(best.x) == pytest.approx(0.05, rel=0.15)


def test_many_observations_take_few_solves_and_no_dense_matrix():
    V, places = square_space(64), scattered(600)
    with MaternField(V, 1.0, 0.15, seed=1, petsc_options={"pc_type": "cholesky"}) as field:
        y = hats(V, places) @ values(field.sample()).real
        posterior = field.condition(places, y, 0.05)
        solves = field.info.solves
        posterior.sample()
        # A product with the covariance is two solves here, and a sample of the prior is one.
        assert solves + field.info.solves < 50
        posterior.variance(scattered(2, 1))
        assert field.info.solves < 60


@pytest.mark.three_ranks
def test_no_noise_interpolates_unless_a_value_is_already_fixed():
    V, places = square_space(6), scattered(12, 1)
    bcs = [zero_on_boundary(V, lambda x: np.isclose(x[1], 0))]
    y, H = np.cos(5 * places[:, 1]), hats(V, places)
    with MaternField(V, 1.5, 0.3, bcs=bcs, constraints=Periodic([(1, 0)]), rtol=1e-8) as field:
        posterior = field.condition(places, y, 0)
        for u in (posterior.mean(), posterior.sample()):
            np.testing.assert_allclose(H @ values(u), y, atol=1e-7)
        assert posterior.variance(places).max() < 1e-14
        in_one_cell = [(0.51, 0.6), (0.52, 0.64), (0.55, 0.61), (0.6, 0.65)]
        for fixed, rows in [
            ([(0.3, 0.3), (0.8, 0.1), (0.3, 0.3)], "[02]"),
            ([(0.3, 0.3), (0.41, 0)], "1"),
            ([(0.3, 0.3), (0, 0.7), (1, 0.7)], "[12]"),
            ([(0.1, 0.1), *in_one_cell], "[1-4]"),
        ]:
            with pytest.raises(ArgumentError, match=f"row {rows} of points is already fixed"):
                field.condition(fixed, np.arange(len(fixed)), 0)


def test_repeats_with_little_noise_are_averaged_or_warned_of():
    V, places = square_space(6), [(0.3, 0.4), (0.3, 0.4), (0.7, 0.2)]
    with MaternField(V, 3.0, 0.5) as field:
        expected = values(field.condition(places[1:], [1.5, 0], 0).mean())
        for noise in (1e-3, 1e-5, 1e-7, 1e-8, 1e-9, 1e-11):
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", AccuracyWarning)
                try:
                    mean = values(field.condition(places, [1, 2, 0], noise).mean())
                except FracpowError:
                    assert noise < 1e-7
                    continue
            is_right = np.linalg.norm(mean - expected) < 2e-4 * np.linalg.norm(expected)
            assert is_right or (caught and noise < 1e-5)


def test_a_cluster_of_exact_observations_does_not_amplify_the_errors_of_multigrid():
    V, places, nu = square_space(14), 0.02 + 0.08 * np.indices((4, 4)).reshape(2, -1).T, 2.6
    dense = Dense(form(V, 1.0, 2 * nu))
    root = dense.modes * np.sqrt(eta_squared(nu, 1.0, 2) * dense.eigenvalues ** -(nu + 1))
    y = hats(V, places) @ root @ np.random.default_rng(0).standard_normal(len(root))
    exact = DensePosterior(root, hats(V, places), np.zeros(len(y)))
    with by_multigrid(), MaternField(V, nu, 1.0) as field:
        posterior = field.condition(places, y, 0)
        assert (field.info.strategy, field.info.factorizations) == ("multishift", 0)
        assert dense.error(posterior.mean(), exact.mean(y)) < 1e-4
        assert posterior.log_likelihood == pytest.approx(exact.log_likelihood(y), abs=16e-4)


def test_a_field_that_conditions_fix_everywhere():
    V = square_space(3)
    everywhere = np.arange(len(fem.Function(V).x.array), dtype=np.int32)
    with MaternField(V, 1, 1, bcs=[fem.dirichletbc(constant(V.mesh, 2), everywhere, V)]) as field:
        posterior = field.condition([(0.3, 0.4)], [3], 0.5)
        np.testing.assert_allclose(values(posterior.sample()), 2)
        assert posterior.variance([(0.5, 0.5)]) == 0
        assert posterior.log_likelihood == pytest.approx(multivariate_normal(2, 0.25).logpdf(3))


@pytest.mark.three_ranks
def test_bad_observations_and_expired_posteriors():
    V, places = square_space(3), scattered(3)
    with MaternField(V, 1.0, 0.5) as field:
        for arguments, message in [
            ((places, [1, 2], 0.1), "values has the shape"),
            ((places, 1.0, 0.1), "values has the shape"),
            ((places, [1, np.nan, 3], 0.1), "Row 1 of values"),
            ((places, [1, 2, 3j], 0.1), "real numbers"),
            ((places, [1, 2, 3], [0.1, 0.1, -1]), "Row 2 of noise"),
            ((places, [1, 2, 3], np.eye(3)), "noise has the shape"),
            ((places + 1, [1, 2, 3], 0.1), "Row 0 .* outside"),
            (([], [], 0.1), "empty"),
        ]:
            with pytest.raises(ArgumentError, match=message):
                field.condition(*arguments)
        y = np.array([1.0, 2, 3])
        posterior = field.condition(places, y, [0.1, 0.1, 0.2])
        assert y.tolist() == [1, 2, 3]
        assert repr(posterior) == "<MaternPosterior: nu=1, 3 observations with noise 0.1 to 0.2>"
        with pytest.raises(AttributeError, match="condition"):
            posterior.noise = 0.3
        with pytest.raises(ArgumentError, match="not a Function in the space"):
            posterior.sample(fem.Function(square_space(2)))
        field.update()
        for call in (posterior.mean, posterior.sample, lambda: posterior.log_likelihood):
            with pytest.raises(FracpowError, match="updated since"):
                call()
        posterior = field.condition(places, y, 0.1)
    with pytest.raises(FracpowError, match="destroyed"):
        posterior.variance(places)


def test_a_fields_parameters_can_be_read_and_not_assigned():
    V = square_space(3)
    length = constant(V.mesh, 0.3)
    with MaternField(V, 1.5, length, sigma=2.0, seed=4) as field:
        assert (field.function_space, field.nu, field.sigma, field.rtol) == (V, 1.5, 2.0, 1e-4)
        assert field.length_scale is length
        for name in ("nu", "length_scale", "sigma", "rtol", "seed", "robin", "function_space"):
            with pytest.raises(AttributeError, match=r"update\(\)|new MaternField"):
                setattr(field, name, 1)
    text = "<MaternField on 16 dofs: nu=1.5, length_scale=Constant(0.3), sigma=2.0, seed=4>"
    assert repr(field) == text


def test_covariance_takes_a_list():
    V = square_space(4)
    f, C = rough(V), dense_covariance(V, 0.6, 0.4)
    loads = [Dense(form(V)).M @ values(f), hats(V, [(0.3, 0.6)])[0]]
    with MaternField(V, 0.6, 0.4, rtol=1e-9) as field:
        targets = [fem.Function(V), f]
        results = field.covariance((f, Load.at_points(V, (0.3, 0.6))), targets)
        assert [id(u) for u in results] == [id(u) for u in targets]
        np.testing.assert_allclose([values(u) for u in results], loads @ C, atol=1e-8)
        assert field.covariance([]) == []
        with pytest.raises(ArgumentError, match="as many outputs"):
            field.covariance([f, f], f)


def test_a_bar_counts_the_points(capsys):
    with MaternField(square_space(3), 1.0, 0.5, progress=True) as field:
        field.variance(scattered(20))
    assert ("20/20" in capsys.readouterr().err) == (COMM.rank == 0)


def test_a_field_in_constant_use_moves_from_multigrid_to_a_factor():
    V, routes = square_space(16), []
    with forced_route(SHARED), MaternField(V, 1.0, 0.2) as field:
        for _ in range(30):
            field.sample()
            routes.append(field.info.routes)
    assert (routes[0], routes[-1]) == (("multigrid",), ("factor",))


@pytest.mark.slow
def test_a_first_sample_in_3d_makes_no_factor():
    V = fem.functionspace(mesh.create_unit_cube(COMM, 24, 24, 24), ("Lagrange", 1))
    with MaternField(V, 1.0, 0.2, seed=1) as field:
        u = values(field.sample()).real
    assert (field.info.strategy, field.info.routes) == ("multishift", ("multigrid",))
    assert np.var(u) == pytest.approx(1.5, rel=0.4)


@pytest.mark.parametrize(
    "seeds", [range(6), pytest.param(range(6, 48, 3), marks=pytest.mark.slow)], ids=["few", "more"]
)
def test_a_slice_of_the_campaign(seeds):
    def triangles(rng, comm):
        return observed_field(rng, comm, ("triangle", 1, 4, 8))

    cases = list(verdicts.cases(seeds, COMM, [triangles]))
    assert [str(case) for case in cases if case.verdict != verdicts.MET] == []


def test_a_tiny_length_absorbs_the_field_as_the_manual_says():
    V = square_space(24)
    length = fem.Function(fem.functionspace(V.mesh, ("DG", 0)))
    length.interpolate(lambda x: np.where(abs(x[0] - 0.75) < 0.084, 1e-4, 0.15))
    with MaternField(V, 1.0, length) as field:
        far, beside = field.variance([(1 / 3, 0.5), (2 / 3, 0.5)])
    assert far == pytest.approx(1, abs=0.1)
    assert beside < 0.01


@pytest.mark.slow
@pytest.mark.serial
def test_the_benchmark_runs():
    output = output_of("benchmarks/kriging.py", "--shrink", 16)
    assert "16² cells, in samples of the prior" in output
    assert "first sample" in output.split("4³")[1]
