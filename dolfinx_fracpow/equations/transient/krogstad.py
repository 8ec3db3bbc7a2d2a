"""Krogstad's exponential Runge–Kutta method for z' = −L z + S N(t, z) − p'(t).

With φ_k = φ_k(−hL), ψ_k = φ_k(−hL/2), and N_i the value of N at the stage Z_i:

    Z_2 = ψ_0 z + ½ hS ψ_1 N_1                             at t + h/2,
    Z_3 = Z_2 + hS ψ_2 slope                               at t + h/2,   slope = N_2 − N_1,
    Z_4 = φ_0 z + hS (φ_1 N_1 + 2φ_2 (slope + change))     at t + h,     change = N_3 − N_2,
    end = φ_0 z + hS (φ_1 N_1 + 2φ_2 slope + 4φ_3 change + (4φ_3 − φ_2) bend),

where bend = N_1 − 2N_3 + N_4. The differences shrink with the step, and a small vector needs few
solves. Users give Dirichlet data but not their rate, so p is the cubic through four times of the
step, and its term is integrated exactly. The order is 4, and falls where hL is large.

There are two estimates of the error. The difference from a method of order 2 sees how N changes
along the step, but vanishes for large hL. There the stages are steps of the iteration
z ← L⁻¹S N(z), whose error shows in the defect N(end) − N_4. N(end) is the next step's N_1.
"""

import math
from functools import partial

import numpy as np

from dolfinx_fracpow.core.linalg.parallel import Array
from dolfinx_fracpow.core.rational.function import Reals

from .method import Accuracy, Step, undamped
from .phi import phi_functions
from .recycling import Chain
from .system import Boundaries, Secant, State, System, relative_norm

_BOUNDARY_NODES = np.array([0, 0.25, 0.5, 1])
# Maps the changes of p since the first node to the coefficients of c, c² and c³ in the cubic.
_TO_CUBIC = np.linalg.inv(np.vander(_BOUNDARY_NODES[1:], 4, True)[:, 1:])
# The estimate from the defect needs one digit, and so may err by this many inner tolerances.
_LOOSER_FOR_AN_ESTIMATE = 3
# Defects of one sign may add up to this many tolerances. N counts as cancelling L from this factor
# below it, since its secant and λ_min are only estimates.
_ALLOWED_SUM, _NEARLY = 2, 1.1


