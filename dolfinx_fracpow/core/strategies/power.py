"""A^-α to a tolerance: the choice of strategy, and all that the strategies have in common."""

from typing import ClassVar

import numpy as np

from dolfinx_fracpow.core.accuracy.load_parts import normalise, outside_null_space
from dolfinx_fracpow.core.accuracy.outcome import Outcome
from dolfinx_fracpow.core.accuracy.power_round_off import RoundingSite, with_round_off
from dolfinx_fracpow.core.linalg.parallel import Array
from dolfinx_fracpow.core.operator import Operator
from dolfinx_fracpow.core.rational.schemes import Scheme
from dolfinx_fracpow.core.shifted.systems import Keep
from dolfinx_fracpow.errors import KrylovLimitError

from .krylov.power import Krylov
from .multishift import Multishift
from .recurrence import Recurrence
from .strategy import Declined, Request, Strategy

# Block back-solves gain little beyond this many loads, and each load has a Krylov basis of its own.
_BLOCK = 8
# Each whole solve multiplies the bounds of the errors before it by 1/lower. So from this exponent
# on, a bound that is this far below λ_min is worth sharpening.
_HIGH_POWER, _LOOSE_BOUND = 2, 1.6


class Power:
    """Applies A^-α for one real α.

    Args:
        operator: A.
        alpha: The exponent.
        scheme: The scheme, whose open parameters are chosen here.
        strategy: The name of one, or ``"auto"``. If it cannot take the case, a later one does.
        is_reused: Whether more loads are sure to follow, so that factors are worth keeping.
        rtol: The relative error allowed.

    Attributes:
        scheme: The scheme with all its parameters.
        strategy: The name of the one that is in use.
    """

    # In the order in which "auto" asks them. The last takes every case.
    strategies: ClassVar[tuple[type[Strategy], ...]] = (Multishift, Krylov, Recurrence)
    request_type: ClassVar[type[Request]] = Request

    def __init__(
        self,
        operator: Operator,
        alpha: float,
        scheme: Scheme,
        strategy: str,
        is_reused: bool,
        rtol: float,
    ) -> None:
        self._operator, self._named = operator, strategy
        names = [kind.name for kind in self.strategies]
        self._untried = list(self.strategies[names.index(strategy) if strategy in names else 0 :])
        self.scheme, self.strategy = scheme, strategy if strategy in names else Recurrence.name
        # Asked for by name, the recurrence holds one factor until it sees a second solve coming.
        keeps = is_reused or operator.settings.factor_memory is not None
        self._keep = Keep.NO if strategy == Recurrence.name and not keeps else Keep.IF_IT_FITS
        if operator.pencil.range_dimension == 0:
            return
        if (
            alpha > _HIGH_POWER
            and operator.spectrum.lowest > _LOOSE_BOUND * operator.spectrum.lower
        ):
            operator.sharpen()
        self._request = self.request_type(operator, alpha, scheme, is_reused, rtol)
        self._take_the_next_strategy()

    def _take_the_next_strategy(self) -> None:
        while True:
            try:
                chosen = self._untried.pop(0)(self._request)
            except Declined:
                continue
            if chosen.name == self._named or chosen.beats_later_ones():
                break
        self._strategy, self.strategy, self.scheme = (
            chosen,
            chosen.name,
            chosen.approximation.scheme,
        )

    def apply(self, loads: Array) -> Outcome:
        """Return A^-α M⁻¹ b for each row b of a block, with the errors."""
        pencil = self._operator.pencil
        loads, scales = normalise(pencil, loads)
        projected, remains = outside_null_space(pencil, loads)
        vectors, (scheme_error, other_error) = np.zeros_like(loads), np.zeros((2, len(loads)))
        wanted = np.flatnonzero(remains)
        keep = Keep.IF_IT_FITS if len(wanted) > _BLOCK else self._keep
        for start in range(0, len(wanted), _BLOCK):
            rows = wanted[start : start + _BLOCK]
            outcome = self._apply_to_block(loads[rows], projected[rows], keep)
            vectors[rows] = outcome.vectors * scales[rows, None]
            scheme_error[rows], other_error[rows] = outcome.scheme_error, outcome.other_error
        self._keep = Keep.IF_IT_FITS
        return Outcome(vectors, scheme_error, other_error)

    def _apply_to_block(self, loads: Array, projected: Array, keep: Keep) -> Outcome:
        operator, request = self._operator, self._request
        # A product with K removes the null space by itself, and keeps a local f local.
        is_projected = (
            len(operator.pencil.null_vectors) and not self._strategy.starts_with_a_product
        )
        try:
            applied = self._strategy.apply(projected if is_projected else loads, keep)
        except (Declined, KrylovLimitError) as error:
            if isinstance(error, KrylovLimitError) and self._named == self.strategy:
                raise
            self._take_the_next_strategy()
            return self._apply_to_block(loads, projected, keep)
        sites = list(applied.sites)
        if is_projected:
            sites.append(RoundingSite("M", operator.pencil.null_part(loads)))
        return with_round_off(
            operator.rounding, applied.outcome, sites, request.alpha, request.rtol, applied.counted
        )
