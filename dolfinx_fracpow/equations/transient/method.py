"""What the stepping loop asks of a method for one kind of time derivative."""

import math
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from dolfinx_fracpow.core.rational.function import Reals

from .system import Secant, State

# The secant of N is taken in one direction only, and may be below its steepest slope.
_SLOPE_MARGIN = 1.5
# Of the rate at which N damps one direction, the growth that it may cause in another. For u − u³
# between −1 and 1 the ratio is ½.
_AGAINST = 0.4


@dataclass(frozen=True)
class Step:
    """A step that has been tried.

    Attributes:
        end: The state at its end.
        errors: The estimated error of each part, in the mass norm.
        is_stable: Whether the step is short enough for the method's treatment of N.
        is_stiff: Whether it is near that limit.
        most_growth: The most by which the next step may be longer, whatever the error is.
        carry: What the method needs in order to go on from the end.
    """

    end: State
    errors: Reals
    is_stable: bool = True
    is_stiff: bool = False
    most_growth: float = math.inf
    carry: Any = None


@dataclass(frozen=True)
class Accuracy:
    """What an attempt aims at. Both arrays hold 0 for a part that is yet to have a size.

    Attributes:
        scales: The sizes to which the tolerance is expected to be relative.
        allowed: The error of each sum of functions of A, and of each mass solve.
        horizon: The time over which errors can add up: the whole run, to the end of this call.
    """

    scales: Reals
    allowed: Reals
    horizon: float


class Method(Protocol):
    """Steps one ``System``. Its error estimate, times its persistence, is of the order h³.

    Attributes:
        is_exact: Whether a step of any length is exact.
        garbage: The relative error above which an unstable step of the user's choice fails.
    """

    is_exact: bool
    garbage: float

    def step(self, start: State, end: float, accuracy: Accuracy) -> Step:
        """Try a step to the time ``end``. Raises ``NotFiniteError`` if a stage overflows."""

    def accept(self, step: Step) -> None:
        """Go on from the end of a step."""

    def persistence(self, h: float, left: float) -> float:
        """Return the part of a step's error that remains a time ``left`` after its start."""


def undamped(damping: Reals, rates: Reals, mobilities: Reals, secant: Secant) -> Reals:
    """Return the factor by which L damps an error, raised to about 1 where N may cancel L.

    Where ∂N/∂z is close to L, a mode hardly decays however large hL is, and a small defect adds up
    over the whole step. The transition is smooth, since the result is applied as a function of A.

    Args:
        damping: The factor for each mode if N did not depend on z.
        rates: The eigenvalues of L.
        mobilities: Those of S.
        secant: That of N in this step.
    """
    growth = mobilities * secant.slope * (_AGAINST + (1 - _AGAINST) * secant.alignment)
    ratios = np.minimum(rates / np.maximum(_SLOPE_MARGIN * growth, 1e-300), 30)
    return np.asarray(damping + (1 - damping) * np.exp(-(ratios**2)))