class Krogstad:
    """The method for an ordinary time derivative.

    Args:
        system: The equation.
        load: M N at the start.
    """

    garbage = 0.01

    def __init__(self, system: System, load: Array) -> None:
        self._system, self._load, self._N = system, load, np.zeros_like(load)
        self.is_exact = not (system.has_residual or system.may_move)

    def persistence(self, h: float, left: float) -> float:
        """Return 1: a mode that L does not damp keeps an error for good."""
        return 1.0

    def accept(self, step: Step) -> None:
        """Keep N at the end of a step."""
        self._system.close_chain()
        if step.carry is not None:
            self._load, self._N = step.carry

    def step(self, start: State, end: float, accuracy: Accuracy) -> Step:
        """Try a step to the time ``end``."""
        system, allowed, h = self._system, accuracy.allowed, end - start.time
        if self.is_exact:
            (z,) = system.apply(
                lambda L, S: np.exp(-h * L)[None, None], [start.z], allowed, Chain(0, is_first=True)
            )
            return Step(system.state(end, z, start.boundaries), np.zeros(len(allowed)))
        times = [*(start.time + h * _BOUNDARY_NODES[:-1]), end]
        data = [start.boundaries]
        for time in times[1:]:
            data.append(system.boundaries(time, data[-1]))

        def difference(load: Array, guess: Array) -> Array:
            return system.coefficients(load, guess, h, allowed)

        def add(weights: Reals, vector: Array, row: int, halves: int = 0) -> Array:
            """Return hS (a φ_2 + b φ_3) vector for each row (a, b); ψ for the first ``halves``."""
            lengths = np.where(np.arange(len(weights)) < halves, h / 2, h)[:, None]

            def g(L: Reals, S: Reals) -> Reals:
                _, _, second, third = phi_functions(-lengths * L)
                return np.asarray(S * (weights[:, :1] * second + weights[:, 1:] * third))[:, None]

            return system.apply(g, [h * vector], allowed, Chain(row))

        N = self._N + difference(self._load, self._N)
        half, whole, errors = self._frozen(start.z, N, data, h, allowed)
        if not system.has_residual:
            return Step(system.state(end, whole, data[3]), errors)
        slope = difference(system.load(times[2], half, data[2]), N)
        to_half, to_whole = add(np.array([[1, 0], [2, 0]]), slope, row=1, halves=1)
        change = difference(system.load(times[2], half + to_half, data[2]), N + slope)
        to_stage, to_end = add(np.array([[2, 0], [0, 4]]), change, row=1)
        stage, straight = whole + to_whole + to_stage, N + 2 * (slope + change)
        stage_load = system.load(end, stage, data[3])
        bend = difference(stage_load, straight)
        last, error = add(np.array([[-1, 4], [2, -4]]), bend, row=0)
        state = system.state(end, whole + to_whole + to_end + last, data[3])

        load, scales = system.load(end, state.z, data[3]), np.maximum(accuracy.scales, state.sizes)
        defect = difference(load, straight + bend)
        secant = system.secant(load - stage_load, state.z - stage, scales)

        def lasting(L: Reals, S: Reals) -> Reals:
            return (S * undamped(phi_functions(-h * L)[1], L, S, secant))[None, None]

        (from_defect,) = system.apply(lasting, [h * defect], _LOOSER_FOR_AN_ESTIMATE * allowed)
        repeats = system.peaks(partial(_repeats, h, accuracy.horizon, secant))
        drift = np.maximum(repeats, 1) * system.sizes(from_defect)
        errors = np.max([errors, system.sizes(error), drift], axis=0)
        sizes = np.array([system.sizes(x) for x in (N, slope, change, bend, defect)])
        carry = load, straight + bend + defect
        return Step(state, errors, *_stability(sizes, start.sizes, scales), carry=carry)

    def _frozen(
        self, z: Array, N: Array, data: list[Boundaries], h: float, allowed: Reals
    ) -> tuple[Array, Array, Reals]:
        """Return z at t + h/2 and t + h if N stayed as it is, and the error of the cubic for p."""
        vectors, fractions = [z, h * N], np.array([[0.5], [1.0]])
        if moves := any(boundaries is not data[0] for boundaries in data):
            vectors += [*(_TO_CUBIC @ [b.projection - data[0].projection for b in data[1:]])]

        def g(L: Reals, S: Reals) -> Reals:
            phi = phi_functions(-h * fractions * L)
            columns = [phi[0], fractions * S * phi[1]]
            if not moves:
                return np.stack(columns, axis=1)
            columns += [-math.factorial(k) * fractions**k * phi[k] for k in (1, 2, 3)]
            # The cubic's leading term as a bump c (1 − c). Without L it leaves no error, since the
            # step then integrates p' exactly, even across a jump in the data.
            estimate = np.zeros((1, len(columns), len(L)))
            estimate[0, -1] = phi[1][1] / 2 - phi[2][1]
            return np.concatenate([np.stack(columns, axis=1), estimate])

        half, whole, *error = self._system.apply(g, vectors, allowed, Chain(1, is_first=True))
        return half, whole, self._system.sizes(error[0]) if moves else np.zeros(len(allowed))


def _repeats(h: float, horizon: float, secant: Secant, L: Reals, S: Reals) -> Reals:
    """Return over how many steps the defects of a mode add up.

    If N nearly cancels L while hL is large, a step moves the mode by only a small part of what it
    should. Each error is then small, but all have one sign, and last as long as the mode does. The
    factor (1 − φ_1)³ leaves out the modes that the step resolves, where the order is 4.
    """
    time = horizon / _ALLOWED_SUM
    rates = np.maximum(L - _NEARLY * secant.slope * secant.alignment * S, 0)
    unresolved, lasting = phi_functions(-np.array([h * L, time * rates]))[1]
    return np.asarray((1 - unresolved) ** 3 * lasting * time / h)


def _stability(sizes: Reals, start: Reals, scales: Reals) -> tuple[bool, bool]:
    """Return whether a step is stable, and whether it is stiff, from N, slope, ..., defect.

    Both middle stages are at one time, so ‖change‖/‖slope‖ is about h/2 times the rate of N in z.
    That fails for a part that starts from 0, which may feel its source only at a late stage. It is
    unstable if the defect is not well below the differences before it.
    """
    slope, change = (relative_norm(size, scales * (start > 0)) for size in sizes[1:3])
    earlier = sizes[:4].sum(axis=0)
    before, defect = (relative_norm(size, scales * (earlier > 0)) for size in (earlier, sizes[4]))
    return change <= slope and 2 * defect <= before, change > 0.5 * slope
