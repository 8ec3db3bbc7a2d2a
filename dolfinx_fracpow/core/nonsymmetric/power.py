"""A^-α for an accretive operator, by the recurrence or in a least-residual Krylov space."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from dolfinx_fracpow.core.accuracy import budget
from dolfinx_fracpow.core.accuracy.load_parts import normalise, outside_null_space
from dolfinx_fracpow.core.accuracy.outcome import Outcome
from dolfinx_fracpow.core.accuracy.power_round_off import (
    RoundingSite,
    of_fraction,
    power_round_off,
    with_round_off,
)
from dolfinx_fracpow.core.accuracy.retry import tighten_and_retry
from dolfinx_fracpow.core.linalg.parallel import EPS, Array
from dolfinx_fracpow.core.rational.approximation import Approximation
from dolfinx_fracpow.core.rational.field_of_values import approximate_on, as_one_stage
from dolfinx_fracpow.core.rational.function import RationalFunction
from dolfinx_fracpow.core.rational.schemes import Scheme
from dolfinx_fracpow.core.shifted.systems import Keep
from dolfinx_fracpow.core.strategies.recurrence import apply_recurrence
from dolfinx_fracpow.errors import ArgumentError

from . import budget as accretive_budget
from .least_residual import MAX_STEPS, apply_stage
from .operator import AccretiveOperator

# Block back-solves gain little beyond this many loads, and each load has a Krylov basis of its own.
_BLOCK = 8
# "auto" takes a Krylov space only if it is predicted to need less than this part of its limit.
_SAFE_STEPS = 0.4 * MAX_STEPS

_Sites = list[RoundingSite]


class KatoPower:
    """Applies A^-α for one real α, with a scheme whose error is bounded on the field of values.

    Args:
        operator: A.
        alpha: The exponent.
        scheme: The scheme, whose open parameters are chosen here.
        strategy: ``"recurrence"``, ``"krylov"``, or ``"auto"`` for the cheaper.
        is_reused: Whether more loads are sure to follow, so that factors are worth keeping.

    Attributes:
        scheme: The scheme with all its parameters.
        strategy: The one that is used.
    """

    def __init__(
        self,
        operator: AccretiveOperator,
        alpha: float,
        scheme: Scheme,
        strategy: str,
        is_reused: bool,
    ) -> None:
        if strategy not in ("auto", "recurrence", "krylov"):
            raise ArgumentError(
                f"strategy={strategy!r} needs a symmetric form; use 'auto', 'krylov' or "
                "'recurrence'."
            )
        self._operator, self._alpha, self._rtol = operator, alpha, operator.settings.rtol
        # Asked for by name, the recurrence holds one factor until it sees a second solve coming.
        is_reused = is_reused or operator.settings.factor_memory is not None
        self._keep = Keep.NO if strategy == "recurrence" and not is_reused else Keep.IF_IT_FITS
        # A negative α is products followed by solves. Only the solves are sure to feel round-off.
        self._round_off = power_round_off(operator.rounding, alpha if alpha > 0 else alpha % 1)
        expected = max(self._round_off, power_round_off(operator.rounding, abs(alpha)))
        try:
            self._approximation = self._approximate(scheme, expected)
        except ArgumentError:
            # Room for round-off is no reason to refuse: without it there is at worst a warning.
            self._approximation = self._approximate(scheme, 0.0)
        self._allowance = budget.for_inner_solves(self._rtol, self._approximation.error + expected)
        if strategy == "auto":
            strategy = "krylov" if self._krylov_is_better() else "recurrence"
        self.scheme, self.strategy = self._approximation.scheme, strategy

    def _approximate(self, scheme: Scheme, set_aside: float) -> Approximation:
        usual = budget.for_scheme(self._rtol, set_aside)
        allowed = accretive_budget.for_scheme(usual, self._round_off)
        return approximate_on(self._operator.field, scheme, self._alpha, allowed)

    @cached_property
    def _stage(self) -> tuple[RationalFunction, float]:
        """The scheme's fraction of the power as c + Σ w_i/(z + s_i), and the error of that form."""
        return as_one_stage(self._operator.field, self._approximation.function)

    @property
    def _spread(self) -> float:
        """κ^(α mod 1): how much more the fraction can amplify an error than it does the load."""
        field = self._operator.field
        return float((field.reach / field.lower) ** (self._alpha - math.floor(self._alpha)))

    def _krylov_is_better(self) -> bool:
        operator, function = self._operator, self._approximation.function
        # Products leave a rough vector, and the space resolves it only to ε of its norm.
        negligible = max(budget.NEGLIGIBLE * self._rtol, self._round_off)
        if function.power > 0 and EPS * self._spread > negligible:
            return False
        recurrence = function.shifts.size / math.sqrt(operator.settings.shift_groups)
        return operator.plan.cost < recurrence and operator.plan.steps < _SAFE_STEPS

    def apply(self, loads: Array) -> Outcome:
        """Return A^-α M⁻¹ b for each row b of a block, with the errors."""
        pencil = self._operator.pencil
        loads, scales = normalise(pencil, loads)
        projected, remains = outside_null_space(pencil, loads)
        vectors, errors = np.zeros_like(loads), np.zeros(len(loads))
        wanted = np.flatnonzero(remains)
        if len(wanted) > _BLOCK:
            self._keep = Keep.IF_IT_FITS
        for start in range(0, len(wanted), _BLOCK):
            rows = wanted[start : start + _BLOCK]
            outcome = self._apply_to_block(loads[rows], projected[rows])
            vectors[rows], errors[rows] = outcome.vectors * scales[rows, None], outcome.other_error
        self._keep = Keep.IF_IT_FITS
        return Outcome(vectors, remains * self._approximation.error, errors)

    def _apply_to_block(self, loads: Array, projected: Array) -> Outcome:
        operator, function = self._operator, self._approximation.function
        is_krylov = self.strategy == "krylov" and function.shifts.size
        run = self._by_krylov if is_krylov else self._by_recurrence
        # A product with K removes the null space by itself, and keeps a local f local.
        if function.power > 0 or not len(operator.pencil.null_vectors):
            outcome, sites = run(loads)
        else:
            outcome, sites = run(projected)
            sites.append(RoundingSite("M", operator.pencil.null_part(loads)))
        counted = self._round_off
        if self.strategy == "krylov":
            counted = power_round_off(operator.rounding, max(math.trunc(self._alpha), 0))
        return with_round_off(operator.rounding, outcome, sites, self._alpha, self._rtol, counted)

    def _by_recurrence(self, loads: Array) -> tuple[Outcome, _Sites]:
        function, error = self._approximation.function, self._approximation.error
        vectors, inexactness, sites = self._recurrence_within(function, loads, self._allowance)
        if function.shifts.size:
            before = sites[-1].vectors / function.scale
            sites += of_fraction(self._operator.rounding, before, vectors, self._alpha)
        accumulated = EPS * (len(function.constants) + math.sqrt(function.solves))
        return Outcome(vectors, error, inexactness + self._round_off + accumulated), sites

    def _recurrence_within(
        self, function: RationalFunction, loads: Array, allowed: float
    ) -> tuple[Array, float, _Sites]:
        """Return the recurrence's results, the error of its inexact solves, and its roundings."""
        operator, spectrum = self._operator, self._operator.spectrum

        def attempt(rtol: float) -> tuple[tuple[Array, float, _Sites], float]:
            sites: _Sites = []
            vectors, errors = apply_recurrence(operator, function, loads, rtol, self._keep, sites)
            inexactness = float(np.max(errors / operator.pencil.norm(vectors)))
            return (vectors, inexactness, sites), inexactness and inexactness / allowed

        stages = len(function.constants) + abs(function.power) + 1
        rtol = budget.for_each_solve(allowed, spectrum.upper / spectrum.lower, self._alpha, stages)
        return tighten_and_retry(attempt, rtol, budget.INNER_AIM)

    def _by_krylov(self, loads: Array) -> tuple[Outcome, _Sites]:
        """Apply the whole part of the power first, so that nothing amplifies the space's error."""
        operator, function = self._operator, self._approximation.function
        for_solves = accretive_budget.SOLVES_BEFORE_KRYLOV if function.power < 0 else 0.0
        block, inexactness, sites = self._recurrence_within(
            RationalFunction(function.scale, function.power),
            loads,
            for_solves * self._allowance / self._spread,
        )
        stage, misfit = self._stage
        outcome = apply_stage(operator, stage, block, (1 - for_solves) * self._allowance)
        before = block / function.scale
        sites += of_fraction(operator.rounding, before, outcome.vectors, self._alpha)
        other_error = outcome.other_error + misfit + self._round_off
        if inexactness:
            gain = stage(np.array([operator.field.lower]))[0]
            norms = operator.pencil.norm(block) / operator.pencil.norm(outcome.vectors)
            other_error = other_error + inexactness * gain * norms
        scheme_error = self._approximation.error
        return replace(outcome, scheme_error=scheme_error, other_error=other_error), sites
