"""Preconditioned CG, and Chebyshev's iteration, on all lanes at once.

Lane j solves (K + σ_j M) x_j = b_j. A step is z = B r, p = z + β p, r −= a (K + σM) p and
x += a p. Whatever rounding does to z and p, the product with p is exact, so r stays the residual
of x. The solutions are never stored: each step adds w_j a_j p_j to the sum that is wanted.

A null space Z is moved out of the way: K stands for K + τ (MZ)(MZ)ᵀ, whose eigenvalue on Z is τ.
That changes no solution whose load is orthogonal to Z.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.blas import dgemm

from dolfinx_fracpow.core.linalg.parallel import Array, total

from .hierarchy import Hierarchy, lanes_array
from .kernel import Layout

# A lane rests once its residual has fallen by this factor, so that no square underflows.
_SOLVED = 1e-40


class Breakdown(Exception):
    """CG has met a direction without positive energy, or has overflowed.

    Attributes:
        direction: This rank's rows of that direction; ``None`` after an overflow.
    """

    def __init__(self, direction: Array | None = None) -> None:
        self.direction = direction


@dataclass(frozen=True)
class Step:
    """For each lane: a, β, and a² pᵀ(K + σM)p, by which the error's squared energy has fallen."""

    length: Array
    beta: Array
    energy: Array


class Iteration:
    """One run on all lanes. Only the latest run of each layout can be continued.

    Args:
        hierarchy: The levels.
        layout: The lanes.
        shifts: The σ of each lane.
        loads: Real rows, at most one for each lane. Lane j takes row j mod their number.

    Attributes:
        residuals: The size √Σ r_i²/M_ii of each lane's residual.
        path: √Σ K_ii (a p_i)² over all steps so far. Rounding the products has put a false load
            into each residual, as if K had met a vector of this size. Where x is rough, the steps
            can be far larger than x.
        steps: Those of CG so far.
    """

    def __init__(self, hierarchy: Hierarchy, layout: Layout, shifts: Array, loads: Array) -> None:
        self._hierarchy, self._cycle = hierarchy, hierarchy.cycle(layout)
        pencil, cycle = hierarchy.pencil, self._cycle
        self._comm, self._rows, self._kernel = pencil.comm, pencil.local_size, cycle.kernel
        self._shifts, loads = (
            np.ascontiguousarray(shifts, float),
            np.ascontiguousarray(loads, float),
        )
        squares = np.einsum("ji,ji,i->j", loads, loads, hierarchy.inverse_mass)
        self.residuals = np.resize(np.sqrt(total(pencil.comm, squares)), layout.lanes)
        self._solved = _SOLVED * self.residuals
        self._previous = np.full(layout.lanes, np.inf)
        self.path = np.zeros(layout.lanes)
        self.steps: list[Step] = []
        self._scale = self._load_scale()
        self._kernel("start", self._rows, len(loads), loads, self._scale, cycle.r, cycle.b, cycle.p)

    def _load_scale(self) -> Array:
        """Return the factor that brings each residual near 1 for the cycle. CG is blind to it."""
        if self._kernel.dtype == np.float64:
            return np.full(self._kernel.lanes, self._hierarchy.scales[0])
        is_active = self.residuals > self._solved
        unit = self._hierarchy.scales[1] ** 0.5
        return np.divide(unit, self.residuals, np.zeros(len(is_active)), where=is_active)

    def new_sum(self, is_summed: bool) -> Array:
        """Return zeros for a sum over all lanes, or for one in each lane."""
        return lanes_array(self._rows, 1 if is_summed else self._kernel.lanes, np.float64)

    def cg_step(self, weights: Array, u: Array) -> None:
        """Take a step of CG, and add the weighted steps to ``u``. Raises ``Breakdown``."""
        is_active = self._scale > 0
        square = total(self._comm, self._cycle(self._shifts))
        square = np.divide(square, self._scale, np.zeros_like(square), where=is_active)
        is_active &= self.residuals > 0
        with np.errstate(all="ignore"):
            beta = square / self._previous
        curvature = self._next_direction(np.where(is_active, beta, 0), is_measured=True)
        if not (
            np.isfinite([square, curvature, self.residuals]).all() and all(square[is_active] > 0)
        ):
            raise Breakdown
        for lane in np.flatnonzero(is_active & (curvature <= 0)):
            raise Breakdown(self._cycle.p[: self._rows, lane].astype(float))
        length = np.divide(square, curvature, np.zeros_like(square), where=is_active)
        self._previous = np.where(is_active, square, np.inf)
        self.steps.append(Step(length, beta, length * square))
        self._scale = self._load_scale()
        self.residuals, stride = np.sqrt(total(self._comm, self._advance(length, weights, u)))
        self.path = np.hypot(self.path, length * stride)

    def fixed_step(self, length: Array, beta: Array, weights: Array, u: Array) -> None:
        """Take a step with given coefficients, in the layout ``LINEAR``. It measures nothing."""
        self._cycle(self._shifts)
        self._next_direction(beta, is_measured=False)
        self._advance(length, weights, u)

    def _next_direction(self, beta: Array, is_measured: bool) -> Array:
        """Set p = z + β p and q = (K + σM) p, and return pᵀq if that is to be measured."""
        cycle, kernel, null = self._cycle, self._kernel, self._hierarchy.null_loads
        kernel("direction", self._rows, beta.astype(kernel.dtype), cycle.z, cycle.p)
        self._hierarchy.levels[0].halo.update_ghosts(cycle.p)
        sums = np.empty((1 + len(null), kernel.lanes))
        kernel("product", self._hierarchy.exact.pointer, self._shifts, cycle.p, cycle.q, sums)
        if not len(null):
            return total(self._comm, sums[0]) if is_measured else sums[0]
        # An error in these components moves x only along Z, so the cycle's precision will do.
        unit = self._hierarchy.scales[1] ** 0.5
        sums[1:] = (unit * null).astype(kernel.dtype) @ cycle.p[: self._rows]
        sums = total(self._comm, sums)
        components, tau = sums[1:] / unit, self._hierarchy.on_null_space
        if self._rows:
            dgemm(tau, components.T, null.T, 1.0, cycle.q.T, 0, 1, overwrite_c=True)
        return np.asarray(sums[0] + tau * np.sum(components**2, axis=0))

    def _advance(self, length: Array, weights: Array, u: Array) -> Array:
        cycle, squares = self._cycle, np.empty((2, self._kernel.lanes))
        norms = self._hierarchy.inverse_mass, self._hierarchy.pencil.K_diagonal
        vectors = *norms, cycle.p, cycle.q, cycle.r, cycle.b
        factors, is_summed = (length, length * weights, self._scale), int(u.shape[1] == 1)
        self._kernel("step", self._rows, *factors, *vectors, is_summed, u, squares)
        return squares
