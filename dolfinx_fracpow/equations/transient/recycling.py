"""Sums Σ_k g_k(A) v_k for a stream of vectors that change slowly, as those of time steps do.

The vectors met so far span a few orthonormal *seeds* q_i, and each seed has a rational Krylov space
of its own. A new vector is v = Σ c_i q_i + r, so

    g(A) v = Σ c_i g(A) q_i + g(A) r.

The spaces give the first part for any g, without a solve. The remainder r is about as small as the
error of extrapolating the earlier vectors. It becomes a new seed, whose space needs few digits,
unless a constant may stand in for g on it.

The solution itself is such a sum from the step before, and is carried on by its coordinates in the
spaces (``Chain``). As a new vector it would turn its own small errors into seeds.

Each space bounds its error (``krylov/bound.py``). The errors of different seeds are taken as
independent, and the spaces with the largest are extended until their Euclidean norm is small
enough, each with the operator's pole that is nearest to the λ at which its bound is attained.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dolfinx_fracpow.core.linalg import norms
from dolfinx_fracpow.core.linalg.parallel import EPS, Array, components, everywhere
from dolfinx_fracpow.core.operator import Operator
from dolfinx_fracpow.core.rational.function import Reals
from dolfinx_fracpow.core.shifted.routes import Route
from dolfinx_fracpow.core.shifted.systems import Keep
from dolfinx_fracpow.core.strategies.krylov.basis import Basis
from dolfinx_fracpow.core.strategies.krylov.iteration import MAX_DIMENSION, spectral_grid
from dolfinx_fracpow.core.strategies.krylov.planning import Pole, prepare_poles
from dolfinx_fracpow.core.strategies.krylov.space import KrylovSpace
from dolfinx_fracpow.errors import KrylovLimitError

# Maps eigenvalues to an array of the shape (results, vectors, eigenvalues).
FunctionMatrix = Callable[[Reals], Reals]

# The spaces are dropped between steps if they hold this many vectors, or ``factor_memory`` bytes.
_MOST_VECTORS = 300
# A seed's copy, and the two products that its space keeps.
_VECTORS_FOR_A_SEED = 3
# Of the error allowed, the part for remainders that do not become seeds.
_REMAINDERS = 0.5
# Of Σ max|g_k| ‖v_k‖, the least error that is asked for.
_ROUND_OFF = 100 * EPS
# The most by which the solution's parts in the spaces may exceed their sum.
_CANCELLATION = 10
# The steps in which the pole nearest to the largest error must halve the bound.
_GREEDY_STEPS = 4
# A bound that has not halved in so many steps has stalled, if round-off can explain its size.
_PATIENCE, _HIGHEST_STALL = 20, 1e-6
# Iterative solves aim at this part of the relative error allowed, or at √(λ_min/λ_max) if that is
# less, since a residual's effect grows like √κ. Later calls may then ask for ten times more.
_RESIDUAL, _RESERVE = 0.003, 10
# A run with F solves at least about this often with each pole, and to so many digits. Allen–Cahn
# took twice as many solves in 15 steps.
_USUAL_SOLVES, _USUAL_DIGITS = 50, 7


@dataclass(frozen=True)
class Chain:
    """How one sum takes part in a step from a solution to the next. It only affects the cost.

    Attributes:
        row: The result that is a term of the next solution.
        is_first: Whether this is the step's first sum, whose first vector is the solution.
    """

    row: int
    is_first: bool = False


class _Seed:
    """The Krylov space of a unit vector q, with the basis Q and the projection H of A.

    It approximates f(A) q + g(A) Q y by Q (f(H) e_0 + g(H) y).

    Attributes:
        solution: y, the coordinates of this space's part of the solution.
        following: Those of the next solution, as far as its terms are known.
    """

    def __init__(self, operator: Operator, start: Array, grid: Reals) -> None:
        self.space, self._ends = KrylovSpace(operator, start, grid), (grid[0], grid[-1])
        self.solution = self.following = np.zeros(0, start.dtype)
        self.refresh()

    def refresh(self) -> None:
        """Bring the Ritz pairs and the bound up to date with the space."""
        ritz, self._vectors, _ = self.space.ritz_pairs()
        self.ritz = np.clip(ritz, *self._ends)
        self._functions = self.space.bound.weighted_functions()
        self.solution, self.following = (
            np.append(y, np.zeros(len(ritz) - len(y))) for y in (self.solution, self.following)
        )

    def coordinates(self, f: Array, g: Reals | None) -> Array:
        """Return f(H) e_0 + g(H) y, from rows of values at the Ritz values."""
        amplitudes = f * self._vectors[0].conj()
        if g is not None:
            amplitudes = amplitudes + g * (self.solution @ self._vectors.conj())
        return np.asarray(amplitudes @ self._vectors.T)

    def errors(self, f: Array, g: Reals | None, coordinates: Array) -> Reals:
        """Return curves whose maxima bound the errors, from rows of values on the grid."""
        if self.space.is_invariant:
            return np.zeros(f.shape)
        errors = f * self._functions[0] - coordinates @ self._functions
        return np.abs(errors if g is None else errors + g * (self.solution @ self._functions))


class RecycledSpaces:
    """The seeds of one operator. They hold no PETSc object. Every method is collective."""

    def __init__(self, operator: Operator, dtype: np.dtype) -> None:
        self._operator, self._pencil, self._dtype = operator, operator.pencil, dtype
        self._vector_bytes = dtype.itemsize * self._pencil.size / self._pencil.comm.size
        self._clear()

    def _clear(self) -> None:
        pencil = self._pencil
        self._grid = spectral_grid(self._operator) if pencil.range_dimension else np.zeros(0)
        self._basis = Basis(pencil, lambda x: pencil.M @ x, self._dtype)
        self._seeds: list[_Seed] = []
        # Σ Q y over the seeds, for this solution and the next.
        self._solution = self._following = np.zeros(pencil.local_size, self._dtype)
        # The least relative error that the inexact solves so far allow.
        self._finest, self._is_exact = math.inf, True

    def _is_full(self) -> bool:
        held = sum(seed.space.basis.size + _VECTORS_FOR_A_SEED for seed in self._seeds)
        fits = held * self._vector_bytes <= self._operator.systems.memory
        return held > _MOST_VECTORS or not everywhere(self._pencil.comm, fits)

    def accept(self) -> None:
        """Take the sum of the chained results as the solution."""
        self._solution = self._following
        for seed in self._seeds:
            seed.solution = seed.following

    def apply(
        self, g: FunctionMatrix, block: Array, sizes: Reals, allowed: float, chain: Chain | None
    ) -> Array:
        """Return the rows Σ_k g[j, k](A) block[k].

        Args:
            g: The functions. Their values at λ = 0 act on the null space.
            block: The vectors, one in each row.
            sizes: Their mass norms, roughly, which must be finite.
            allowed: The error of each result in the mass norm, unless round-off is larger.
            chain: The sum's part in a step, if any.
        """
        rest = self._pencil.project(block)
        if is_first := chain is not None and chain.is_first:
            self._begin_step(rest[0], sizes[0])
        values = g(np.append(0.0, self._grid))
        results, on_grid = values[:, :, 0] @ (block - rest), values[:, :, 1:]
        reach = np.abs(on_grid).max(axis=2, initial=0) @ sizes
        if not reach.any():
            return np.asarray(results)
        if allowed < _ROUND_OFF * reach.max() and self._sharpens(g, on_grid):
            return self.apply(g, block, sizes, allowed, chain)
        errors = np.maximum(allowed, np.maximum(_ROUND_OFF * reach, 1e-305))
        relative = float(np.min(errors / np.maximum(reach, errors)))
        # A lone vector is a small term within a step. As the first seed, it would cost as much as
        # the solution does, since the solution has a large part along it.
        may_clear = is_first or len(block) > 1
        if (may_clear and self._is_full()) or (relative < self._finest and not self._is_exact):
            self._clear()
        if relative < self._finest:
            self._finest = relative / _RESERVE
        if is_first:
            rest = np.concatenate([rest[:1] - self._solution, rest[1:]])

        highest, lowest = on_grid.max(axis=2), on_grid.min(axis=2)
        # What a unit remainder of each vector adds to the error, over what it may add.
        spreads = (highest - lowest) / 2 * sizes / (_REMAINDERS * errors[:, None] / len(block))
        coordinates = np.zeros((len(block), self._basis.size + len(block)), self._dtype)
        # The solution comes last: what is left of it lies mostly along the other vectors.
        for k in np.flatnonzero(sizes)[::-1]:
            row, remainder = self._decompose(rest[k] / sizes[k], spreads[:, k].max())
            coordinates[k, : len(row)] = sizes[k] * row
            results += np.outer((highest[:, k] + lowest[:, k]) / 2 * sizes[k], remainder)
        if not self._seeds:
            return np.asarray(results)
        found = self._converge(g, on_grid, coordinates.T, is_first, errors, reach)
        in_spaces = np.zeros(results.shape, self._dtype)
        for seed, y in zip(self._seeds, found, strict=True):
            in_spaces += y @ seed.space.basis.vectors
        if chain is not None:
            self._following = self._following + in_spaces[chain.row]
            for seed, y in zip(self._seeds, found, strict=True):
                seed.following = seed.following + y[chain.row]
        return np.asarray(results + in_spaces)

    def _begin_step(self, z: Array, size: float) -> None:
        """Start on the next solution. Forget this one if it is not z, or its parts cancel."""
        parts = norms.size(np.concatenate([[0], *(seed.solution for seed in self._seeds)]))
        is_stale = parts > _CANCELLATION * size
        is_stale = is_stale or (
            parts > 0 and norms.size_of(self._pencil, z - self._solution) > size
        )
        self._following = np.zeros_like(self._solution)
        self._solution = self._following if is_stale else self._solution
        for seed in self._seeds:
            seed.following = np.zeros_like(seed.solution)
            seed.solution = seed.following if is_stale else seed.solution

    def _sharpens(self, g: FunctionMatrix, on_grid: Reals) -> bool:
        """Raise the lower bound of the spectrum if g falls tenfold between it and λ_min."""
        spectrum = self._operator.spectrum
        inside = np.abs(on_grid[:, :, self._grid >= spectrum.lowest]).max(axis=(1, 2), initial=0)
        if np.all(np.abs(on_grid).max(axis=(1, 2)) <= 10 * inside):
            return False
        self._operator.sharpen()
        if self._operator.spectrum.lower < 1.001 * self._grid[0]:
            return False
        self._clear()
        return True

    def _decompose(self, v: Array, spread: float) -> tuple[Array, Array]:
        """Return c and r in v = Σ c_i q_i + r, with a new seed if spread · ‖r‖ would exceed 1."""
        pencil, seeds = self._pencil, self._basis.vectors
        if spread <= 1:
            return np.zeros(0), v
        row = components(pencil.comm, seeds, pencil.M @ v)
        remainder = pencil.project(v - row @ seeds)
        if spread * pencil.norm(remainder) <= 1:
            return row, remainder
        more = self._basis.append(remainder)
        if self._basis.size == len(self._seeds):
            return row + more[:-1], np.zeros_like(v)
        self._seeds.append(_Seed(self._operator, self._basis.vectors[-1], self._grid))
        return np.append(row, 0) + more, np.zeros_like(v)

    def _converge(
        self,
        g: FunctionMatrix,
        on_grid: Reals,
        c: Array,
        is_first: bool,
        errors: Reals,
        reach: Reals,
    ) -> list[Array]:
        """Extend the spaces, and return the coordinates of the results in each."""
        seeds, grid = self._seeds, self._grid

        found: list[Array] = [np.zeros(0)] * len(seeds)
        # Each space's bounds over the errors allowed, and the λ at which the largest is attained.
        bounds, places = np.zeros((len(seeds), len(errors))), np.zeros(len(seeds))
        least, waited = np.full(len(seeds), math.inf), np.zeros(len(seeds), int)
        noise = np.maximum(min(_ROUND_OFF * grid[-1] / grid[0], _HIGHEST_STALL) * reach / errors, 1)
        active, poles = np.arange(len(seeds)), None
        while True:
            ritz = [seeds[i].ritz for i in active]
            pieces = np.split(g(np.concatenate(ritz)), np.cumsum([*map(len, ritz)])[:-1], axis=2)
            for i, at_ritz in zip(active, pieces, strict=True):
                found[i] = seeds[i].coordinates(c[i] @ at_ritz, at_ritz[:, 0] if is_first else None)
                curves = seeds[i].errors(
                    c[i] @ on_grid, on_grid[:, 0] if is_first else None, found[i]
                )
                curves /= errors[:, None]
                bounds[i], places[i] = curves.max(axis=1), grid[curves.max(axis=0).argmax()]
            worst = bounds.max(axis=1)
            has_halved = worst < least / 2
            least[has_halved], waited[has_halved] = worst[has_halved], 0
            worst[(waited >= _PATIENCE) & np.all(bounds <= noise, axis=1)] = 0
            order = np.argsort(worst)
            active = order[np.hypot.accumulate(worst[order]) > 1 - _REMAINDERS]
            if not len(active):
                return found
            poles = poles or self._poles(is_long_run=c.shape[1] > 1)
            shifts = np.maximum([pole.shift for pole in poles], grid[0])
            # A pole cuts the error most near itself. Where that has not helped, take all in turn.
            nearest = np.abs(np.log(places[:, None] / shifts)).argmin(axis=1)
            choices = np.where(waited < _GREEDY_STEPS, nearest, waited % len(poles))[active]
            for choice in np.unique(choices):
                self._extend([seeds[i] for i in active[choices == choice]], poles[choice])
            waited[active] += 1

    def _poles(self, is_long_run: bool) -> list[Pole]:
        """Return the operator's poles. For a long run, factor at once those that repay it."""
        operator, systems, costs = (
            self._operator,
            self._operator.systems,
            self._operator.systems.costs,
        )
        poles = prepare_poles(operator)
        fits = len(poles) * costs.factor_bytes <= systems.memory
        for pole in poles if is_long_run and operator.chooses_routes and fits else []:
            if (
                pole.shift > 0
                and (route := systems.iterative.route(pole.shift)) is not Route.FACTOR
            ):
                least = np.array(operator.spectrum.lowest + pole.shift)
                saving = costs.solve(route, _USUAL_DIGITS, least) - costs.back_solve
                if _USUAL_SOLVES * saving > costs.factor:
                    systems.iterative.abandon(pole.shift)
        # A singular K is factored with a tiny shift. As a pole, that needs no solve to undo it.
        return [replace(pole, shift=max(pole.shift, systems.least_shift)) for pole in poles]

    def _extend(self, seeds: list[_Seed], pole: Pole) -> None:
        """Add a vector to each of some spaces, by one block of solves."""
        if max(seed.space.basis.size for seed in seeds) >= MAX_DIMENSION:
            raise KrylovLimitError(
                f"a Krylov iteration did not converge in {MAX_DIMENSION} steps; raise rtol"
            )
        share = min(_RESIDUAL, math.sqrt(self._grid[0] / self._grid[-1]))
        rtol = max(_RESERVE * share * self._finest, EPS)
        loads = np.array([seed.space.next_load(pole) for seed in seeds])
        solutions, residuals = self._operator.systems.solve(pole.shift, loads, rtol, Keep.YES)
        self._is_exact = self._is_exact and not residuals.any()
        for seed, solution, residual in zip(seeds, solutions, residuals, strict=True):
            seed.space.extend([pole], solution[None], residual[None])
            seed.refresh()
