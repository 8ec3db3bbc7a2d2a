"""The schemes that a user chooses from."""

from dataclasses import dataclass

from dolfinx_fracpow.core import validation
from dolfinx_fracpow.errors import ArgumentError

MAX_ORDER = 64
MAX_LEVELS = 200
MAX_STEPS = 1_000_000
MAX_POLES = 100


def _check_pade(name: str, m: int | None, N: int | None, delta: float | None) -> None:
    if m is not None:
        validation.whole(f"{name}'s m", m, 1, MAX_ORDER)
    if N is not None:
        validation.whole(f"{name}'s N", N, 1, MAX_STEPS)
    if delta is not None:
        validation.positive(f"{name}'s delta", delta)


@dataclass(frozen=True)
class GRM:
    """Padé steps on a geometrically refined time mesh of (L + 1) N steps.

    What is ``None`` is chosen to meet ``rtol`` with the fewest solves; what is given is obeyed.

    Args:
        m: The order of the diagonal Padé approximant, and the solves in a step.
        N: The equal steps in each interval.
        L: One less than the number of intervals.
        delta: The shift δ, in (0, λ_min].
        ratio: The length of an interval over that of the one before. With ``N`` or ``L`` and no
            ``ratio``, the mesh is the paper's: 0, 2^-L, ..., 1/2, 1.
    """

    m: int | None = None
    N: int | None = None
    L: int | None = None
    delta: float | None = None
    ratio: float | None = None

    def __post_init__(self) -> None:
        _check_pade("GRM", self.m, self.N, self.delta)
        if self.ratio is not None and validation.real("GRM's ratio", self.ratio, 1, 1e30) == 1:
            raise ArgumentError("GRM's ratio is 1; pass a larger one, or use UM for equal steps.")
        if self.L is not None:
            validation.whole("GRM's L", self.L, 0, MAX_LEVELS if self.ratio is None else MAX_STEPS)
            validation.whole("GRM's (L + 1) N", (self.L + 1) * (self.N or 1), 1, MAX_STEPS)


@dataclass(frozen=True)
class UM:
    """Padé steps on a uniform time mesh. The N that a tolerance needs grows like λ_max/λ_min.

    Args:
        m: The order of the diagonal Padé approximant, and the solves in a step.
        N: The number of steps; ``None`` chooses it from ``rtol``.
        delta: The shift δ, in (0, λ_min]; ``None`` puts it just under λ_min.
    """

    m: int | None = 2
    N: int | None = None
    delta: float | None = None

    def __post_init__(self) -> None:
        _check_pade("UM", self.m, self.N, self.delta)


@dataclass(frozen=True)
class Minimax:
    """One sum of shifted solves, with close to the least relative error for their number.

    Args:
        poles: The number of shifts; ``None`` takes the fewest that meet ``rtol``.
    """

    poles: int | None = None

    def __post_init__(self) -> None:
        if self.poles is not None:
            validation.whole("Minimax's poles", self.poles, 1, MAX_POLES)


Scheme = GRM | UM | Minimax
