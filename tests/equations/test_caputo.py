"""The Caputo derivative against the Mittag-Leffler function and manufactured solutions."""

import math

import numpy as np
import pytest
import ufl
from evolutions import dirichlet, equation, mittag_leffler, moving_data, neumann, pair, square
from scipy.special import erfcx

from dolfinx_fracpow import ArgumentError, FractionalEvolution, FractionalSolver
from dolfinx_fracpow.equations.transient.history import History
from helpers import constant, rough
from reference import values


def test_the_reference_is_erfcx_for_one_half():
    x = np.geomspace(1e-3, 1e4, 9)
    np.testing.assert_allclose(mittag_leffler(0.5, x), erfcx(x), rtol=1e-10)


@pytest.mark.parametrize("beta", [0.02, 0.5, 0.999])
def test_the_history_integrates_a_quadratic_with_few_modes(beta):
    """Steps grow by twelve orders, shrink by six, and then repeat."""
    history, sizes = History(beta, 1e-6, np.zeros(1)), []
    for h in [*np.geomspace(1e-12, 1, 40), *np.geomspace(1, 1e-6, 10), *[0.5] * 400]:
        t = history.elapsed
        history.extend(h, np.array([[t * t], [2 * t * h], [h * h]]))
        sizes.append(history.size)
    t, ahead = history.elapsed, np.array([1e-9, 1e-3, 1])
    end = t + ahead
    # The integral up to the end, less that over the time ahead.
    exact = 2 * end ** (2 + beta) / math.gamma(3 + beta) - sum(
        factor * ahead ** (k + beta) / math.gamma(k + 1 + beta)
        for k, factor in enumerate([t * t, 2 * t, 2])
    )
    np.testing.assert_allclose(history.known(ahead)[:, 0], exact, rtol=1e-7)
    assert sizes[-1] < sizes[150] + 5 < 50


@pytest.mark.three_ranks
@pytest.mark.parametrize(
    ("beta", "rtol"),
    [(0.1, 1e-4), (0.5, 1e-4), (0.9, 1e-3), pytest.param(0.3, 1e-7, marks=pytest.mark.slow)],
)
def test_rough_data_decay_as_mittag_lefflers_function_over_many_calls(beta, rtol):
    p, start = square(), rough(square().V)
    u, t = start.copy(), constant(p.V.mesh, 7)
    with dirichlet(0.6) as solver:
        evolution = FractionalEvolution(solver, None, u, t=t, rtol=rtol, time_order=beta)
        for time in (1e-3, 1, 1.001, 1e3):
            evolution.advance(7 + time)
            exact = p.dense.function(
                lambda lam, time=time: mittag_leffler(beta, lam**0.6 * time**beta), start
            )
            assert p.dense.error(u, exact) < rtol
            assert evolution.info.steps < 2 * rtol**-0.4


@pytest.mark.slow
def test_a_stiff_reaction_needs_no_tiny_steps():
    """A plain iteration over F would need steps below 1e-10."""
    p, e = square(), equation(rate=-100)
    exact = p.dense.function(lambda lam: mittag_leffler(0.2, lam**0.5 + 100), e.u)
    with dirichlet() as solver:
        evolution = FractionalEvolution(solver, e.F, e.u, rtol=1e-2, time_order=0.2)
        evolution.advance(1)
    assert p.dense.error(e.u, exact) < 1e-2
    assert evolution.info.steps < 100


def test_fixed_steps_converge_for_a_nonlinear_equation():
    """u = 1 + t³ is uniform, so that A does not act on it."""
    forms, (u, source) = pair((0, 1, 0, -1), (0, 0, 0, 0))
    errors = []

    def at_time(time):
        source.x.array[:] = 6 * time**2.4 / math.gamma(3.4) + (1 + time**3) ** 2

    with neumann() as solver:
        for dt in (0.5, 0.25):
            u.x.array[:] = 1
            keywords = {"rtol": 1e-7, "at_time": at_time, "time_order": 0.6}
            FractionalEvolution(solver, forms[0], u, **keywords).advance(1, dt)
            errors.append(np.abs(values(u) - 2).max())
    assert errors[0] < 1e-3
    assert np.log2(errors[0] / errors[1]) > 3


@pytest.mark.parametrize("stops", [[1], pytest.param([0.3, 1], marks=pytest.mark.slow)])
def test_dirichlet_data_that_jump(stops):
    bcs, dense, at_time = moving_data(lambda time: 1.0 * (time > 0.3))
    u, lifting = equation(start=0).u, dense.lifting()
    remains = mittag_leffler(0.6, dense.eigenvalues**0.5 * 0.7**0.6)
    exact = lifting - dense.modes @ (remains * (dense.modes.T @ dense.M @ lifting))
    with FractionalSolver(square().a, 0.5, bcs=bcs) as solver:
        evolution = FractionalEvolution(solver, None, u, rtol=1e-3, at_time=at_time, time_order=0.6)
        for time in stops:
            evolution.advance(time)
    assert dense.error(u, exact) < 1e-3


@pytest.mark.slow
def test_a_call_may_end_where_a_source_switches_off():
    p, e = square(), equation(start=0)

    def at_time(time):
        e.source.value = 1.0 * (time < 0.5)

    def response(lam):
        return (1 - mittag_leffler(0.2, lam**0.5 * 0.5**0.2)) / lam**0.5

    with dirichlet() as solver:
        FractionalEvolution(solver, e.F, e.u, at_time=at_time, time_order=0.2).advance(0.5)
    assert (
        p.dense.error(e.u, p.dense.function(response, 1 + ufl.SpatialCoordinate(p.V.mesh)[0]))
        < 1e-4
    )


def test_a_broken_history_is_refused():
    e = equation()
    with dirichlet() as solver:
        evolution = FractionalEvolution(solver, None, e.u, t=e.t, rtol=0.1, time_order=0.5)
        evolution.advance(0.1)
        e.t.value = 0
        with pytest.raises(ArgumentError, match="depends on its whole past"):
            evolution.advance(0.2)
        e.t.value = 0.1
        e.u.x.array[:] *= 2
        with pytest.raises(ArgumentError, match="depends on its whole past"):
            evolution.advance(0.2)
