"""Σ_j w_j (K + σ_j M)⁻¹ as a fixed linear and symmetric operator, for a preconditioner.

Each inverse is replaced by k steps of Chebyshev's iteration, a polynomial in the V-cycle B and
A = K + σM. If the eigenvalues of BA lie in [μ, ν], it is between 1 − ε and 1 + ε times A⁻¹, with
ε = 1/T_k((ν + μ)/(ν − μ)). CG on a random load finds μ. Below μ the polynomial stays positive.
"""

import math

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from dolfinx_fracpow.core.linalg.parallel import Array

from .hierarchy import Hierarchy, lanes_array
from .iteration import Breakdown, Iteration, Step
from .kernel import LINEAR
from .sums import TooSlow

# CG runs until its residual is this part of one eigenvector's in the random load.
_RESOLVED = 0.05
# After so few steps, the extreme Ritz values lay up to a sixth inside the spectrum on Laplacians.
_BELOW, _ABOVE = 0.8, 1.03


def _ritz_values(steps: list[Step], lane: int) -> Array:
    """Return the eigenvalues of the Lanczos matrix that CG's coefficients define."""
    length, beta = np.array([(s.length[lane], s.beta[lane]) for s in steps if s.length[lane]]).T
    diagonal = 1 / length + np.append(0, beta[1:] / length[:-1])
    return np.asarray(eigvalsh_tridiagonal(diagonal, np.sqrt(beta[1:]) / length[:-1]))


def _chebyshev(lower: Array, upper: Array, error: float) -> list[tuple[Array, Array]]:
    """Return the length a and the factor β of each step, for an interval in each lane."""
    centre, radius = (upper + lower) / 2, (upper - lower) / 2
    count = math.ceil(math.acosh(1 / error) / math.acosh(np.min(centre / radius)))
    steps = [(1 / centre, np.zeros_like(centre))]
    for step in range(1, count):
        length = steps[-1][0]
        beta = (radius * length) ** 2 / (2 if step == 1 else 4)
        steps.append((1 / (centre - beta / length), beta))
    return steps


class FixedSum:
    """Maps a load that is orthogonal to the null space to coefficients.

    Args:
        hierarchy: The levels.
        shifts: The σ_j, in rising order.
        weights: The w_j.
        error: The relative error ε allowed to each inverse.
        most_steps: The limit for CG on each group of lanes, at which this raises ``TooSlow``.

    Attributes:
        set_up_steps: The iterations that it took to find the intervals.
        steps: The iterations of one application to a real load.
    """

    def __init__(
        self, hierarchy: Hierarchy, shifts: Array, weights: Array, error: float, most_steps: float
    ) -> None:
        self._hierarchy, self.set_up_steps = hierarchy, 0
        self._groups = []
        for first in range(0, len(shifts), LINEAR.lanes):
            lanes = first + np.arange(LINEAR.lanes)
            terms = np.minimum(lanes, len(shifts) - 1)
            steps = _chebyshev(*self._intervals(shifts[terms], most_steps), error)
            self._groups.append((shifts[terms], weights[terms] * (lanes == terms), steps))
        self.steps = sum(len(steps) for _, _, steps in self._groups)

    def _intervals(self, shifts: Array, most_steps: float) -> tuple[Array, Array]:
        pencil = self._hierarchy.pencil
        load = pencil.M_diagonal * pencil.random_vector().real
        iteration = Iteration(self._hierarchy, LINEAR, shifts, load[None])
        u = iteration.new_sum(is_summed=True)
        try:
            while not iteration.steps or iteration.residuals.max() > _RESOLVED:
                if len(iteration.steps) >= most_steps:
                    raise TooSlow
                iteration.cg_step(np.zeros(LINEAR.lanes), u)
        except Breakdown as error:
            raise TooSlow from error
        self.set_up_steps += len(iteration.steps)
        ritz = [_ritz_values(iteration.steps, lane) for lane in range(LINEAR.lanes)]
        least, most = np.array([(values[0], values[-1]) for values in ritz]).T
        return _BELOW * np.minimum(least, 1), _ABOVE * np.maximum(most, 1)

    def apply(self, load: Array) -> Array:
        """Return the sum for one load."""
        if np.iscomplexobj(load):
            return np.asarray(self.apply(load.real) + 1j * self.apply(load.imag))
        u = lanes_array(len(load), 1, np.float64)
        for shifts, weights, steps in self._groups:
            iteration = Iteration(self._hierarchy, LINEAR, shifts, load[None])
            for length, beta in steps:
                iteration.fixed_step(length, beta, weights, u)
        return np.asarray(self._hierarchy.pencil.project(u[:, 0]).real)
