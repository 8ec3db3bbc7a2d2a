"""Grows a rational Krylov space until the Galerkin approximation of each g(A) f is accurate.

With the Ritz values θ and the coordinates U of the Ritz vectors, that is ‖f‖ Q U g(θ) Uᴴe_1.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol, TypeVar

import numpy as np

from dolfinx_fracpow.core.accuracy import budget
from dolfinx_fracpow.core.accuracy.krylov_round_off import (
    Projection,
    from_solves,
    measured_couplings,
    projection_round_off,
    row_norms,
    worst_couplings,
)
from dolfinx_fracpow.core.accuracy.retry import tighten_and_retry
from dolfinx_fracpow.core.linalg.norms import TINY
from dolfinx_fracpow.core.linalg.parallel import EPS, Array
from dolfinx_fracpow.core.operator import Operator
from dolfinx_fracpow.core.rational.function import Reals, ScalarFunction, log_grid
from dolfinx_fracpow.errors import KrylovLimitError

from .bound import error_ratios
from .planning import Pole, prepare_poles
from .space import KrylovSpace, extend_spaces

MAX_DIMENSION = 500
# The grid of λ has this many points, and more for each unit of ln κ.
_GRID_POINTS, _POINTS_PER_LOG = 200, 30
# Up to this size, assessing the error costs as much as a step. Then it is done once a cycle for as
# long as the error ratio is far above one.
_CHEAP_STEPS, _FAR = 20_000, 100
# A bound that has not halved in so many steps, and is within this factor of the errors that no step
# removes, has stalled on them.
_PATIENCE, _NEAR_THE_FLOOR = 20, 100
# Within this factor of λ_min, a solve amplifies rounding no more than the other estimates allow.
_FAR_ABOVE = 10


@dataclass
class Result:
    """g(A) f for each function, and the parts of its relative error.

    Attributes:
        vectors: One row for each function.
        norms: Their mass norms.
        scheme_error: How far each is from the reference function's result in the space.
        bound: The Krylov error, with that of inexact solves.
        round_off: An estimate of what rounding the matrices and f does.
        gains: The most by which each amplifies an error in f.
    """

    vectors: Array
    norms: Reals
    scheme_error: Reals
    bound: Reals
    round_off: Reals
    gains: Reals


@dataclass(frozen=True)
class _Task:
    """The functions on a grid. With a reference, that is the last of them."""

    functions: Sequence[ScalarFunction]
    outputs: int
    grid: Reals
    values: Reals
    rtol: float
    later_solves: int

    def at(self, lam: Reals) -> Array:
        return np.array([function(lam) for function in self.functions])

    def within_bounds(self, lam: Reals) -> Array:
        return self.at(np.clip(lam, self.grid[0], self.grid[-1]))


class Iterate(Protocol):
    """A growing space, with its error and that of its inexact solves over the error allowed."""

    space: KrylovSpace
    error_ratio: float
    inner_error_ratio: float

    def assess(self) -> None:
        """Compute both ratios for the space as it now is."""


_AnyIterate = TypeVar("_AnyIterate", bound=Iterate)


class _Iterate:
    """The Galerkin approximations for one vector, and how far they are from the tolerance."""

    def __init__(self, operator: Operator, task: _Task, start: Array) -> None:
        self._operator, self._task = operator, task
        self.space = KrylovSpace(operator, start, task.grid)
        self.error_ratio, self.inner_error_ratio = math.inf, 0.0
        self._rounding = operator.rounding
        self._noise = float(self._rounding.load_noise(self.space.basis.vectors[0]))
        self._peaks = np.abs(task.values).max(axis=1)
        self._least_error_ratio, self._last_progress = math.inf, 0
        self.assess()

    def assess(self) -> None:
        """Find the coordinates, and set ``error_ratio``: the error bound over the error allowed."""
        task, space = self._task, self.space
        ritz, self._vectors, _ = space.ritz_pairs()
        self._ritz = np.clip(ritz, task.grid[0], task.grid[-1])
        values, weights = task.at(self._ritz), self._vectors[0].conj()
        self._coordinates = (values * weights) @ self._vectors.T
        self._norms = norms = np.maximum(row_norms(values * weights), TINY)
        self._gaps = np.zeros(len(norms))
        if task.outputs < len(norms):
            self._gaps = row_norms((values - values[-1]) * weights) / norms[-1]
        if space.is_invariant:
            self._bounds, self.error_ratio = np.zeros(len(norms)), 0.0
            self._estimate_round_off()
            return
        # No bound falls below the rounding of the coordinates, nor needs to far below that of f.
        floor = EPS * np.maximum(10 * np.abs(values).max(axis=1), EPS * self._peaks)
        with np.errstate(over="ignore"):
            self._judge(floor)

    def _judge(self, floor: Reals) -> None:
        """Compare the bounds with what is allowed. Both are absolute, since a norm may be 0."""
        task, space, norms = self._task, self.space, self._norms
        self._bounds, windows = space.bound.bounds(task.values, self._coordinates)
        size = space.basis.size
        is_slow = size - self._last_progress >= _PATIENCE
        if size == 1 or is_slow or np.all(self._bounds <= np.maximum(task.rtol * norms, floor)):
            self._estimate_round_off()
        spent = self._gaps.max() + self._round_off
        allowed = np.maximum(budget.for_krylov(task.rtol, spent) * norms, floor)
        self.error_ratio = float(np.max(self._bounds / allowed))
        if self.error_ratio < self._least_error_ratio / 2 or is_slow:
            self._least_error_ratio, self._last_progress = self.error_ratio, size
        if not (self.error_ratio <= 1 or is_slow):
            return

        inexactness = space.bound.inexactness(task.values, self._coordinates, windows)
        lasting = np.minimum(_NEAR_THE_FLOOR * (self._round_off * norms + inexactness), norms)
        is_stalled = is_slow and np.all(self._bounds <= np.maximum(allowed, lasting))
        if self.error_ratio <= 1 or is_stalled:
            ratio, self.inner_error_ratio = error_ratios(self._bounds, inexactness, allowed)
            self._bounds += inexactness
            self.error_ratio = 0.0 if is_stalled else ratio

    def _estimate_round_off(self, couplings: Reals | None = None) -> None:
        task, space = self._task, self.space
        projection = Projection(
            self._ritz,
            np.abs(self._vectors[0]),
            self._noise,
            space.energy is not None,
            space.unseen(self._ritz),
        )
        self._round_off, self._gains = projection_round_off(
            self._rounding, projection, task.within_bounds, task.later_solves, couplings
        )

    def _measure_round_off(self, worst: Reals) -> None:
        """Replace the worst case of round-off by an estimate from the vectors of the space."""
        task, space, ritz = self._task, self.space, self._ritz
        basis, sizes = space.basis.vectors, np.abs(self._vectors[0])
        couplings = measured_couplings(self._rounding, basis, self._vectors, space.energy)
        self._estimate_round_off(couplings)
        values = task.at(ritz) * (ritz[0] / ritz) ** task.later_solves
        of_solves = from_solves(ritz, sizes, values, couplings)
        # A space that is invariant needs no bound, and so no recurrence that rounding could spoil.
        if not space.is_invariant:
            later = (ritz[0] / task.grid) ** task.later_solves
            weights = later * (task.grid >= _FAR_ABOVE * ritz[0])
            amplified = space.amplified_round_off(task.values, self._coordinates, weights)
            norms = np.maximum(row_norms(values * sizes), np.maximum(TINY * amplified, TINY))
            of_solves = np.maximum(of_solves, amplified / norms)
        self._round_off = np.maximum(self._round_off, np.minimum(of_solves, worst))

    def result(self, norm: float) -> Result:
        """Return the approximations for the start vector times ``norm``."""
        count, basis = self._task.outputs, self.space.basis.vectors
        # With a reference, the error is the gap to its result plus the bound of that.
        bounds = self._bounds / np.maximum(self._norms, 1e-100 * self._bounds)
        bounds = bounds if count == len(bounds) else np.full(count, bounds[-1])
        spent = self._gaps[:count] + bounds
        negligible = budget.NEGLIGIBLE * np.maximum(spent, self._operator.settings.rtol)
        affordable = np.maximum(self._task.rtol - spent, negligible)
        # Only a function steeper than a power can feel round-off that needs no second basis.
        is_power = count < len(self._norms) or self._task.later_solves
        if self.space.energy is not None or not is_power:
            self._estimate_round_off(worst_couplings(self._rounding, self._ritz))
        if np.any(self._round_off[:count] > affordable):
            self._measure_round_off(self._round_off)
        return Result(
            (norm * self._coordinates[:count]) @ basis,
            norm * self._norms[:count],
            self._gaps[:count],
            bounds,
            self._round_off[:count],
            self._gains[:count],
        )


def apply_krylov(
    operator: Operator,
    functions: Sequence[ScalarFunction],
    block: Array,
    rtol: float,
    reference: ScalarFunction | None = None,
    poles: Sequence[Pole] | None = None,
    features: Reals | None = None,
    later_solves: int = 0,
) -> list[Result]:
    """Apply the functions to each row of a block of non-zero coefficients.

    If the functions stand in for a ``reference``, the errors are measured against that.
    ``features`` are more values of λ at which to bound the error. If ``later_solves`` with A will
    follow, the round-off is that of their result.
    """
    grid = spectral_grid(operator)
    if features is not None:
        grid = np.union1d(grid, features)
    everything = [*functions, *filter(None, [reference])]
    values = np.array([g(grid) for g in everything])
    task = _Task(everything, len(functions), grid, values, rtol, later_solves)
    norms = operator.pencil.norm(block)
    iterates = converged(operator, lambda: [_Iterate(operator, task, x) for x in block], poles)
    return [iterate.result(norm) for iterate, norm in zip(iterates, norms, strict=True)]


def spectral_grid(operator: Operator) -> Reals:
    """Return the values of λ at which the error of a smooth function is bounded."""
    lower, upper = operator.spectrum.lower, operator.spectrum.upper
    return log_grid(lower, upper, _GRID_POINTS + round(_POINTS_PER_LOG * math.log(upper / lower)))


def converged(
    operator: Operator,
    start: Callable[[], Sequence[_AnyIterate]],
    poles: Sequence[Pole] | None = None,
    headroom: float = 1.0,
) -> Sequence[_AnyIterate]:
    """Extend the spaces that ``start`` makes until each one's error bound meets the tolerance.

    If inexact solves use up most of that, it starts again with tighter ones. They are ``headroom``
    times tighter from the start, for spaces that may later be asked for more.

    Raises:
        KrylovLimitError: If a space reaches ``MAX_DIMENSION``.
    """

    def attempt(tightness: float) -> tuple[Sequence[_AnyIterate], float]:
        iterates, chosen = start(), poles or prepare_poles(operator)
        # Poles that share their start amplify the residuals more, so a retry takes them in turn.
        at_once = len(chosen) if tightness >= first else 1
        _converge(operator, iterates, tightness, chosen, at_once)
        return iterates, max(it.inner_error_ratio for it in iterates) / budget.KRYLOV_INEXACTNESS

    # A residual's effect on the result grows like √κ, and a second attempt doubles the work.
    spectrum, aim = operator.spectrum, budget.KRYLOV_INEXACTNESS_AIM / budget.KRYLOV_INEXACTNESS
    first = min(budget.KRYLOV_RESIDUAL, math.sqrt(spectrum.lower / spectrum.upper)) / headroom
    return tighten_and_retry(attempt, first, aim)


def _converge(
    operator: Operator,
    iterates: Sequence[Iterate],
    tightness: float,
    poles: Sequence[Pole],
    at_once: int,
) -> None:
    """Extend all spaces together, by up to ``at_once`` poles at a time.

    A solve's relative residual is ``tightness`` times the error allowed over the error so far.
    """
    steps = 0
    with operator.progress_bar("krylov", None) as bar:
        while steps < MAX_DIMENSION:
            active = [iterate for iterate in iterates if not iterate.error_ratio <= 1]
            if not active:
                return
            # The smaller the error is, the less a solve matters.
            error_ratio = min(max(iterate.error_ratio for iterate in active), 1e16)
            rtol = max(tightness / error_ratio, EPS)
            upcoming = [poles[(steps + k) % len(poles)] for k in range(at_once)]
            taken = extend_spaces(operator.systems, [it.space for it in active], upcoming, rtol)
            steps += taken
            is_due = steps <= 2 or steps % len(poles) < taken or operator.pencil.size > _CHEAP_STEPS
            for iterate in active:
                if is_due or iterate.space.is_invariant or iterate.error_ratio < _FAR:
                    iterate.assess()
            bar.update(taken * len(active))
    raise KrylovLimitError(
        f"The Krylov iteration did not converge in {MAX_DIMENSION} steps. For a power, use "
        "strategy='recurrence'; for evaluate, use a function that is smooth on the spectrum; "
        "or raise rtol."
    )
