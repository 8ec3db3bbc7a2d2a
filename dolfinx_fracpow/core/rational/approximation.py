"""From a scheme and any real exponent to a verified rational function."""

import math
from dataclasses import dataclass, replace

from dolfinx_fracpow.errors import ArgumentError

from . import minimax, pseudo_time
from .function import RationalFunction, relative_error
from .pade import pade_steps
from .schemes import Minimax, Scheme

_MAX_DECADES = 140


@dataclass(frozen=True)
class Approximation:
    """A rational function, the resolved scheme that gave it, and its largest relative error."""

    function: RationalFunction
    scheme: Scheme
    error: float


def approximate_power(
    scheme: Scheme, alpha: float, lower: float, upper: float, rtol: float
) -> Approximation:
    """Approximate λ^-α on [lower, upper]. The scheme takes the fractional part of α."""
    if abs(alpha) * max(abs(math.log10(lower)), abs(math.log10(upper))) > _MAX_DECADES:
        raise ArgumentError(
            f"λ^{-alpha:g} leaves the range of double precision on the spectrum "
            f"[{lower:.1e}, {upper:.1e}]; rescale the form, or take a smaller power."
        )
    remainder = alpha - round(alpha)
    if abs(remainder) * math.log(2 * upper / lower) <= min(1e-3 * rtol, 1e-12):
        # So near a whole number that λ^-remainder is a constant.
        function = RationalFunction(math.sqrt(lower * upper) ** -remainder, -round(alpha))
    else:
        whole = math.floor(alpha)
        scheme, function = _fraction(scheme, min(alpha - whole, 1 - 1e-16), lower, upper, rtol)
        function = replace(function, power=-whole)
    error = relative_error(function, lambda lam: lam**-alpha, lower, upper)
    return Approximation(function, scheme, error)


def _fraction(
    scheme: Scheme, alpha: float, lower: float, upper: float, rtol: float
) -> tuple[Scheme, RationalFunction]:
    if isinstance(scheme, Minimax):
        if scheme.poles is not None:
            return scheme, minimax.with_poles(alpha, lower, upper, scheme.poles)
        function = minimax.to_tolerance(alpha, lower, upper, rtol)
        return Minimax(function.solves), function
    scheme = pseudo_time.resolve(scheme, alpha, lower, upper, rtol)
    assert scheme.m is not None
    assert scheme.delta is not None
    return scheme, pade_steps(alpha, scheme.m, scheme.delta, pseudo_time.times(scheme))
