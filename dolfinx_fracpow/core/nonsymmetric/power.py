"""A^-α for an operator that is not Hermitian. The recurrence is that of symmetric forms."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from dolfinx_fracpow.core.accuracy import budget
from dolfinx_fracpow.core.accuracy.outcome import Outcome
from dolfinx_fracpow.core.accuracy.power_round_off import of_fraction
from dolfinx_fracpow.core.linalg.parallel import EPS, Array
from dolfinx_fracpow.core.rational.approximation import Approximation
from dolfinx_fracpow.core.rational.field_of_values import approximate_on, as_one_stage
from dolfinx_fracpow.core.rational.function import RationalFunction
from dolfinx_fracpow.core.rational.schemes import Scheme
from dolfinx_fracpow.core.strategies.power import Power

from . import budget as accretive_budget
from .least_residual import MAX_STEPS, apply_stage
from .operator import AccretiveOperator


class KatoPower(Power):
    """Judges the scheme on the field of values, and has a Krylov strategy of its own."""

    _operator: AccretiveOperator

    def _approximate(self, scheme: Scheme, allowed: float) -> Approximation:
        allowed = accretive_budget.for_scheme(allowed, self._round_off)
        return approximate_on(self._operator.field, scheme, self._alpha, allowed)

    @cached_property
    def _stage(self) -> tuple[RationalFunction, float]:
        return as_one_stage(self._operator.field, self._approximation.function)

    @property
    def _spread(self) -> float:
        """How much more the fraction of the power can amplify an error than it does the load."""
        field = self._operator.field
        return float((field.reach / field.lower) ** (self._alpha - math.floor(self._alpha)))

    @property
    def _starts_with_a_product(self) -> bool:
        return self._approximation.function.power > 0

    def _krylov_is_better(self) -> bool:
        operator, function = self._operator, self._approximation.function
        # Products leave a rough vector, and the space resolves it only to ε of its norm.
        negligible = max(budget.NEGLIGIBLE * self._rtol, self._round_off)
        if function.power > 0 and EPS * self._spread > negligible:
            return False
        recurrence = function.shifts.size / math.sqrt(operator.settings.shift_groups)
        return operator.plan.cost < recurrence and operator.plan.steps < 0.4 * MAX_STEPS

    def _by_krylov(self, loads: Array) -> Outcome:
        """Apply the whole part of the power first, so that nothing amplifies the space's error."""
        operator, function = self._operator, self._approximation.function
        if not function.shifts.size:
            return self._by_recurrence(loads)
        share = accretive_budget.SOLVES_BEFORE_KRYLOV if function.power < 0 else 0.0
        block, inexactness = self._recurrence_within(
            RationalFunction(function.scale, function.power),
            loads,
            share * self._allowance / self._spread,
        )
        stage, misfit = self._stage
        outcome = apply_stage(operator, stage, block, (1 - share) * self._allowance)
        before = block / function.scale
        self._sources += of_fraction(operator.rounding, before, outcome.vectors, self._alpha)
        other_error = outcome.other_error + misfit + self._round_off
        if inexactness:
            gain = stage(np.array([operator.field.lower]))[0]
            norms = operator.pencil.norm(block) / operator.pencil.norm(outcome.vectors)
            other_error = other_error + inexactness * gain * norms
        return replace(outcome, scheme_error=self._approximation.error, other_error=other_error)
