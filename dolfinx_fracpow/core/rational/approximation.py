"""From a scheme and any real exponent to a verified rational function."""

import math
from dataclasses import dataclass, replace

from dolfinx_fracpow.errors import ArgumentError

from . import minimax, pseudo_time
from .function import RationalFunction, relative_error
from .pade import pade_steps
from .schemes import Minimax, Scheme

# The largest |log10 λ^-α|. Norms square the result, and double precision ends at 1e308.
_MAX_DECADES = 140
# A fractional part of α is dropped if the error from that is below this, and far below rtol.
_NEGLIGIBLE_FRACTION = 1e-12
# α − ⌊α⌋ rounds to 1 for a tiny negative α, where the schemes are not defined.
_BELOW_ONE = 1 - 1e-16


@dataclass(frozen=True)
class Approximation:
    """A rational function, the resolved scheme that gave it, and its largest relative error."""

    function: RationalFunction
    scheme: Scheme
    error: float


def split_exponent(alpha: float) -> tuple[int, float]:
    """Return ⌊α⌋, and the rest, which is in [0, 1)."""
    whole = math.floor(alpha)
    return whole, min(alpha - whole, _BELOW_ONE)


def approximate_power(
    scheme: Scheme, alpha: float, lower: float, upper: float, rtol: float
) -> Approximation:
    """Approximate λ^-α on [lower, upper] by λ^-⌊α⌋ times the scheme's function for the rest of α.

    The scheme's open parameters are chosen to meet the relative error ``rtol``. Those that it has
    are obeyed, so the result's error may be larger.

    Raises:
        ArgumentError: If λ^-α overflows, or if no choice of the open parameters meets ``rtol``.
    """
    if abs(alpha) * max(abs(math.log10(lower)), abs(math.log10(upper))) > _MAX_DECADES:
        raise ArgumentError(
            f"λ^{-alpha:g} leaves the range of double precision on the spectrum "
            f"[{lower:.1e}, {upper:.1e}]; rescale the form, or take a smaller power."
        )
    remainder = alpha - round(alpha)
    if abs(remainder) * math.log(2 * upper / lower) <= min(1e-3 * rtol, _NEGLIGIBLE_FRACTION):
        # So near a whole number that λ^-remainder is a constant.
        function = RationalFunction(math.sqrt(lower * upper) ** -remainder, -round(alpha))
    else:
        whole, fraction = split_exponent(alpha)
        scheme, function = _fraction(scheme, fraction, lower, upper, rtol)
        function = replace(function, power=-whole)
    error = relative_error(function, lambda lam: lam**-alpha, lower, upper)
    return Approximation(function, scheme, error)


def _fraction(
    scheme: Scheme, alpha: float, lower: float, upper: float, rtol: float
) -> tuple[Scheme, RationalFunction]:
    """Return the scheme with all its parameters, and its function, for 0 < α < 1."""
    if isinstance(scheme, Minimax):
        if scheme.poles is not None:
            return scheme, minimax.with_poles(alpha, lower, upper, scheme.poles)
        function = minimax.to_tolerance(alpha, lower, upper, rtol)
        return Minimax(function.solves), function
    scheme = pseudo_time.resolve(scheme, alpha, lower, upper, rtol)
    assert scheme.m is not None
    assert scheme.delta is not None
    return scheme, pade_steps(alpha, scheme.m, scheme.delta, pseudo_time.times(scheme))
