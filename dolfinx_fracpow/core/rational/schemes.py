"""The schemes that a user chooses from."""

from dataclasses import dataclass

import numpy as np

from dolfinx_fracpow.core import validation
from dolfinx_fracpow.errors import ArgumentError

MAX_ORDER = 64
MAX_LEVELS = 200
MAX_STEPS = 1_000_000
MAX_POLES = 100


def _store_plain_numbers(scheme: "Scheme") -> None:
    """Replace NumPy scalars by Python's, so that the ``repr`` can be pasted into a program."""
    for name, value in vars(scheme).items():
        if isinstance(value, np.generic):
            object.__setattr__(scheme, name, value.item())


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

    U(t) = (δ + t (A − δ))^-α f goes from δ^-α f at t = 0 to the solution at t = 1. Each step in t
    applies a Padé approximant of (1 + x)^-α, in m shifted solves. The error falls like N^-2m, and
    L need only grow like log(λ_max/δ). This is the default scheme.

    What is ``None`` is chosen to meet ``rtol`` with the fewest solves; what is given is obeyed.

    Args:
        m: The order of the diagonal Padé approximant, and the solves in a step.
        N: The equal steps in each interval.
        L: One less than the number of intervals.
        delta: The shift δ, in (0, λ_min].
        ratio: The length of an interval over that of the one before. With ``N`` or ``L`` and no
            ``ratio``, the mesh is the paper's: 0, 2^-L, ..., 1/2, 1.

    Raises:
        ArgumentError: If a parameter is out of range.

    Example:
        The paper's iterate for m = 2, with 4 steps in each of 15 intervals::

            FractionalSolver(a, 0.5, bcs=bcs, scheme=GRM(m=2, N=4, L=14))
    """

    m: int | None = None
    N: int | None = None
    L: int | None = None
    delta: float | None = None
    ratio: float | None = None

    def __post_init__(self) -> None:
        _store_plain_numbers(self)
        _check_pade("GRM", self.m, self.N, self.delta)
        if self.ratio is not None and validation.real("GRM's ratio", self.ratio, 1, 1e30) == 1:
            raise ArgumentError("GRM's ratio is 1; pass a larger one, or use UM for equal steps.")
        if self.L is not None:
            validation.whole("GRM's L", self.L, 0, MAX_LEVELS if self.ratio is None else MAX_STEPS)
            validation.whole("GRM's (L + 1) N", (self.L + 1) * (self.N or 1), 1, MAX_STEPS)


@dataclass(frozen=True)
class UM:
    """Padé steps on a uniform time mesh.

    The steps are those of ``GRM``, with the length 1/N. The N that a tolerance needs grows like
    λ_max/λ_min, so this scheme is mainly for comparisons.

    Args:
        m: The order of the diagonal Padé approximant, and the solves in a step.
        N: The number of steps; ``None`` chooses it from ``rtol``.
        delta: The shift δ, in (0, λ_min]; ``None`` puts it just under λ_min.

    Raises:
        ArgumentError: If a parameter is out of range.

    Example:
        Sixty steps, whatever their error; ``info.error_estimate`` reports it::

            FractionalSolver(a, 0.5, bcs=bcs, scheme=UM(m=2, N=60))
    """

    m: int | None = 2
    N: int | None = None
    delta: float | None = None

    def __post_init__(self) -> None:
        _store_plain_numbers(self)
        _check_pade("UM", self.m, self.N, self.delta)


@dataclass(frozen=True)
class Minimax:
    """One sum of shifted solves, with close to the least relative error for their number.

    It replaces λ^-α by c + Σ w_i/(λ + σ_i), with positive weights and shifts. A tolerance takes
    about ln(4/rtol) ln(16 λ_max/λ_min)/(2π²) shifts.

    Args:
        poles: The number of shifts; ``None`` takes the fewest that meet ``rtol``.

    Raises:
        ArgumentError: If ``poles`` is not an integer from 1 to 100.

    Example:
        Factor each shift once, and use the factors for many loads::

            FractionalSolver(a, 0.5, bcs=bcs, scheme=Minimax(), strategy="recurrence")
    """

    poles: int | None = None

    def __post_init__(self) -> None:
        _store_plain_numbers(self)
        if self.poles is not None:
            validation.whole("Minimax's poles", self.poles, 1, MAX_POLES)


Scheme = GRM | UM | Minimax
