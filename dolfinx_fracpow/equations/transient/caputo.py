"""Collocation for ∂_t^β y = G, where y = z + p and G = −L z + S N(t, z).

On each step G is the quadratic through its values at the three Radau points c_i. With ``known`` the
integral over the past (``history.py``), and W the exact integrals of the kernel over the step,

    y_i = known_i + Σ_j W_ij G_j,   so   z = (I + W L)⁻¹ (known − p + W S N).

The entries of the 3 × 3 inverse are functions of A. G is recovered as W⁻¹(y − known), so L is never
applied. For β = 1 this is the method Radau IIA. No node is at the start of a step, so G may be
singular there, and stiff modes are damped at once. N is found by fixed-point iteration with
Anderson's acceleration: a plain iteration would need h^β ‖∂N/∂z‖ < 1, so tiny steps for small β.

The error estimate is the jump of G between two steps, passed through the step's resolvent.
"""

import math
from dataclasses import dataclass, field

import numpy as np
from scipy.special import gamma

from dolfinx_fracpow.core.linalg.parallel import EPS, Array
from dolfinx_fracpow.core.rational.function import Reals

from .anderson import Anderson
from .history import History
from .method import Accuracy, Step, undamped
from .system import Boundaries, Secant, State, System, relative_norm

_NODES = np.array([(4 - math.sqrt(6)) / 10, (4 + math.sqrt(6)) / 10, 1.0])
# Maps values at the nodes to the coefficients of 1, c and c².
_TO_POWERS = np.linalg.inv(np.vander(_NODES, 3, True))
_MOST_ITERATIONS = 24
# The iteration stops at a correction of this many inner tolerances, which is above their noise.
_CONVERGED = 3
# Of h^β times the jump of G, the error. A source that switches on between two nodes leaves an error
# of about 0.2 h^β times its height, and a jump of at least a third of that height.
_ERROR_PER_JUMP = 0.5
# No step may err by more than this part of the solution, however soon that is forgotten, since N
# is not linear. Steps below this part of the time left are exempt: they resolve a singularity.
_LARGEST_ERROR, _INSTANT = 0.03, 1e-9


@dataclass(frozen=True)
class _Stages:
    """z and N at the nodes, the last correction's size, and N's secant along the first."""

    z: Array
    N: Array
    correction: Reals
    secant: Secant = field(default_factory=Secant)
    iterations: int = 0
    is_converged: bool = True


