"""The rational function that every scheme yields, and its error on an interval."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

Reals = NDArray[np.float64]
ScalarFunction = Callable[[Reals], Reals]

# Covers a peak of the error that falls between two points of a grid.
GRID_SAFETY = 1.01
# Limits the memory of an evaluation, since UM may have a million stages.
_TERMS_AT_ONCE = 1 << 20


@dataclass(frozen=True, eq=False)
class RationalFunction:
    """r(λ) = scale · λ^power · Π_s (constants[s] + Σ_i weights[s, i] / (λ + shifts[s, i]))."""

    scale: float = 1.0
    power: int = 0
    constants: Reals = field(default_factory=lambda: np.empty(0))
    weights: Reals = field(default_factory=lambda: np.empty((0, 0)))
    shifts: Reals = field(default_factory=lambda: np.empty((0, 0)))

    @classmethod
    def single_stage(cls, constant: float, weights: Reals, shifts: Reals) -> "RationalFunction":
        """Return constant + Σ weights[i] / (λ + shifts[i])."""
        return cls(1.0, 0, np.array([constant]), weights[None, :], shifts[None, :])

    @property
    def solves(self) -> int:
        """The shifted solves that one application takes."""
        return self.shifts.size + max(-self.power, 0)

    def stages(self) -> Iterator[tuple[float, Reals, Reals]]:
        """Yield the constant, weights and shifts of each stage."""
        return zip(self.constants, self.weights, self.shifts, strict=True)

    def __call__(self, lam: Reals) -> Reals:
        """Evaluate at each entry of a one-dimensional array."""
        value = self.scale * lam ** float(self.power)
        count = max(1, _TERMS_AT_ONCE // max(1, lam.size * self.shifts.shape[1]))
        for start in range(0, len(self.constants), count):
            chunk = slice(start, start + count)
            terms = self.weights[chunk, :, None] / (lam + self.shifts[chunk, :, None])
            value = value * np.prod(self.constants[chunk, None] + terms.sum(axis=1), axis=0)
        return value


def log_grid(lower: float, upper: float, points: int) -> Reals:
    """Return Chebyshev points in ln λ, which crowd the ends as the error's extrema do."""
    fractions = (1 - np.cos(np.linspace(0, np.pi, points))) / 2
    return np.clip(lower * np.exp(fractions * math.log(upper / lower)), lower, upper)


def relative_error(
    function: RationalFunction, target: ScalarFunction, lower: float, upper: float
) -> float:
    """Return the largest |function/target − 1| on [lower, upper]."""
    # One fitted stage oscillates; a product of Padé steps has a monotone error.
    points = 201 + (60 * function.shifts.size if len(function.constants) == 1 else 0)
    grid = log_grid(lower, upper, points)
    return GRID_SAFETY * float(np.max(np.abs(function(grid) / target(grid) - 1)))
