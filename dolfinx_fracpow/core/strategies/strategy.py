"""What a strategy for A^-α is given, and what it must provide."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

from dolfinx_fracpow.core.accuracy import budget
from dolfinx_fracpow.core.accuracy.outcome import Outcome
from dolfinx_fracpow.core.accuracy.power_round_off import RoundingSite, power_round_off
from dolfinx_fracpow.core.linalg.parallel import Array
from dolfinx_fracpow.core.operator import Operator
from dolfinx_fracpow.core.rational.approximation import Approximation, approximate_power
from dolfinx_fracpow.core.rational.schemes import Scheme
from dolfinx_fracpow.core.shifted.systems import Keep
from dolfinx_fracpow.errors import ArgumentError


class Request:
    """A power that is wanted, and the parts of ``rtol`` that follow from it.

    Attributes:
        operator: A.
        alpha: The exponent of A^-α.
        scheme: The user's scheme, which may leave parameters open.
        is_reused: Whether many loads will follow, so that a set-up counts for little.
        rtol: The error allowed.
        round_off: What the rounding of the eigenvalues is sure to cost.
        set_aside: The part of ``rtol`` that is kept for round-off.
    """

    def __init__(
        self, operator: Operator, alpha: float, scheme: Scheme, is_reused: bool, rtol: float
    ) -> None:
        self.operator, self.alpha, self.scheme, self.is_reused = operator, alpha, scheme, is_reused
        self.rtol = rtol
        # A negative α is products followed by solves. Only the solves are sure to feel round-off.
        self.round_off = power_round_off(operator.rounding, alpha if alpha > 0 else alpha % 1)
        self.set_aside = max(self.round_off, power_round_off(operator.rounding, abs(alpha)))

    def approximate(self, allowed: float) -> Approximation:
        """Return the scheme's function, with open parameters chosen for a relative error."""
        spectrum = self.operator.spectrum
        return approximate_power(self.scheme, self.alpha, spectrum.lower, spectrum.upper, allowed)

    @cached_property
    def approximation(self) -> Approximation:
        """The scheme's function with the fewest shifts that meet ``rtol``."""
        try:
            return self.approximate(budget.for_scheme(self.rtol, self.set_aside))
        except ArgumentError:
            # Room for round-off is no reason to refuse: without it there is at worst a warning.
            return self.approximate(budget.for_scheme(self.rtol))

    @property
    def allowance(self) -> float:
        """The error that inexact solves may add to that of ``approximation``."""
        return budget.for_inner_solves(self.rtol, self.approximation.error + self.set_aside)


@dataclass(frozen=True)
class Applied:
    """A strategy's results, and what ``Power`` needs to complete their round-off.

    Attributes:
        outcome: The results, with their errors so far.
        sites: Where rounding errors entered.
        counted: The round-off that those errors include already.
    """

    outcome: Outcome
    sites: list[RoundingSite]
    counted: float


class Declined(Exception):
    """A strategy cannot take a request, or has failed on a load; the next one takes over."""


class Strategy(ABC):
    """Applies A^-α for one request. The constructor and ``apply`` may raise ``Declined``.

    Attributes:
        name: Its name, as the user gives it and ``info`` reports it.
        approximation: The scheme's function that it applies.
    """

    name: ClassVar[str]

    def __init__(self, request: Request, approximation: Approximation | None = None) -> None:
        self._request, self._operator = request, request.operator
        self.approximation = approximation or request.approximation

    @abstractmethod
    def beats_later_ones(self) -> bool:
        """Return whether ``"auto"`` should prefer this to the strategies after it in the list."""

    @property
    def starts_with_a_product(self) -> bool:
        """Whether it multiplies by K first, which removes the null space from a load."""
        return self.approximation.function.power > 0

    @abstractmethod
    def apply(self, loads: Array, keep: Keep) -> Applied:
        """Return A^-α M⁻¹b for up to eight loads; ``keep`` is for any factors that it makes."""
