"""The recurrence: U_l = c_l U_(l−1) + Σ_i w_li (K + σ_li M)⁻¹ M U_(l−1), one solve after another.

For GRM and UM, a stage l is a step of the paper's time mesh. The whole part of the power comes
first, as products with A or solves with K.
"""

import math
from typing import NamedTuple

import numpy as np

from dolfinx_fracpow.core.accuracy import budget
from dolfinx_fracpow.core.accuracy.outcome import Outcome
from dolfinx_fracpow.core.accuracy.power_round_off import RoundingSite, of_fraction
from dolfinx_fracpow.core.accuracy.retry import tighten_and_retry
from dolfinx_fracpow.core.linalg.parallel import EPS, Array
from dolfinx_fracpow.core.operator import Operator
from dolfinx_fracpow.core.rational.function import RationalFunction
from dolfinx_fracpow.core.shifted.groups import weighted_solves
from dolfinx_fracpow.core.shifted.systems import Keep

from .strategy import Applied, Request, Strategy


class Iterate(NamedTuple):
    """The results of a rational function for a block.

    Attributes:
        vectors: The coefficients.
        errors: For each, a bound of the error from inexact solves, in the mass norm.
        sites: Where rounding errors entered, apart from the solves of the stages.
    """

    vectors: Array
    errors: Array
    sites: list[RoundingSite]


def whole_power(
    operator: Operator, power: int, loads: Array, rtol: float | None, keep: Keep
) -> tuple[Array, Array | None, Array, list[RoundingSite]]:
    """Apply A^power to the coefficients M⁻¹b.

    Returns:
        The loads M U of the results; U itself, if a solve has given it; the sums of the solves'
        residuals, each times its amplification; and where rounding errors entered.
    """
    pencil, U, errors, sites = operator.pencil, None, np.zeros(len(loads)), []
    lower = operator.spectrum.lower
    # Products come first, so that the solves of the stages damp their round-off.
    for done in range(power):
        x = operator.mass.solve(loads)
        sites += [RoundingSite("M", x, done), RoundingSite("K", x, done + 1)]
        loads = pencil.K @ x
    if power < 0:
        sites.append(load_site(operator, loads, 0))
    # ``rtol`` allows for a usual amplification. A solver that watches its solution needs no guess.
    amplification = budget.usual_amplification(operator.spectrum.upper / lower, power)
    of_solution = rtol and rtol * amplification * lower * math.sqrt(operator.mass.lower)
    for done in range(-power):
        U, residuals = operator.systems.solve(0.0, loads, rtol, keep, of_solution)
        sites.append(RoundingSite("K", U, -done))
        loads, errors = pencil.M @ U, (errors + residuals) / lower
    return loads, U, errors, sites


def load_site(operator: Operator, loads: Array, applied: int) -> RoundingSite:
    """Return the rounding of loads whose coefficients are never formed."""
    return RoundingSite("M", loads / operator.pencil.M_diagonal, applied, operator.mass.lower**-0.5)


def apply_recurrence(
    operator: Operator, function: RationalFunction, loads: Array, rtol: float | None, keep: Keep
) -> Iterate:
    """Return r(A) M⁻¹ b for each load b.

    ``rtol`` is the relative residual of an iterative inner solve. With ``None`` the KSP runs as
    configured, and the result is linear in the loads.
    """
    pencil, systems, lower = operator.pencil, operator.systems, operator.spectrum.lower
    loads, U, errors, sites = whole_power(operator, function.power, loads, rtol, keep)
    if U is None:
        U = pencil.project(operator.mass.solve(loads))
    # Every stage rounds its load again.
    sites.append(RoundingSite("M", U, function.power, max(len(function.constants), 1) ** 0.5))
    groups = operator.groups if function.shifts.size else None
    with operator.progress_bar("recurrence", function.shifts.size) as bar:
        for step, (c, weights, shifts) in enumerate(function.stages()):
            if step > 0:
                loads = pencil.M @ U
            if groups is None:
                solved, added = weighted_solves(systems, weights, shifts, loads, rtol, keep, lower)
            else:
                solved, added = groups.stage(
                    step, function.weights, function.shifts, loads, rtol, keep
                )
            U = c * U + solved
            errors = errors * (abs(c) + np.sum(np.abs(weights) / (lower + shifts))) + added
            bar.update(len(shifts))
    errors = abs(function.scale) * errors / math.sqrt(operator.mass.lower)
    return Iterate(function.scale * U, errors, sites)


def recurrence_within(
    request: Request, function: RationalFunction, loads: Array, allowed: float, keep: Keep
) -> tuple[Iterate, float]:
    """Run the recurrence so that its inexact solves add ``allowed``; also return what they add."""
    operator, spectrum = request.operator, request.operator.spectrum

    def attempt(rtol: float) -> tuple[tuple[Iterate, float], float]:
        result = apply_recurrence(operator, function, loads, rtol, keep)
        inexactness = float(np.max(result.errors / operator.pencil.norm(result.vectors)))
        return (result, inexactness), inexactness and inexactness / allowed

    stages = len(function.constants) + abs(function.power) + 1
    rtol = budget.for_each_solve(allowed, spectrum.upper / spectrum.lower, request.alpha, stages)
    return tighten_and_retry(attempt, rtol, budget.INNER_AIM)


class Recurrence(Strategy):
    """Walks the scheme's own stages. With direct solves it is exactly linear."""

    name = "recurrence"

    def beats_later_ones(self) -> bool:
        """Return ``True``: it is the last."""
        return True

    def apply(self, loads: Array, keep: Keep) -> Applied:
        """Return A^-α M⁻¹b."""
        request, function = self._request, self.approximation.function
        result, inexactness = recurrence_within(request, function, loads, request.allowance, keep)
        sites = result.sites
        if function.shifts.size:
            rounding, before = self._operator.rounding, sites[-1].vectors
            sites = sites + of_fraction(rounding, before, result.vectors, request.alpha)
        accumulated = EPS * (len(function.constants) + math.sqrt(function.solves))
        other_error = inexactness + request.round_off + accumulated
        outcome = Outcome(result.vectors, self.approximation.error, other_error)
        return Applied(outcome, sites, request.round_off)
