"""The certificate of λ_min on the shared hierarchy, with a random load in each lane.

All eight loads would have to miss a negative direction. So each needs only the eighth root of the
chance of a miss, and CG takes three or four digits where a single load would take nine.
"""

import math

import numpy as np
from petsc4py import PETSc

from dolfinx_fracpow.core.linalg.lanczos import CHANCE_OF_A_MISS
from dolfinx_fracpow.core.linalg.parallel import Array
from dolfinx_fracpow.core.multigrid.hierarchy import Hierarchy
from dolfinx_fracpow.core.multigrid.iteration import Breakdown, Iteration
from dolfinx_fracpow.core.multigrid.kernel import SINGLE, WIDE

from .certificate import Certifier, GivenUp

# The loads are √M_ii ξ_i, with ξ uniform in [−1/2, 1/2]. For a direction v with Σ M_ii v_i² = 1,
# the density of vᵀb is then at most √2 (K. Ball, Cube slicing in Rⁿ, Proc. AMS 97, 1986).
_SMALL_RESIDUAL = CHANCE_OF_A_MISS ** (1 / WIDE.lanes) / (2 * math.sqrt(2))
# From this step on, the mean rate so far predicts the rest. It flatters, as CG starts fast.
_STEPS_TO_JUDGE = 4
# Inverse iteration stops when a step gains less than this part of the mean gain in energy.
_SATURATED = 0.5


class LaneCertifier(Certifier):
    """Gives up early if CG converges too slowly to finish within the budget."""

    def __init__(self, hierarchy: Hierarchy, most_iterations: float) -> None:
        super().__init__(hierarchy.pencil, most_iterations)
        self._hierarchy = hierarchy

    def _step(self, iteration: Iteration, u: Array) -> Array | None:
        """Take a step, and return any direction of negative energy that it met."""
        if self.iterations >= self._most:
            raise GivenUp
        self.iterations += 1
        try:
            iteration.cg_step(np.ones(len(iteration.residuals)), u)
        except Breakdown as breakdown:
            if breakdown.direction is None:
                raise GivenUp from None
            return self._pencil.project(breakdown.direction.astype(PETSc.ScalarType))
        return None

    def _inverse_iteration(self, x: Array) -> Array:
        load = self._pencil.M @ x
        load = load.real / self._pencil.load_size(load)
        iteration = Iteration(self._hierarchy, SINGLE, np.zeros(1), load[None])
        u, energy = iteration.new_sum(is_summed=True), 0.0
        while (direction := self._step(iteration, u)) is None:
            gain = iteration.steps[-1].energy[0]
            energy += gain
            if len(iteration.steps) * gain <= _SATURATED * energy:
                return self._pencil.project(u[:, 0].astype(PETSc.ScalarType))
        return direction

    def _test(self, point: float) -> Array | float:
        pencil = self._pencil
        loads = pencil.random.random((WIDE.lanes, pencil.local_size))
        loads -= 0.5
        loads *= np.sqrt(pencil.M_diagonal)
        iteration = Iteration(self._hierarchy, WIDE, np.full(WIDE.lanes, -point), loads)
        u, first = iteration.new_sum(is_summed=True), iteration.residuals.max()
        digits = 0.0
        while not iteration.steps or iteration.residuals.max() >= _SMALL_RESIDUAL:
            if len(iteration.steps) >= _STEPS_TO_JUDGE and digits > 0:
                left = math.log10(iteration.residuals.max() / _SMALL_RESIDUAL)
                if self.iterations + left * len(iteration.steps) / digits > self._most:
                    raise GivenUp
            if (direction := self._step(iteration, u)) is not None:
                return direction
            digits = math.log10(first / max(iteration.residuals.max(), 1e-16 * first))
        return len(iteration.steps) / max(digits, 1.0)
