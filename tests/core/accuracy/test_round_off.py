"""Small problems with exact answers, each of which one kind of rounding spoils."""

import warnings
from fractions import Fraction

from support.meshes import interval, zero_on_boundary

import numpy as np
import pytest
import scipy.linalg
from dolfinx import fem

from dolfinx_fracpow import GRM, AccuracyWarning, FractionalSolver, Minimax, OperatorError
from dolfinx_fracpow.core.accuracy import power_round_off
from dolfinx_fracpow.core.strategies.krylov import iteration
from helpers import form, from_petsc, petsc_matrix, petsc_vector, rough, square_space
from reference import Dense, gather, values


def outcome(K, M, f, exact, alpha=0.5, g=None, nullspace=None, **keywords):
    """Return the error, its estimate, and whether there was a warning."""
    M = np.eye(len(K)) if M is None else M
    mat = petsc_matrix(K)
    if isinstance(nullspace, list):
        nullspace = [petsc_vector(mat, np.array(z)) for z in nullspace]
    with (
        FractionalSolver.from_matrices(
            mat, petsc_matrix(M), alpha, nullspace=nullspace, **keywords
        ) as solver,
        warnings.catch_warnings(record=True) as caught,
    ):
        warnings.simplefilter("always", AccuracyWarning)
        vec = petsc_vector(mat, f)
        u = from_petsc(solver.evaluate(g, vec) if g else solver.solve(vec)).real
    error = np.sqrt((u - exact) @ M @ (u - exact) / (exact @ M @ exact))
    return error, solver.info.error_estimate, bool(caught)


def assert_covered(result, most, rtol=1e-8):
    """The estimate covers the error without being useless, and warns if it is above rtol."""
    error, estimate, has_warned = result
    assert error <= estimate <= most
    assert has_warned == (estimate > rtol)


def springs(stiffnesses):
    k = np.array(stiffnesses, float)
    return np.diag(np.r_[0, k] + np.r_[k, 0]) - np.diag(k, 1) - np.diag(k, -1)


@pytest.mark.parametrize("alpha", [-2, -1.9, -2.1])
def test_a_mass_solve_carries_rounding_to_a_stiff_mode(alpha, strategy):
    M, f = np.array([[1, 0.5, 0], [0.5, 1.25, 0.5], [0, 0.5, 1.25]]), np.eye(3)[0]
    K = M + np.diag([0, 0, 1e6 - 1])
    assert_covered(outcome(K, M, f, f, alpha, strategy=strategy), 2e-2)


@pytest.mark.parametrize("k", [[1e3, 100, 10, 1], [1e5, 1e3, 10, 1], [1e4, 1e3, 100, 10, 1]])
def test_products_keep_a_local_load_local_despite_a_null_space(k, strategy):
    K, h = springs(k), 1 / np.array(k)
    m = (np.r_[0, h] + np.r_[h, 0]) / 2
    A = np.array([[Fraction(x) / Fraction(w) for x in row] for row, w in zip(K, m, strict=True)])
    f, exact = np.eye(len(m))[-1], (A @ A)[:, -1].astype(float)
    result = outcome(K, np.diag(m), f, exact, -2, nullspace="constant", strategy=strategy)
    assert_covered(result, 1e-8)


def test_the_same_through_forms():
    V = fem.functionspace(interval(np.linspace(0, 1, 21) ** 4), ("Lagrange", 1))
    dense, x = Dense(form(V), mass="lumped"), gather(V, V.tabulate_dof_coordinates()[:, 0])
    m, hat = np.diag(dense.M), 1.0 * (x == x.max())
    with FractionalSolver(form(V), 2, mass="lumped", nullspace="constant") as solver:
        u = solver.apply(dense.as_function(hat))
    assert dense.error(u, dense.K @ (dense.K @ hat / m) / m) <= solver.info.error_estimate < 1e-8


@pytest.mark.parametrize("scheme", [GRM(), Minimax()], ids=["grm", "minimax"])
@pytest.mark.parametrize("alpha", [-1e-2, -1e-4, -1e-6, 1e-6])
def test_alpha_next_to_zero(alpha, scheme):
    K, f = springs([1e11]) + np.eye(2), np.array([1, 0.3])
    exact = f.mean() + (2e11 + 1) ** -alpha * (f - f.mean())
    assert_covered(outcome(K, None, f, exact, alpha, scheme=scheme, strategy="recurrence"), 1e-3)
    # Left to choose, the solver avoids the product with K.
    assert_covered(outcome(K, None, f, exact, alpha, scheme=scheme), max(1e-4 * abs(alpha), 1e-8))


