"""The scalar approximations."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import hyp2f1

from dolfinx_fracpow import GRM, UM, Minimax
from dolfinx_fracpow.core.rational.approximation import approximate_power
from dolfinx_fracpow.core.rational.pade import partial_fractions
from dolfinx_fracpow.core.rational.sums import approximate_inverse, sum_of_powers

pytestmark = pytest.mark.serial

fractions = st.floats(1e-6, 1 - 1e-6)


def powers_of_ten(lowest, highest):
    return st.floats(lowest, highest).map(lambda exponent: 10**exponent)


def r_m(alpha, m, x):
    w0, w, beta = partial_fractions(alpha, m)
    return w0 + np.sum(w / (1 + beta * x))


def true_error(function, target, lower, upper):
    lam = np.geomspace(lower, upper, 10_007)
    return np.max(np.abs(function(lam) / target(lam) - 1))


@given(fractions, st.integers(1, 12), powers_of_ten(-3, 6))
def test_partial_fractions_equal_the_papers_polynomials(alpha, m, x):
    numerator, denominator = (hyp2f1(-m, a - m, -2 * m, -x) for a in (alpha, -alpha))
    assert r_m(alpha, m, x) == pytest.approx(numerator / denominator, rel=1e-9)


@given(fractions, st.integers(1, 64), powers_of_ten(-12, 15))
def test_proposition_2_1(alpha, m, x):
    at_infinity = math.prod((j - alpha) / (j + alpha) for j in range(1, m + 1))
    assert 0 < at_infinity * (1 - 1e-13) <= r_m(alpha, m, x) <= 1 + 1e-15


@given(
    st.sampled_from([GRM(), GRM(m=4), GRM(N=2), GRM(ratio=3.0), Minimax()]),
    st.floats(-3, 3),
    powers_of_ten(-12, 12),
    powers_of_ten(0.01, 12),
    powers_of_ten(-11, -2),
)
def test_the_error_is_bounded_and_every_term_is_positive(scheme, alpha, lower, kappa, rtol):
    result = approximate_power(scheme, alpha, lower, lower * kappa, rtol)
    function = result.function
    error = true_error(function, lambda lam: lam**-alpha, lower, lower * kappa)
    assert error - 1e-14 <= result.error <= rtol + 1e-14
    assert all(
        (terms >= 0).all() for terms in (function.constants, function.weights, function.shifts)
    )


@pytest.mark.parametrize(("kappa", "most"), [(1e4, 60), (1e6, 91), (1e8, 126)])
def test_grm_takes_few_solves(kappa, most):
    assert approximate_power(GRM(), 0.5, 1, kappa, 1e-8).function.solves <= most


@pytest.mark.parametrize("scheme", [GRM(), UM(m=None), Minimax()], ids=repr)
def test_the_repr_of_a_resolved_scheme_can_be_pasted_into_a_program(scheme):
    resolved = approximate_power(scheme, 0.5, np.float64(1), np.float64(100), 1e-5).scheme
    assert "None" not in repr(resolved)
    for each in (scheme, resolved):
        assert eval(repr(each), {"GRM": GRM, "UM": UM, "Minimax": Minimax}) == each


def test_um_takes_the_fewest_steps():
    N = approximate_power(UM(), 0.5, 1, 100, 1e-5).scheme.N
    assert approximate_power(UM(N=N - 1), 0.5, 1, 100, 1e-5).error > 1e-5


@pytest.mark.parametrize("alpha", [0.01, 0.25, 0.5, 0.75, 0.99])
@pytest.mark.parametrize("kappa", [2, 1e3, 1e6, 1e12])
def test_minimax_is_near_the_best_possible(alpha, kappa):
    for rtol in (1e-2, 1e-5, 1e-8, 1e-11):
        function = approximate_power(Minimax(), alpha, 1, kappa, 0.9 * rtol).function
        best = math.log(4 / rtol) * math.log(16 * kappa) / (2 * math.pi**2)
        assert function.solves <= math.ceil(best) + 2
        assert true_error(function, lambda lam: lam**-alpha, 1, kappa) <= rtol


@pytest.mark.parametrize("poles", [1, 3, 8, 100])
def test_minimax_obeys_poles(poles):
    result = approximate_power(Minimax(poles), 0.3, 1, 1e3, 1e-8)
    assert result.function.solves == poles
    assert true_error(result.function, lambda lam: lam**-0.3, 1, 1e3) <= result.error + 1e-14
    assert result.error <= 4 * math.exp(-2 * math.pi**2 * (poles - 1) / math.log(16e3)) + 1e-13


@given(
    st.dictionaries(st.floats(-1, 1), powers_of_ten(-6, 6), min_size=2, max_size=3),
    powers_of_ten(1, 10),
)
def test_the_inverse_of_a_sum(terms, kappa):
    block = sum_of_powers(terms)
    result = approximate_inverse(block, 1, kappa, 1e-2, None)
    assert (
        true_error(result.function, lambda lam: 1 / block(lam), 1, kappa)
        <= result.error + 1e-9
        < 1.01e-2
    )