class Caputo:
    """The method for a Caputo derivative.

    Args:
        system: The equation.
        load: M N at the start.
        history: The past, which ``accept`` extends.
        rtol: The error allowed in a step.
    """

    is_exact, garbage = False, 0.0

    def __init__(self, system: System, load: Array, history: History, rtol: float) -> None:
        self._system, self._history, self._rtol = system, history, rtol
        beta, powers = history.beta, np.arange(3)
        integrals = (
            gamma(powers + 1) / gamma(powers + beta + 1) * _NODES[:, None] ** (powers + beta)
        )
        # W is h^β times this matrix.
        self._W = integrals @ _TO_POWERS
        # N at the start, and its rate in ln(elapsed time), from which a step's N is guessed.
        self._load: Array | None = load
        self._N, self._trend = np.zeros_like(load), np.zeros_like(load)

    def persistence(self, h: float, left: float) -> float:
        """Return (h/left)^(1−β): an error in G fades as the kernel does."""
        fading = (h / left) ** (1 - self._history.beta)
        return fading if h < _INSTANT * left else min(max(fading, self._rtol / _LARGEST_ERROR), 1)

    def accept(self, step: Step) -> None:
        """Add a step to the history."""
        h, G, N = step.carry
        elapsed = self._history.elapsed + h * _NODES
        self._load, self._N = None, N[2]
        self._trend = (N[2] - N[1]) / math.log1p(h * (1 - _NODES[1]) / elapsed[1])
        self._history.extend(h, G)

    def _resolve(self, h: float, known: Array | None, N: Array, allowed: Reals) -> Array:
        """Return (I + W L)⁻¹ (known + W S N); ``None`` stands for zero."""
        unit = h**self._history.beta

        def g(L: Reals, S: Reals) -> Reals:
            # Dividing by 1 + h^β L keeps the matrices finite and well scaled.
            damping = (1 / (1 + unit * L))[:, None, None]
            inverse = damping * np.linalg.inv(damping * np.eye(3) + (1 - damping) * self._W)
            of_N = S[:, None, None] * inverse @ self._W
            columns = of_N if known is None else np.concatenate([inverse, of_N], axis=2)
            return np.ascontiguousarray(columns.transpose(1, 2, 0))

        return self._system.apply(g, unit * N if known is None else [*known, *unit * N], allowed)

    def step(self, start: State, end: float, accuracy: Accuracy) -> Step:
        """Try a step to the time ``end``."""
        system, history, h = self._system, self._history, end - start.time
        unit = h**history.beta
        # G on a step is its limit from the left, also if a source switches at the step's end.
        times = [*(start.time + h * _NODES[:2]), math.nextafter(end, start.time)]
        data = [start.boundaries]
        for time in (*times[:2], end):
            data.append(system.boundaries(time, data[-1]))
        known = history.known(h * _NODES) - [boundaries.projection for boundaries in data[1:]]
        stages = self._collocate(h, known, times, data[1:], accuracy)
        G = _TO_POWERS @ np.linalg.solve(self._W, stages.z - known) / unit
        # The first step has no G before it, and takes the height of its quadratic term.
        jump = G[2] / 4 if history.last_step is None else G[0] - history.last_step[1].sum(axis=0)

        def lasting(L: Reals, S: Reals) -> Reals:
            return undamped(1 / (1 + unit * L), L, S, stages.secant)[None, None]

        (error,) = system.apply(lasting, [_ERROR_PER_JUMP * unit * jump], accuracy.allowed)
        errors = system.sizes(error)
        if not stages.is_converged:
            # An iteration that failed says nothing of its error, which must reject the step.
            errors = errors + stages.correction / (self._rtol * self.persistence(h, h / EPS))
        growth = _MOST_ITERATIONS / 2 / max(stages.iterations, 1)
        state = system.state(end, stages.z[2], data[3])
        return Step(state, errors, stages.is_converged, growth < 1.5, growth, (h, G, stages.N))

    def _collocate(
        self, h: float, known: Array, times: list[float], data: list[Boundaries], accuracy: Accuracy
    ) -> _Stages:
        """Solve z = (I + W L)⁻¹ (known + W S N(z))."""
        system, allowed = self._system, accuracy.allowed
        unit, elapsed = h**self._history.beta, self._history.elapsed
        N = np.tile(self._N, (3, 1))
        if self._load is not None:
            N += system.coefficients(self._load, self._N, unit, allowed)
        else:
            N += np.outer(np.log1p(h * _NODES / elapsed), self._trend)
        z = self._resolve(h, known, N, allowed)
        if not system.has_residual:
            return _Stages(z, N, np.zeros(len(allowed)))

        anderson, first, secant = Anderson(system.comm), None, Secant()
        for iteration in range(1, _MOST_ITERATIONS + 1):
            loads = [system.load(*stage) for stage in zip(times, z, data, strict=True)]
            dN = np.array(
                [system.coefficients(b, x, unit, allowed) for b, x in zip(loads, N, strict=True)]
            )
            dz = self._resolve(h, None, dN, allowed)
            sizes = system.sizes(z[2] + dz[2])
            scales = np.maximum(accuracy.scales, sizes)
            if first is None:
                first = z[2], loads[2]
            elif iteration == 2:
                secant = system.secant(loads[2] - first[1], z[2] - first[0], scales)
            weights = np.sqrt(system.weights) / np.where(scales > 0, scales, np.inf)[system.labels]
            following, N = anderson.next_iterate(np.array([z + dz, N + dN]), dz, weights)
            # Where N nearly cancels L, dz is far smaller than the error, but the update is not.
            correction = np.max([system.sizes(x) for x in (*dz, following[2] - z[2])], axis=0)
            z = following
            target = np.where(allowed > 0, _CONVERGED * allowed, self._rtol * scales)
            excess = np.where(correction > np.maximum(target, 1e3 * EPS * scales), correction, 0)
            if iteration > 1 and not relative_norm(excess, scales):
                return _Stages(z, N, excess, secant, iteration)
        return _Stages(z, N, excess, secant, iteration, is_converged=False)