@pytest.mark.parametrize(("c", "rtol"), [(1e8, 1e-10), (1e10, 1e-8), (1e12, 1e-8)])
@pytest.mark.parametrize(
    "g", [lambda z: 1.0 * (z < 1.5), lambda z: np.exp(-40 * (z - 1) ** 2)], ids=["step", "gauss"]
)
def test_eigenvectors_turn_where_g_is_flat(g, c, rtol):
    K = springs([c, 1, 3 * c]) + np.eye(4)
    result = outcome(K, None, np.eye(4)[0], np.full(4, 0.25), g=g, rtol=rtol)
    assert_covered(result, 1e-14 * c, rtol)


@pytest.mark.parametrize("width", [0.01, 0.2])
@pytest.mark.parametrize("share", [2.0**-30, 2.0**-40])
def test_a_peak_where_f_has_a_tiny_share(share, width):
    K = np.array([[500.5, -499.5, 0], [-499.5, 500.5, 0], [0, 0, 1e9]])
    f, exact = np.array([1 - share, 1 + share, 1]), share * np.array([-1, 1, 0])
    result = outcome(K, None, f, exact, g=lambda z: np.exp(-((np.log(z / 1000) / width) ** 2)))
    assert_covered(result, 1e-12 / share)


@pytest.mark.parametrize(
    ("alpha", "g", "gap", "rtol", "most"),
    [
        (1 - 1e-9, None, 2.0**30, 1e-8, 1e-5),
        (1, np.reciprocal, 2.0**30, 1e-8, 1e-5),
        (1, np.reciprocal, 2.0**20, 1e-3, 1e-8),
        (3 - 1e-9, None, 2.0**20, 1e-3, np.inf),
    ],
)
def test_noise_at_the_low_end_that_no_ritz_value_shows(alpha, g, gap, rtol, most):
    """f has no share in the low modes, and one solve with K gives nearly all of the result."""
    modes, lam = scipy.linalg.hadamard(16), np.outer([1, gap], np.arange(1, 9)).ravel()
    K, shares = modes * lam @ modes / 16, np.r_[np.zeros(8), 3:11]
    exact = modes @ (lam**-alpha * shares)
    result = outcome(K, None, modes @ shares, exact, alpha, g, strategy="krylov", rtol=rtol)
    assert_covered(result, most, rtol)


@pytest.mark.parametrize("t", [8, 10, 12])
def test_a_null_part_that_is_all_rounding_does_not_swamp_the_rest(t):
    f = np.array([3.0, 4, -7])
    error, estimate, has_warned = outcome(
        3 * np.eye(3) - 1,
        None,
        f,
        np.exp(-3 * t) * f,
        g=lambda z: np.exp(-t * z),
        nullspace="constant",
    )
    assert error < 1e-12
    # One more rounding of f would have changed the result by this much.
    assert has_warned
    assert estimate > 1e-16 * np.exp(3 * t)


@pytest.mark.parametrize("unit", [1, 2.0**24, 2.0**34])
def test_unknowns_in_different_units(unit, strategy):
    M, f = np.array([[2, unit], [unit, 2 * unit**2]], float), np.array([1, 0.3 / unit])
    assert_covered(outcome(4 * M, M, f, f / 2, rtol=1e-12, strategy=strategy), 1e-12, 1e-12)


@pytest.mark.parametrize("M", [np.eye(2), np.array([[2.0, 1], [1, 2]])], ids=["lumped", "full"])
def test_a_zero_row_that_the_null_space_covers(M, strategy):
    K, mode = np.diag([0, 4.0]), np.array([-M[0, 1] / M[0, 0], 1])
    exact = (4 / (mode @ M @ mode)) ** -0.5 * mode
    result = outcome(K, M, np.ones(2), exact, nullspace=[[1.0, 0]], strategy=strategy)
    assert_covered(result, 1e-8)


@pytest.mark.parametrize("nullspace", [None, "constant"])
def test_a_zero_row_that_it_does_not_cover(nullspace):
    with pytest.raises(OperatorError, match="add its unit vector to nullspace"):
        FractionalSolver.from_matrices(
            petsc_matrix(springs([0, 1])), None, 0.5, nullspace=nullspace
        )


@pytest.mark.parametrize("alpha", [-1, -0.9, -0.5, 0.25, 0.9, 1, 1.5])
def test_the_usual_solve_measures_nothing(alpha, strategy, monkeypatch):
    """εκ/rtol is what it is on 1620² cells at the default rtol."""
    monkeypatch.setattr(power_round_off, "_probes", None)
    monkeypatch.setattr(iteration, "measured_couplings", None)
    V, rtol = square_space(16), 1e-8 * (16 / 1620) ** 2
    keywords = {"bcs": [zero_on_boundary(V)], "scheme": Minimax(), "strategy": strategy}
    with FractionalSolver(form(V), alpha, rtol=rtol, **keywords) as solver:
        assert all(values(u).any() for u in solver.solve([1, rough(V)]))
    assert solver.info.error_estimate <= rtol
