"""A^-α to a tolerance: the scheme, the choice of strategy, and the error budget."""

import math
from dataclasses import replace

import numpy as np

from dolfinx_fracpow.core.accuracy import budget
from dolfinx_fracpow.core.accuracy.load_parts import normalise, outside_null_space
from dolfinx_fracpow.core.accuracy.outcome import Outcome
from dolfinx_fracpow.core.accuracy.power_round_off import (
    RoundingSite,
    carried,
    of_fraction,
    power_round_off,
)
from dolfinx_fracpow.core.accuracy.rounding import against_exact
from dolfinx_fracpow.core.linalg.norms import TINY
from dolfinx_fracpow.core.linalg.parallel import EPS, Array
from dolfinx_fracpow.core.operator import Operator
from dolfinx_fracpow.core.rational.approximation import Approximation, approximate_power
from dolfinx_fracpow.core.rational.function import RationalFunction, Reals
from dolfinx_fracpow.core.rational.schemes import Scheme
from dolfinx_fracpow.core.shifted.systems import Keep
from dolfinx_fracpow.errors import ArgumentError

from .krylov.iteration import MAX_DIMENSION, apply_krylov
from .krylov.planning import plan_poles
from .krylov.polynomial import apply_polynomial, polynomial_is_better
from .recurrence import apply_recurrence

_ATTEMPTS = 3
# Block back-solves gain little beyond this, and each load has a Krylov basis of its own.
_BLOCK = 8
_LOOSE_BOUND = 1.6


