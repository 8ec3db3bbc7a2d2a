"""A load split into Ritz vectors, in a Krylov space that grows until its demands are met."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from dolfinx_fracpow.core.accuracy.load_parts import normalise, outside_null_space
from dolfinx_fracpow.core.linalg.norms import TINY, size
from dolfinx_fracpow.core.linalg.parallel import EPS, Array
from dolfinx_fracpow.core.operator import Operator
from dolfinx_fracpow.core.rational.function import Reals
from dolfinx_fracpow.core.strategies.krylov.bound import error_ratios
from dolfinx_fracpow.core.strategies.krylov.iteration import converged, spectral_grid
from dolfinx_fracpow.core.strategies.krylov.planning import Pole
from dolfinx_fracpow.core.strategies.krylov.space import KrylovSpace

# Each space's demands depend on the other's Ritz values, so the two may have to take turns.
_ROUNDS = 3
# The tolerance often tightens once the gain is known. Solves that are this much more accurate take
# a quarter longer, and spare building the spaces again.
_HEADROOM = 30
# The relative step of the difference quotient that measures the sensitivity to an eigenvalue.
_STEP = 1e-6


@dataclass(frozen=True)
class Demand:
    """Functions h_i, the rows of ``functions(λ)``, wanted in the norm √Σ ‖weight(A) h_i(A) f‖²."""

    functions: Callable[[Reals], Array]
    weight: Callable[[Reals], Reals] = np.ones_like


class Modes:
    """Splits f = M⁻¹b into its null part and ``norm`` times Σ amplitudes[j] · (unit Ritz vector j).

    Attributes:
        is_empty: Whether f lies in the null space, so that there are no Ritz pairs.
        null_part: The part of f in the null space.
        norm: The mass norm of the rest.
        values: The Ritz values.
        amplitudes: The length of the normalised rest's component along each Ritz vector.
        demands: Each returns a ``Demand``, which may depend on the state of another space.
        errors: For each demand, the bound of its relative error.
    """

    def __init__(self, operator: Operator, load: Array) -> None:
        self._operator, pencil = operator, operator.pencil
        loads, (scale,) = normalise(pencil, load[None])
        projected, remains = outside_null_space(pencil, loads)
        self.null_part = scale * pencil.null_part(loads[0])
        self.demands: list[Callable[[], Demand]] = []
        self.errors: dict[Callable[[], Demand], float] = {}
        self.is_empty = not remains[0]
        self.has_null_space = bool(len(pencil.null_vectors))
        self.load_size = scale * float(pencil.load_size(projected[0]))
        self.tolerance, self.error_ratio, self.inner_error_ratio = 0.0, math.inf, 0.0
        self._scale = scale
        self._projected = projected
        self._start: Array | None = None

    def start(self) -> tuple[Array, float]:
        """Return f less its null part, as a vector of moderate size and its scale."""
        operator = self._operator
        return operator.pencil.project(operator.mass.solve(self._projected))[0], self._scale

    def restart(self) -> None:
        """Begin the space afresh."""
        operator, pencil = self._operator, self._operator.pencil
        if self._start is None:
            self._start = self.start()[0]
            self._length = float(pencil.norm(self._start))
            self.norm, self._grid = self._scale * self._length, spectral_grid(operator)
        self.space = KrylovSpace(operator, self._start, self._grid)
        self._find_ritz_pairs()

    @property
    def is_started(self) -> bool:
        """Whether there is a space."""
        return self._start is not None

    def _find_ritz_pairs(self) -> None:
        values, vectors, self._ritz_round_off = self.space.ritz_pairs()
        self.values = np.clip(values, self._grid[0], self._grid[-1])
        self.amplitudes = np.abs(vectors[0])
        self._vectors = (vectors * np.exp(-1j * np.angle(vectors[0]))).real

    def vector(self, weights: Reals) -> Array:
        """Return Σ weights[j] · (unit Ritz vector j)."""
        return np.asarray((self._vectors @ weights) @ self.space.basis.vectors)

    def probe(self, weights: Reals, weight: Callable[[Reals], Reals] = np.ones_like) -> Array:
        """Return a vector shaped like the error of ``vector(weights)``, with that vector's norm.

        It is a multiple of the last vector of the basis, which holds what the others have not
        resolved. The norm is ‖weight(A) ·‖.
        """
        at_ritz = weight(self.values)
        if self.space.basis.size == 1:
            # That vector is f, which may vanish just where its rounding errors count.
            pencil = self._operator.pencil
            noise = pencil.project(pencil.random_vector()).real
            scale = size(at_ritz * weights) / float(weight(self._grid[-1:])[0] * pencil.norm(noise))
            return np.asarray(scale * noise, self.space.basis.vectors.dtype)
        scale = size(at_ritz * weights) / size(at_ritz * self._vectors[-1])
        return np.asarray(scale * self.space.basis.vectors[-1])

    def assess(self) -> None:
        """Set ``errors``, and ``error_ratio``: the largest error bound over the error allowed."""
        self._find_ritz_pairs()
        ratios = [self._error_ratios(source) for source in self.demands]
        self.error_ratio, self.inner_error_ratio = (float(part) for part in np.max(ratios, axis=0))

    def _error_ratios(self, source: Callable[[], Demand]) -> tuple[float, float]:
        """Set one demand's error; return it, and the inner solves' part, over the allowance."""
        demand, bound = source(), self.space.bound
        at_ritz, weights = demand.functions(self.values), demand.weight(self.values)
        norm = max(size(at_ritz * weights * self.amplitudes), TINY)
        self.errors[source] = 0.0
        if self.space.is_invariant:
            return 0.0, 0.0
        # No space gets below the rounding of the functions' largest values.
        floor = 10 * EPS * weights.max() * size(np.abs(at_ritz).max(axis=1)) / norm
        allowed = max(self.tolerance, floor)
        values, on_grid = demand.functions(self._grid), demand.weight(self._grid)
        coordinates = (at_ritz * self.amplitudes) @ self._vectors.T
        with np.errstate(over="ignore"):
            bounds, windows = bound.bounds(values, coordinates, on_grid)
            error = self.errors[source] = min(size(bounds) / norm, 1e100)
        if error > allowed:
            return error / allowed, 0.0
        inexactness = size(bound.inexactness(values, coordinates, windows, on_grid)) / norm
        self.errors[source] += inexactness
        return error_ratios(error, inexactness, allowed)

    def round_off(self, demand: Demand) -> float:
        """Estimate the relative error from rounding the load and the matrices."""
        spectrum = self._operator.spectrum

        def weighted(lam: Reals) -> Array:
            return np.asarray(demand.functions(lam) * demand.weight(lam))

        def gain(lam: Reals) -> Reals:
            return np.array([size(column) for column in weighted(lam).T])

        at_ritz = weighted(self.values) * self.amplitudes
        slope = size(weighted(self.values * (1 + _STEP)) * self.amplitudes - at_ritz) / _STEP
        assert self._start is not None
        lam = np.append(self.values, self.space.unseen(self.values)[::10])
        noise = self._operator.rounding.load_noise(self._start + self.null_part / self._scale)
        of_load = gain(lam).max() * noise / self._length
        of_matrices = slope * (spectrum.round_off + self._ritz_round_off)
        return float(of_load + of_matrices) / max(size(at_ritz), TINY)


def refine(
    operator: Operator, spaces: Sequence[Modes], poles: Sequence[Pole], tolerance: float
) -> None:
    """Grow the spaces until they meet their demands, going on from any earlier call."""
    spaces = [modes for modes in spaces if modes.demands]
    if not spaces:
        return
    for modes in spaces:
        modes.tolerance = tolerance

    for _ in range(_ROUNDS):
        converged(operator, partial(next, _starts(spaces)), poles, _HEADROOM)
        # A space that stopped first was judged by what the other one was then.
        if all(modes.error_ratio <= 1 for modes in _assessed(spaces)):
            return


def _starts(spaces: Sequence[Modes]) -> Iterator[Sequence[Modes]]:
    """Yield the spaces as they are, and then afresh each time that inexact solves spoil them."""
    if all(modes.is_started for modes in spaces):
        yield _assessed(spaces)
    while True:
        for modes in spaces:
            modes.restart()
        yield _assessed(spaces)


def _assessed(spaces: Sequence[Modes]) -> Sequence[Modes]:
    for modes in spaces:
        modes.assess()
    return spaces
