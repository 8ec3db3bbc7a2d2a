"""A^-α for an accretive operator, by the recurrence or in a least-residual Krylov space."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from dolfinx_fracpow.core.accuracy import budget
from dolfinx_fracpow.core.accuracy.power_round_off import of_fraction, power_round_off
from dolfinx_fracpow.core.linalg.parallel import EPS, Array
from dolfinx_fracpow.core.rational.approximation import Approximation
from dolfinx_fracpow.core.rational.field_of_values import approximate_on, as_one_stage
from dolfinx_fracpow.core.rational.function import RationalFunction
from dolfinx_fracpow.core.shifted.systems import Keep
from dolfinx_fracpow.core.strategies.power import Power
from dolfinx_fracpow.core.strategies.recurrence import Recurrence, recurrence_within
from dolfinx_fracpow.core.strategies.strategy import Applied, Request, Strategy

from . import budget as accretive_budget
from .least_residual import MAX_STEPS, apply_stage
from .operator import AccretiveOperator

# "auto" takes a Krylov space only if it is predicted to need less than this part of its limit.
_SAFE_STEPS = 0.4 * MAX_STEPS


class _OnTheField(Request):
    """A request whose scheme has its error bounded on the field of values."""

    operator: AccretiveOperator

    def approximate(self, allowed: float) -> Approximation:
        allowed = accretive_budget.for_scheme(allowed, self.round_off)
        return approximate_on(self.operator.field, self.scheme, self.alpha, allowed)


class LeastResidual(Strategy):
    """Applies the whole part of the power first, so that nothing amplifies the space's error."""

    name = "krylov"
    _operator: AccretiveOperator

    @cached_property
    def _stage(self) -> tuple[RationalFunction, float]:
        """The scheme's fraction of the power as c + Σ w_i/(z + s_i), and the error of that form."""
        return as_one_stage(self._operator.field, self.approximation.function)

    @property
    def _spread(self) -> float:
        """κ^(α mod 1): how much more the fraction can amplify an error than it does the load."""
        field = self._operator.field
        return float((field.reach / field.lower) ** (self._request.alpha % 1))

    def beats_later_ones(self) -> bool:
        """Return whether a space keeps enough digits, and is cheaper than the recurrence."""
        request, operator, function = self._request, self._operator, self.approximation.function
        # Products leave a rough vector, and the space resolves it only to ε of its norm.
        negligible = max(budget.NEGLIGIBLE * request.rtol, request.round_off)
        if function.power > 0 and EPS * self._spread > negligible:
            return False
        recurrence = function.shifts.size / math.sqrt(operator.settings.shift_groups)
        return operator.plan.cost < recurrence and operator.plan.steps < _SAFE_STEPS

    def apply(self, loads: Array, keep: Keep) -> Applied:
        """Return A^-α M⁻¹b."""
        request, operator, function = self._request, self._operator, self.approximation.function
        counted = power_round_off(operator.rounding, max(math.trunc(request.alpha), 0))
        if not function.shifts.size:
            return replace(Recurrence(request).apply(loads, keep), counted=counted)
        for_solves = accretive_budget.SOLVES_BEFORE_KRYLOV if function.power < 0 else 0.0
        (block, _, sites), inexactness = recurrence_within(
            request,
            RationalFunction(function.scale, function.power),
            loads,
            for_solves * request.allowance / self._spread,
            keep,
        )
        stage, misfit = self._stage
        outcome = apply_stage(operator, stage, block, (1 - for_solves) * request.allowance)
        before = block / function.scale
        sites += of_fraction(operator.rounding, before, outcome.vectors, request.alpha)
        other_error = outcome.other_error + misfit + request.round_off
        if inexactness:
            gain = stage(np.array([operator.field.lower]))[0]
            norms = operator.pencil.norm(block) / operator.pencil.norm(outcome.vectors)
            other_error = other_error + inexactness * gain * norms
        outcome = replace(outcome, scheme_error=self.approximation.error, other_error=other_error)
        return Applied(outcome, sites, counted)


class KatoPower(Power):
    """Applies Kato's A^-α. Multigrid on all shifts needs symmetry, so it is not on the list."""

    strategies = (LeastResidual, Recurrence)
    request_type = _OnTheField