class Power:
    """Applies A^-α for one real α."""

    def __init__(
        self, operator: Operator, alpha: float, scheme: Scheme, strategy: str, is_reused: bool
    ) -> None:
        self._operator, self._alpha = operator, alpha
        self._rtol = operator.settings.rtol
        self._sources: list[RoundingSite] = []
        self.scheme, self.strategy = scheme, "recurrence" if strategy == "auto" else strategy
        # Asked for by name, the recurrence holds one factor until it sees a second solve coming.
        is_reused = is_reused or operator.settings.factor_memory is not None
        streams = strategy == "recurrence" and not is_reused
        self._keep = Keep.NO if streams else Keep.IF_IT_FITS
        if operator.pencil.range_dimension == 0:
            return
        if alpha > 2 and operator.spectrum.lowest > _LOOSE_BOUND * operator.spectrum.lower:
            # Each whole solve multiplies the bounds of the errors before it by 1/lower.
            operator.sharpen()
        # A negative α is products followed by solves. Only the solves are sure to feel the drift.
        self._round_off = power_round_off(operator.rounding, alpha if alpha > 0 else alpha % 1)
        expected = max(self._round_off, power_round_off(operator.rounding, abs(alpha)))
        allowed = budget.for_scheme(self._rtol, expected)
        try:
            self._approximation = self._approximate(scheme, allowed)
        except ArgumentError:
            # Room for round-off is no reason to refuse: without it there is at worst a warning.
            self._approximation = self._approximate(scheme, budget.for_scheme(self._rtol))
        self.scheme = self._approximation.scheme
        spent = self._approximation.error + expected
        self._allowance = budget.for_inner_solves(self._rtol, spent)
        if strategy == "auto" and self._krylov_is_better():
            self.strategy = "krylov"

    def _approximate(self, scheme: Scheme, allowed: float) -> Approximation:
        spectrum = self._operator.spectrum
        return approximate_power(scheme, self._alpha, spectrum.lower, spectrum.upper, allowed)

    def _krylov_is_better(self) -> bool:
        operator, spectrum = self._operator, self._operator.spectrum
        kappa = spectrum.upper / spectrum.lowest
        round_off = 2 * EPS * math.sqrt(kappa)
        if round_off > max(budget.LEAST * self._rtol, spectrum.round_off):
            return False
        if 0.45 * math.log(1 / self._rtol) * kappa**0.1 > 0.5 * MAX_DIMENSION:
            return False
        if self._alpha < 0 and self._round_off > max(self._rtol, 10 * round_off):
            # The recurrence multiplies by K and then divides by nearly all of it, which loses εκ.
            return True
        cost, shifts = operator.systems.costs, self._approximation.function.shifts.size
        recurrence = shifts * (cost.factor + cost.back_solve) / operator.settings.shift_groups**0.5
        return plan_poles(operator).cost < recurrence

    def apply(self, loads: Array) -> Outcome:
        """Return A^-α M⁻¹ b for each row b of a block."""
        pencil = self._operator.pencil
        loads, scales = normalise(pencil, loads)
        projected, remains = outside_null_space(pencil, loads)
        vectors, (scheme_error, other_error) = np.zeros_like(loads), np.zeros((2, len(loads)))
        wanted = np.flatnonzero(remains)
        if len(wanted) > _BLOCK:
            self._keep = Keep.IF_IT_FITS
        run = self._by_krylov if self.strategy == "krylov" else self._by_recurrence
        for start in range(0, len(wanted), _BLOCK):
            rows = wanted[start : start + _BLOCK]
            self._sources = []
            # A product with K removes the null space by itself, and keeps a local f local.
            if self._starts_with_a_product or not len(pencil.null_vectors):
                outcome = run(loads[rows])
            else:
                outcome = run(projected[rows])
                self._sources.append(RoundingSite("M", pencil.null_part(loads[rows])))
            vectors[rows] = outcome.vectors * scales[rows, None]
            scheme_error[rows], other_error[rows] = (
                outcome.scheme_error,
                self._with_round_off(outcome),
            )
        self._keep, self._sources = Keep.IF_IT_FITS, []
        return Outcome(vectors, scheme_error, other_error)

    @property
    def _starts_with_a_product(self) -> bool:
        if self.strategy == "krylov":
            return self._alpha <= -1
        return self._approximation.function.power > 0

    def _with_round_off(self, outcome: Outcome) -> Reals:
        """Return the error apart from the scheme's, with what the sources add to the drift."""
        rounding, counted = self._operator.rounding, self._round_off
        if self.strategy == "krylov":
            counted = power_round_off(rounding, max(math.trunc(self._alpha), 0))
        norms = np.maximum(rounding.pencil.norm(outcome.vectors), TINY)
        spent = outcome.scheme_error + outcome.other_error - counted + np.zeros_like(norms)
        affordable = budget.for_round_off(self._rtol, spent, counted)
        noise = carried(rounding, self._sources, self._alpha, affordable * norms)
        noise = np.minimum(noise, norms) / norms
        return against_exact(outcome.other_error + np.maximum(noise - counted, 0))

    def _by_recurrence(self, loads: Array) -> Outcome:
        function, error = self._approximation.function, self._approximation.error
        vectors, inexactness = self._recurrence_within(function, loads, self._allowance)
        if function.shifts.size:
            before = self._sources[-1].vectors / function.scale
            self._sources += of_fraction(self._operator.rounding, before, vectors, self._alpha)
        accumulated = EPS * (len(function.constants) + math.sqrt(function.solves))
        return Outcome(vectors, error, inexactness + self._round_off + accumulated)

    def _recurrence_within(
        self, function: RationalFunction, loads: Array, allowed: float, applied: float = 0.0
    ) -> tuple[Array, float]:
        """Run the recurrence with inner solves tight enough to add no more than ``allowed``.

        Its sources of round-off are noted, for loads that have been through A^applied.
        """
        operator, spectrum = self._operator, self._operator.spectrum
        # A residual may lie at the low end, where the solves amplify most, and the load higher up.
        amplification = (spectrum.upper / spectrum.lower) ** (0.3 * min(abs(self._alpha), 2))
        stages = len(function.constants) + abs(function.power) + 1
        rtol = budget.INNER_AIM * allowed / (amplification * stages)
        previous = math.inf
        for _ in range(_ATTEMPTS):
            sources: list[RoundingSite] = []
            vectors, errors = apply_recurrence(
                operator, function, loads, max(rtol, EPS), self._keep, sources
            )
            inexactness = float(np.max(errors / operator.pencil.norm(vectors)))
            if inexactness <= allowed or inexactness > 0.5 * previous or rtol <= EPS:
                break
            rtol, previous = rtol * budget.INNER_AIM * allowed / inexactness, inexactness
        self._sources = [source.after(applied) for source in sources]
        return vectors, inexactness

    def _by_krylov(self, loads: Array) -> Outcome:
        """Project only the fraction of the power, so that ``apply`` amplifies its error least."""
        operator, whole = self._operator, math.trunc(self._alpha)
        if whole == self._alpha:
            return self._by_recurrence(loads)
        function = self._approximation.function
        fraction = replace(function, power=function.power + whole)
        products = RationalFunction(power=max(-whole, 0))
        block = apply_recurrence(operator, products, loads, None, Keep.NO, self._sources)[0]
        # The last is the rounding of the block, which a Krylov space counts by itself.
        self._sources.pop()
        if whole > 0:
            return self._krylov_then_solves(fraction, whole, block)
        expected = power_round_off(operator.rounding, -whole)
        rtol = max(budget.KRYLOV * self._rtol - expected, budget.KRYLOV_AFTER_PRODUCTS * self._rtol)
        if whole == 0 and polynomial_is_better(operator):
            each = [apply_polynomial(operator, fraction, self._alpha, x, rtol) for x in block]
            if None not in each:
                return Outcome.stacked(list(filter(None, each)))
        results = apply_krylov(
            operator, [fraction], block, rtol, reference=lambda lam: lam ** (whole - self._alpha)
        )
        return Outcome(
            np.array([result.vectors[0] for result in results]),
            np.array([result.scheme_error[0] for result in results]),
            np.array([result.bound[0] + result.round_off[0] for result in results]),
        )

    def _krylov_then_solves(self, fraction: RationalFunction, whole: int, block: Array) -> Outcome:
        operator, pencil = self._operator, self._operator.pencil
        solves, gain = RationalFunction(power=-whole), operator.spectrum.lower**-whole
        rtol = (
            budget.KRYLOV_AIM
            * self._allowance
            / (1.4 * operator.spectrum.lowest / operator.spectrum.lower) ** whole
        )
        for _ in range(_ATTEMPTS):
            results = apply_krylov(operator, [fraction], block, rtol, later_solves=whole)
            middle = np.array([result.vectors[0] for result in results])
            vectors, inexactness = self._recurrence_within(
                solves,
                pencil.M @ middle,
                budget.SOLVES_AFTER_KRYLOV * self._allowance,
                whole - self._alpha,
            )
            # The Krylov error may lie at the low end, where the solves amplify it most.
            errors = gain * pencil.norm(middle) * [result.bound[0] for result in results]
            bound = float(np.max(errors / pencil.norm(vectors)))
            if bound <= budget.KRYLOV_BEFORE_SOLVES * self._allowance or rtol <= EPS:
                break
            rtol *= budget.KRYLOV_AIM * self._allowance / bound
        round_off = np.array([result.round_off[0] for result in results])
        round_off += power_round_off(operator.rounding, whole)
        return Outcome(vectors, self._approximation.error, bound + inexactness + round_off)
