"""The multishift strategy: A^-α b ≈ Σ w_j (K + σ_j M)⁻¹ b, with all shifts on one hierarchy.

The error has three parts, each of them bounded: that of the scheme against λ^-α, that of the sum
against the scheme, and Σ w_j ‖r_j‖/(λ_min + σ_j) for the residuals r_j.
"""

import math

import numpy as np

from dolfinx_fracpow.core.accuracy import budget
from dolfinx_fracpow.core.accuracy.outcome import Outcome
from dolfinx_fracpow.core.accuracy.power_round_off import of_fraction
from dolfinx_fracpow.core.accuracy.retry import tighten_and_retry
from dolfinx_fracpow.core.linalg.parallel import EPS, Array
from dolfinx_fracpow.core.multigrid.sums import Sum, TooSlow, solve_sum
from dolfinx_fracpow.core.operator import Operator
from dolfinx_fracpow.core.rational.function import RationalFunction
from dolfinx_fracpow.core.rational.single_sum import as_single_sum
from dolfinx_fracpow.core.shifted.routes import Route
from dolfinx_fracpow.core.shifted.systems import Keep
from dolfinx_fracpow.errors import ArgumentError

from .recurrence import Iterate, Recurrence, load_site, whole_power
from .strategy import Applied, Declined, Request, Strategy

# Of rtol, for a scheme with open parameters. Its steps are never walked, so they cost nothing.
_FOR_THE_SCHEME = 0.05
# Of what the scheme and round-off leave, for the sum. A term more costs less than an iteration.
_FOR_THE_SUM = 0.25
# Of the error allowed to the iteration, what it aims at. The size of the result is not yet known.
_AIM = 0.97
# A group of lanes may take so many times the iterations that the bounds predict, and some more.
_PATIENCE, _GRACE = 4, 50
# The loads over which a power that is reused spreads its factorisations.
_USES = 50
# The digits that all groups of lanes need together, over those of rtol.
_DIGITS_PER_DIGIT = 2


def apply_sum(
    operator: Operator, function: RationalFunction, loads: Array, rtol: float, keep: Keep
) -> tuple[Iterate, Array]:
    """Apply a function from ``as_single_sum``, with the relative error ``rtol``.

    Also returns the most that the rounding of CG's steps can have added. Raises ``TooSlow``.
    """
    pencil, systems, spectrum = operator.pencil, operator.systems, operator.spectrum
    assert operator.hierarchy is not None
    ((_, weights, shifts),) = function.stages()
    solves = max(-function.power, 0)
    rtol /= 1 + bool(solves)
    for_solves = budget.for_each_solve(
        rtol, spectrum.upper / spectrum.lower, solves, max(solves, 1)
    )
    loads, _, errors, sites = whole_power(
        operator, function.power, loads, max(for_solves, EPS), keep
    )
    sites.append(load_site(operator, loads, function.power))
    gains = np.abs(weights) / (spectrum.lower + shifts) / math.sqrt(operator.mass.lower)
    # A false load's part in an eigenvector is at most √(ε · eigenvalue error) times the path.
    rounding = operator.rounding
    worst = np.maximum(
        np.minimum(shifts, rounding.largest_shift / rounding.relative), spectrum.lowest
    )
    path_gains = (
        np.abs(weights) * np.sqrt(EPS * rounding.eigenvalue_errors(worst)) / (worst + shifts)
    )
    # A residual at λ_min may have to be small beside a result that lies at λ_max.
    digits = math.log10(spectrum.upper / spectrum.lower / rtol)
    most_steps = _PATIENCE * systems.costs.multigrid_rate * digits + _GRACE
    with operator.progress_bar("multishift", len(shifts) * len(loads)) as bar:

        def report(solved: int, steps: int) -> None:
            systems.work.count(Route.MULTIGRID.value, solved, steps)
            bar.update(solved)

        terms = Sum(shifts, weights, gains, path_gains, rtol, False, most_steps)
        loads = pencil.project_load(loads)
        vectors, added, round_off = solve_sum(operator.hierarchy, terms, loads, report)
    errors = abs(function.scale) * (errors * gains.sum() + added)
    return Iterate(function.scale * vectors, errors, sites), abs(function.scale) * round_off


def beats_kept_factors(operator: Operator, function: RationalFunction, rtol: float) -> bool:
    """Return whether ``apply_sum`` is faster for many loads than a factor for each shift."""
    steps = -_DIGITS_PER_DIGIT * math.log10(rtol) * operator.systems.costs.multigrid_rate
    return not operator.systems.factors_pay(function.solves, steps, _USES)


class Multishift(Strategy):
    """Declines unless the shared hierarchy converges well, and a short sum meets the tolerance."""

    name = "multishift"

    def __init__(self, request: Request) -> None:
        operator, rtol = request.operator, request.rtol
        if operator.hierarchy is None:
            raise Declined
        try:
            approximation = request.approximate(max(_FOR_THE_SCHEME * rtol, budget.SCHEME_FLOOR))
        except ArgumentError:
            approximation = request.approximation
        super().__init__(request, approximation)
        self._function, self._misfit = approximation.function, 0.0
        left = max(rtol - approximation.error - request.set_aside, budget.LEAST * rtol)
        if self._function.shifts.size:
            lower, upper = operator.spectrum.lower, operator.spectrum.upper
            if not (fit := as_single_sum(self._function, lower, upper, _FOR_THE_SUM * left)):
                raise Declined
            self._function, self._misfit = fit
        self._allowance = (1 - budget.NEGLIGIBLE) * (left - self._misfit)

    def beats_later_ones(self) -> bool:
        """Return ``True``, unless products lose too many digits or kept factors would be faster."""
        request = self._request
        if request.is_reused:
            return beats_kept_factors(self._operator, self._function, request.rtol)
        return not (request.alpha < 0 and request.round_off > request.rtol)

    def apply(self, loads: Array, keep: Keep) -> Applied:
        """Return A^-α M⁻¹b."""
        request, operator, function = self._request, self._operator, self._function
        if not function.shifts.size:
            return Recurrence(request).apply(loads, keep)

        def attempt(rtol: float) -> tuple[tuple[Iterate, Array, Array], float]:
            result, of_steps = apply_sum(operator, function, loads, rtol, keep)
            inexactness, of_steps = [result.errors, of_steps] / operator.pencil.norm(result.vectors)
            return (result, inexactness, of_steps), float(inexactness.max()) / self._allowance

        try:
            result, inexactness, of_steps = tighten_and_retry(
                attempt, _AIM * self._allowance, budget.INNER_AIM
            )
        except TooSlow:
            operator.systems.require_room_for_a_factor()
            raise Declined from None
        # The solutions are not stored, so nothing can repair steps that lost too many digits.
        excess = np.maximum(of_steps - request.round_off, 0)
        if np.any(excess > max(request.round_off, budget.NEGLIGIBLE * request.rtol)):
            raise Declined
        # For a smooth load, dividing by the row sums of M gives its coefficients.
        before = result.sites[-1].vectors * (
            operator.pencil.M_diagonal / operator.pencil.M_row_sums
        )
        sites = result.sites + of_fraction(operator.rounding, before, result.vectors, request.alpha)
        accumulated = EPS * function.solves
        other_error = self._misfit + inexactness + request.round_off + excess + accumulated
        outcome = Outcome(result.vectors, self.approximation.error, other_error)
        return Applied(outcome, sites, request.round_off)
