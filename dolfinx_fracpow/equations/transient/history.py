"""The memory of a Caputo derivative, in a number of vectors that grows like ln(time/step).

∂_t^β y = G is y(t) = y_0 + ∫₀ᵗ k(t − τ) G(τ) dτ, with the kernel

    k(t) = t^(β−1)/Γ(β) = (sin πβ/π) ∫₀^∞ s^(−β) e^(−st) ds.

The trapezoid rule in ln s, on the lattice s_j = e^(jΔ), gives k(t) = Σ w_j e^(−s_j t) with a
relative error of about exp(−π²/Δ) at every t. So the past enters only by the modes
Y_j(t) = ∫₀ᵗ e^(−s_j (t − τ)) G(τ) dτ, which advance exactly over a step where G is a polynomial.

Only a window of the lattice is stored, and it follows the run:

- Faster modes have forgotten the past by the first node of a step. If a shorter step needs them,
  they follow from G on the last step alone.
- Slower modes have s·t ≪ 1, so Y is nearly linear in s. One mode at their mean s stands for them
  all, and new modes are interpolated as t grows.
"""

import math

import numpy as np

from dolfinx_fracpow.core.linalg.parallel import Array
from dolfinx_fracpow.core.rational.function import Reals

from .phi import phi_functions

# Of rtol, the relative error of the kernel: a decaying solution is what cancellation leaves of y_0.
_KERNEL_SHARE = 0.003
# The most s·t of a mode that is not stored. Its error is about the square of that.
_SLOWEST = 1e-3


def _gains(rates: Reals, h: float) -> Reals:
    """Return ∫₀ʰ e^(−s (h − τ)) (τ/h)^k dτ, with a row for each rate s and k = 0, 1, 2."""
    _, first, second, third = phi_functions(-h * rates)
    return h * np.column_stack([first, second, 2 * third])


class History:
    """The initial value and the modes. No method communicates.

    Args:
        beta: The order of the derivative, between 0 and 1.
        rtol: The tolerance of the evolution.
        initial: y_0.

    Attributes:
        elapsed: The time since the start.
        last_step: The length of the last step, and G on it in powers of the step's fraction c.
    """

    def __init__(self, beta: float, rtol: float, initial: Array) -> None:
        self.beta, self._initial = beta, initial
        self._digits = -math.log(_KERNEL_SHARE * rtol)
        self._spacing = math.pi**2 / self._digits
        self._slowest = min(_SLOWEST, math.sqrt(_KERNEL_SHARE * rtol))
        self.elapsed = 0.0
        self.last_step: tuple[float, Array] | None = None
        # Row 0 is the mode for all j < lowest; row i is that for j = lowest + i − 1.
        self._lowest, self._modes = 0, np.zeros((0, len(initial)), initial.dtype)

    @property
    def size(self) -> int:
        """The number of modes that are stored."""
        return len(self._modes)

    def _rule(self, lowest: int, count: int) -> tuple[Reals, Reals]:
        """Return the rates s and the weights w of ``count`` modes."""
        beta, spacing = self.beta, self._spacing
        rates = np.exp(spacing * np.arange(lowest - 1, lowest + count - 1))
        sine = math.sin(math.pi * min(beta, 1 - beta))
        weights = spacing * sine / math.pi * rates ** (1 - beta)
        # Σ w_j and Σ w_j s_j over j < lowest are geometric series.
        zeroth, first = (-1 / math.expm1(-spacing * (power - beta)) for power in (1, 2))
        rates[0] *= first / zeroth
        weights[0] *= zeroth
        return rates, weights

    def _window(self, soonest: float, latest: float) -> tuple[int, Array]:
        """Return the lowest j and the modes that give the past's effect between two times ahead."""
        lowest = math.floor(math.log(self._slowest / (self.elapsed + latest)) / self._spacing)
        highest = math.ceil(math.log(self._digits / soonest) / self._spacing)
        if self.last_step is None:
            return lowest, np.zeros((highest - lowest + 2, len(self._initial)), self._initial.dtype)
        lowest = min(lowest, self._lowest)
        added, stored = self._lowest - lowest, self._rule(self._lowest, self.size)[0]
        rates = self._rule(lowest, max(highest, self._lowest) - lowest + 2)[0]
        if not added and len(rates) <= self.size:
            return lowest, self._modes[: len(rates)]
        fractions = (rates[: added + 1] - stored[0]) / (stored[1] - stored[0])
        slow = self._modes[0] + np.outer(fractions, self._modes[1] - self._modes[0])
        h, G = self.last_step
        fast = _gains(rates[added + self.size :], h) @ G
        return lowest, np.concatenate([slow, self._modes[1 : len(rates) - added], fast])

    def known(self, ahead: Reals) -> Array:
        """Return y_0 plus the integral over the past, at some ascending times ahead."""
        lowest, modes = self._window(ahead[0], ahead[-1])
        rates, weights = self._rule(lowest, len(modes))
        return np.asarray(self._initial + (weights * np.exp(-np.outer(ahead, rates))) @ modes)

    def extend(self, h: float, G: Array) -> None:
        """Add a step of the length h, on which G = G[0] + G[1] c + G[2] c² for 0 ≤ c ≤ 1."""
        self._lowest, modes = self._window(h, h)
        rates = self._rule(self._lowest, len(modes))[0]
        self._modes = np.exp(-h * rates)[:, None] * modes + _gains(rates, h) @ G
        self.elapsed, self.last_step = self.elapsed + h, (h, G)
