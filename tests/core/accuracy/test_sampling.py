"""``evaluate`` sees all of g: narrow features, and the limit at 0."""

from functools import cache

from support.meshes import zero_on_boundary

import cases
import numpy as np
import pytest
from dolfinx import fem

from dolfinx_fracpow import AccuracyWarning, FractionalSolver, SolveError
from dolfinx_fracpow.core.strategies.functions.limit_at_zero import limit_at_zero
from dolfinx_fracpow.core.strategies.functions.sampling import find_features
from dolfinx_fracpow.core.strategies.krylov import iteration
from helpers import assert_meets, form, rough, square_space, standard, standard_solver
from reference import Dense, values


def bump(lam, centre, width):
    return np.exp(-(((lam / centre - 1) / width) ** 2))


NARROW = {
    "notch": lambda lam, at: 1 - bump(lam, 49.7, 1e-3),
    "narrowest notch": lambda lam, at: 1 - bump(lam, at * (1 + 5e-5), 1e-4),
    "faint notch": lambda lam, at: lam**-0.5 * (1 - 1e-6 * bump(lam, at, 1e-3)),
    "peak": lambda lam, at: bump(lam, at * 1.001, 1e-3),
    "pass band": lambda lam, at: 1.0 * (abs(lam / 49.7 - 1) < 5e-3),
    "stop band": lambda lam, at: 1.0 * (abs(lam / 49.7 - 1) > 5e-3),
    "narrowest band": lambda lam, at: 1.0 * (abs(lam / at - 1) > 5.1e-5),
}


@cache
def square():
    V = square_space(24)
    f, bcs = fem.Function(V), [zero_on_boundary(V)]
    f.interpolate(lambda x: np.exp(-40 * ((x[0] - 0.3) ** 2 + (x[1] - 0.4) ** 2)))
    return Dense(form(V), bcs), bcs, f


@pytest.mark.parametrize("name", NARROW)
def test_a_narrow_feature_at_an_eigenvalue(name):
    dense, bcs, f = square()

    def g(lam):
        return NARROW[name](lam, dense.eigenvalues[1])

    with FractionalSolver(form(dense.V), 0.5, bcs=bcs) as solver:
        u = solver.evaluate(g, f)
    assert dense.error(u, dense.function(g, f)) < 1e-8


@pytest.mark.serial
def test_features_are_found_wherever_they_lie():
    rng = np.random.default_rng(0)
    for _ in range(100):
        centre, width, height = 10 ** rng.uniform([0.01, -4, -7], [2.99, -2, 0])
        for shape in (bump, lambda lam, centre, width: abs(lam / centre - 1) < 0.51 * width):

            def g(lam, shape=shape, centre=centre, width=width, height=height):
                return lam**-0.3 * (1 + height * shape(lam, centre, width))

            found = find_features(g, 1.0, 1e3, 1e-8)
            assert shape(found.points, centre, width).max() > 0.5
            assert found.unresolved is None


@pytest.mark.serial
@pytest.mark.parametrize("rtol", [1e-4, 1e-8, 1e-12])
def test_a_smooth_function_adds_few_points(rtol):
    for g in (np.sqrt, np.log, lambda lam: np.exp(-0.1 * lam), lambda lam: np.expm1(-lam) / lam):
        found = find_features(g, 15.0, 1e7, rtol)
        assert len(found.points) < 150
        assert found.unresolved is None


def test_what_sampling_cannot_resolve_is_named(monkeypatch):
    p = standard()
    with standard_solver() as solver:
        with pytest.warns(
            AccuracyWarning, match=r"pole, noise or a feature .* near λ = (40|39\.9999)"
        ):
            solver.evaluate(lambda lam: 1 / (lam - 40), p.f)
        monkeypatch.setattr(iteration, "MAX_DIMENSION", 20)
        with pytest.raises(SolveError, match="because g has a jump, noise"):
            solver.evaluate(lambda lam: np.sqrt(lam).astype(np.float32), p.f)


def test_a_band_that_holds_no_eigenvalue_gives_zero_and_says_why():
    dense, bcs, f = square()
    with (
        FractionalSolver(form(dense.V), 0.5, bcs=bcs) as solver,
        pytest.warns(AccuracyWarning, match="small beside f"),
    ):
        u = solver.evaluate(lambda lam: 1.0 * (abs(lam - 30) < 0.1), f)
    assert not values(u).any()


def test_the_null_space_takes_the_limit_where_g_of_zero_is_nan():
    a, keywords = cases.floating()
    dense = Dense(a, nullity=1)
    f = rough(dense.V)

    def g(lam):
        return -np.expm1(-0.1 * lam**0.6) / lam**0.6

    with FractionalSolver(a, 0.5, **keywords) as solver:
        np.testing.assert_allclose(values(solver.evaluate(g, 1)), 0.1, rtol=1e-13)
        exact = dense.function(g, f) + 0.1 * dense.load(f).sum()
        assert_meets(solver, dense.error(solver.evaluate(g, f), exact))
        assert not values(solver.evaluate(lambda lam: 1 / lam, 1)).any()
        with pytest.warns(AccuracyWarning, match="no limit"):
            solver.evaluate(lambda lam: np.sin(np.log(lam)), 1)


LIMITS = {
    "sinc": (lambda x: np.sin(x) / x, 1, 1e-15),
    "entropy": (lambda x: x * np.log(x), 0, 1e-15),
    "underflow": (lambda x: 3 * np.sin(x) ** 2 / x**2, 3, 1e-14),
    "slow": (lambda x: -np.expm1(-(x**0.1)) / x**0.1, 1, 1e-14),
    "flat at first": (lambda x: np.exp(-1e9 * x) * x / x, 1, 1e-15),
    "a jump on the way": (lambda x: (x < 1e-3) * x / x, 1, 1e-15),
    "cancellation": (lambda x: (1 - np.exp(-0.1 * x**0.6)) / x**0.6, 0.1, 1e-6),
    "cancellation and more": (lambda x: 1 + (1 - np.cos(x)) / x**2, 1.5, 1e-5),
    "fast cancellation": (lambda x: (x - np.sin(x)) / x**3, 1 / 6, 1e-5),
    "oscillation": (lambda x: np.sin(1 / x), 0, np.inf),
    "pole": (lambda x: np.sin(x) / x**2, 0, np.inf),
    "logarithm": (lambda x: np.log(x) * x / x, 0, np.inf),
}


@pytest.mark.serial
@pytest.mark.parametrize("start", [0.3, 7.0, 1e4])
@pytest.mark.parametrize("name", LIMITS)
def test_limits(name, start):
    g, exact, most = LIMITS[name]
    with np.errstate(all="ignore"):
        limit, uncertainty = limit_at_zero(g, start)
    assert abs(limit - exact) - 1e-15 <= uncertainty <= most
    assert np.isinf(uncertainty) == np.isinf(most)
