"""The Krylov strategy for a power: a space for its fraction, and solves for its whole part."""

import math
from dataclasses import replace

import numpy as np

from dolfinx_fracpow.core.accuracy import budget
from dolfinx_fracpow.core.accuracy.outcome import Outcome
from dolfinx_fracpow.core.accuracy.power_round_off import power_round_off
from dolfinx_fracpow.core.accuracy.retry import tighten_and_retry
from dolfinx_fracpow.core.linalg.parallel import EPS, Array
from dolfinx_fracpow.core.rational.function import RationalFunction
from dolfinx_fracpow.core.shifted.systems import Keep
from dolfinx_fracpow.core.strategies.recurrence import (
    Recurrence,
    apply_recurrence,
    recurrence_within,
)
from dolfinx_fracpow.core.strategies.strategy import Applied, Strategy

from .iteration import MAX_DIMENSION, apply_krylov
from .planning import plan_poles

# With the most poles, a space needs about _STEPS · ln(1/rtol) · κ^_GROWTH vectors, by the rate in
# ``planning``. "auto" asks for half of its limit to be spare.
_STEPS, _GROWTH = 0.45, 0.1
# The λ at which a usual load's result has its weight after some solves, over λ_min.
_USUAL_EIGENVALUE = 1.4


class Krylov(Strategy):
    """Projects only the fraction of the power, so that the whole part amplifies its error least."""

    name = "krylov"

    def beats_later_ones(self) -> bool:
        """Return whether a space keeps enough digits, and is cheaper than the recurrence."""
        request, operator, spectrum = self._request, self._operator, self._operator.spectrum
        kappa = spectrum.upper / spectrum.lowest
        round_off = 2 * EPS * math.sqrt(kappa)
        if request.is_reused or round_off > max(budget.LEAST * request.rtol, spectrum.round_off):
            return False
        if _STEPS * math.log(1 / request.rtol) * kappa**_GROWTH > MAX_DIMENSION / 2:
            return False
        if request.alpha < 0 and request.round_off > max(request.rtol, 10 * round_off):
            # The recurrence multiplies by K and then divides by nearly all of it, which loses εκ.
            return True
        cost, shifts = operator.systems.costs, self.approximation.function.shifts.size
        recurrence = shifts * (cost.factor + cost.back_solve) / operator.settings.shift_groups**0.5
        return plan_poles(operator).cost < recurrence

    @property
    def starts_with_a_product(self) -> bool:
        """Whether α ≤ −1: the space takes the fraction of a power of either sign."""
        return self._request.alpha <= -1

    def apply(self, loads: Array, keep: Keep) -> Applied:
        """Return A^-α M⁻¹b."""
        request, operator, function = self._request, self._operator, self.approximation.function
        whole = math.trunc(request.alpha)
        counted = power_round_off(operator.rounding, max(whole, 0))
        if whole == request.alpha:
            return replace(Recurrence(request).apply(loads, keep), counted=counted)
        fraction = replace(function, power=function.power + whole)
        products = RationalFunction(power=max(-whole, 0))
        block, _, sites = apply_recurrence(operator, products, loads, None, Keep.NO)
        if whole > 0:
            return self._then_solves(fraction, whole, block, keep)
        expected = power_round_off(operator.rounding, -whole)
        rtol = request.rtol
        rtol = max(budget.KRYLOV * rtol - expected, budget.KRYLOV_AFTER_PRODUCTS * rtol)
        results = apply_krylov(
            operator, [fraction], block, rtol, reference=lambda lam: lam ** (whole - request.alpha)
        )
        outcome = Outcome(
            np.array([result.vectors[0] for result in results]),
            np.array([result.scheme_error[0] for result in results]),
            np.array([result.bound[0] + result.round_off[0] for result in results]),
        )
        # The last site is the rounding of the block, which a Krylov space counts by itself.
        return Applied(outcome, sites[:-1], counted)

    def _then_solves(
        self, fraction: RationalFunction, whole: int, block: Array, keep: Keep
    ) -> Applied:
        """Apply the fraction in a space, and then solve with A ``whole`` times."""
        request, operator, spectrum = self._request, self._operator, self._operator.spectrum
        pencil, allowance = operator.pencil, request.allowance
        solves, counted = RationalFunction(power=-whole), power_round_off(operator.rounding, whole)

        def attempt(rtol: float) -> tuple[Applied, float]:
            results = apply_krylov(operator, [fraction], block, rtol, later_solves=whole)
            middle = np.array([result.vectors[0] for result in results])
            solved, inexactness = recurrence_within(
                request, solves, pencil.M @ middle, budget.SOLVES_AFTER_KRYLOV * allowance, keep
            )
            # The space's error may lie at the low end, where the solves amplify it most.
            errors = pencil.norm(middle) * [result.bound[0] for result in results]
            bound = float(np.max(spectrum.lower**-whole * errors / pencil.norm(solved.vectors)))
            round_off = np.array([result.round_off[0] for result in results]) + counted
            other_error = bound + inexactness + round_off
            outcome = Outcome(solved.vectors, self.approximation.error, other_error)
            sites = [site.after(whole - request.alpha) for site in solved.sites]
            error_ratio = bound / (budget.KRYLOV_BEFORE_SOLVES * allowance)
            return Applied(outcome, sites, counted), error_ratio

        gain = (_USUAL_EIGENVALUE * spectrum.lowest / spectrum.lower) ** whole
        aim = budget.KRYLOV_AIM / budget.KRYLOV_BEFORE_SOLVES
        return tighten_and_retry(attempt, budget.KRYLOV_AIM * allowance / gain, aim)
