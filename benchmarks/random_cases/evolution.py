"""Random equations in time, with one or two species that have one or two components each.

A linear equation is solved in the eigenvectors of A. A nonlinear one, whose cubic term is set by
``at_stage``, gets the source that belongs to a chosen solution. The reference works with the span 1
and with parts of the size 1; the equation that is run has spans and sizes of any order.
"""

import itertools
import math
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.linalg
import ufl
from dolfinx import fem

from dolfinx_fracpow import FractionalEvolution, FractionalSolver
from dolfinx_fracpow.core.linalg.parallel import Array

from .evolution_reference import PROFILES, LinearSystem
from .steady_reference import Eigenbasis
from .steady_spaces import DenseSpace, Space
from .trial import CutShort, Trial, pick

# Most are tiny, since a run has hundreds of stages. In the others no Krylov space is exhausted.
SPACES = [
    *[(1, (1,), 4, 11)] * 7,
    *[(2, (1,), 3, 3)] * 3,
    *[(1, (1, 2), 3, 4)] * 3,
    *[(2, (1, 1), 2, 2)] * 2,
    (1, (1,), 30, 60),
    (2, (1,), 5, 8),
]
# rtol holds for each step. Their errors may add up to this multiple of it.
ACCUMULATION = 10
# Of at_time, which is some thousand steps. A stiff F can need a hundred times as many.
_MOST_CALLS = 20_000


@dataclass(frozen=True)
class _Species:
    """A species in its M-orthonormal modes, with the rates and mobilities of the span 1."""

    alpha: float | None
    mobility: float
    weight: float
    modes: Array
    mass: Array
    rates: Array
    mobilities: Array

    @property
    def unit(self) -> float:
        """The reaction that is as strong as the fractional term or the time derivative."""
        return float(1 / np.max(self.mobilities / (1 + self.rates)))


class EvolutionProblem:
    """F_i = (R_i (u, v) + wind_i u_x − f_i − g_i, φ), where at_time sets f and at_stage g."""

    def __init__(
        self, rng: np.random.Generator, comm: MPI.Comm, space: Space | None = None
    ) -> None:
        self.space = S = DenseSpace(rng, comm, space or pick(rng, *SPACES))
        self.basis = Eigenbasis(S.K, S.M, S.null, S.groups)
        self.u, self.f, self.g = ([fem.Function(S.V) for _ in range(2)] for _ in range(3))
        self.R, self.wind, self.F = [], [], []
        u, v, phi = (
            x if S.count > 1 else ufl.as_vector([x]) for x in (*self.u, ufl.TestFunction(S.V))
        )
        for f, g in zip(self.f, self.g, strict=True):
            self.R.append(S.constant(np.zeros((S.count, 2 * S.count))))
            self.wind.append(S.constant(0))
            terms = self.R[-1] * ufl.as_vector([*u, *v]) + self.wind[-1] * u.dx(0)
            sources = ufl.inner(f + g, ufl.TestFunction(S.V))
            self.F.append((ufl.inner(terms, phi) - sources) * ufl.dx)
        w = ufl.TrialFunction(S.V) if S.count > 1 else ufl.as_vector([ufl.TrialFunction(S.V)])
        self._block = self.R[0] * ufl.as_vector([*w, *(0 * w)]) + self.wind[0] * w.dx(0)
        self._block = ufl.inner(self._block, phi) * ufl.dx
        dofs = np.flatnonzero(S.function(1.0 * S.fixed).x.array).astype(np.int32)
        self.zero_bcs = [fem.dirichletbc(fem.Function(S.V), [dofs, dofs], S.V)] * int(S.fixed.any())

    def reaction_matrix(self, R: Array, wind: float) -> Array:
        """Return the Jacobian of F's linear terms on the dofs of all species."""
        size = self.space.count

        def block(i: int, j: int) -> Array:
            self.R[0].value[:, :size] = R[i : i + size, j : j + size]
            self.wind[0].value = wind * (i == j == 0)
            return self.space.matrix(self._block)

        starts = range(0, len(R), size)
        return np.block([[block(i, j) for j in starts] for i in starts])

    def species(self, rng: np.random.Generator, diffuses: bool) -> _Species:
        """Draw the exponents, and the weight for the span 1."""
        S = self.space
        if not diffuses:
            modes, ones = np.linalg.inv(np.linalg.cholesky(S.whole_M)).T, np.ones(len(S.labels))
            return _Species(None, 0.0, 1.0, modes, S.whole_M, 0 * ones, ones)
        alpha, s = pick(rng, *rng.uniform(0.1, 1, 4), 0, 1, 1.5), pick(rng, 0, 0, 0, 0.5, 1)
        lam = self.basis.eigenvalues.astype(float)
        rates = self.basis.rates(alpha + s).astype(float)
        slowest = pick(rng, *10 ** rng.uniform(-3, 1.5, 6), 0, 10 ** rng.uniform(2, 6))
        weight = slowest / rates[rates > 0].min()
        mass = np.diag(S.whole_M.sum(axis=1)) if S.keywords["mass"] else S.whole_M
        modes = S.T @ self.basis.vectors.astype(float)
        return _Species(alpha, s, weight, modes, mass, weight * rates, lam**s)

    def trial(self, rng: np.random.Generator) -> Trial:
        """Draw an equation and a call."""
        case = _Case(self, rng)
        return Trial(case.description, ACCUMULATION * case.rtol, case.run, case.error)


class _Case:
    """One equation. Dof vectors hold all dofs of each species in turn, and y their modes."""

    def __init__(self, problem: EvolutionProblem, rng: np.random.Generator) -> None:
        self._problem, S = problem, problem.space
        self._species = species = [problem.species(rng, True)]
        if rng.random() < 0.4:
            species.append(problem.species(rng, rng.random() < 0.5))
        self._beta = pick(rng, *[1] * 6, *rng.uniform(0.05, 1, 2), pick(rng, 0.01, 0.5, 0.999))
        self._span = pick(rng, 1, 10 ** rng.uniform(-6, 6))
        self._origin = self._span * pick(rng, 0, 0, -0.5, 30)
        self.rtol = 10 ** pick(rng, *rng.uniform(-3.5, -2, 11), rng.uniform(-5.5, -3.5))
        self._is_linear = rng.random() < 0.75
        self._parts = np.concatenate([S.labels + i * S.count for i in range(len(species))]).astype(
            int
        )
        shape = len(species), len(S.groups)
        sizes = pick(rng, np.ones(shape), *10 ** rng.uniform(-20, 20, (2, *shape)))
        self._sizes = np.broadcast_to(sizes, (len(species), S.count)).ravel()
        self._modes = scipy.linalg.block_diag(*(s.modes for s in species))
        self._mass = scipy.linalg.block_diag(*(s.mass for s in species))
        self._consistent = np.kron(np.eye(len(species)), S.whole_M)
        self._rates = np.concatenate([s.rates for s in species])
        self._mobilities = np.concatenate([s.mobilities for s in species])
        self._volume = math.sqrt(S.whole_M.sum() / S.count)
        reaction = self._draw_reaction(rng)
        data = self._draw_data(rng, reaction)
        self._stops = sorted([*rng.random(pick(rng, 0, 0, 1, 3)), 1.0])
        self._max_dt = pick(rng, None, None, None, 0.2 * self._span)
        self._options = pick(rng, *[None] * 4, {"ksp_type": "cg", "pc_type": "jacobi"})
        exponents = [(s.alpha, s.mobility, f"rates from {s.rates.min():.1e}") for s in species]
        self.description = (
            f"{S.description}; {exponents}, beta {self._beta:.3g}, span {self._span:.0e}, sizes "
            f"{self._sizes}, {reaction} reaction, {data}, {len(self._stops)} calls, {self._options}"
        )

    def _draw_reaction(self, rng: np.random.Generator) -> str:
        S, species = self._problem.space, self._species
        kind = pick(rng, "no", "mild", "mild", "mild", "stiff", "nearly singular")
        units = np.repeat([s.unit for s in species], S.count)
        slowest = np.repeat([s.rates.min() for s in species], S.count)
        # The rate of the mode on which a reaction has the most effect.
        leading = max(s.rates[np.argmax(s.mobilities / (1 + s.rates))] for s in species)
        if any(s.mobility for s in species) and kind == "nearly singular":
            kind = "mild"
        if kind in ("stiff", "nearly singular") and leading > (3 if kind == "stiff" else 200):
            kind = "mild"
        if kind == "nearly singular" and not self._is_linear:
            kind = "stiff"
        diagonal = {
            "no": 0 * units,
            "mild": units * rng.uniform(-0.4, 0.5, len(units)),
            "stiff": units / (1 + slowest) * 10 ** rng.uniform(0.7, 1.5),
            "nearly singular": rng.uniform(0, 2) - slowest,
        }[kind]
        below = np.tril(rng.uniform(-0.3, 0.3, (len(units),) * 2), -1) * units.min()
        coupling = pick(rng, 0 * below, below, below - below.T) * (kind in ("mild", "stiff"))
        self._R = np.diag(diagonal) + coupling
        self._wind = pick(rng, 0, 0, 0, 0.02 * S.length * units[0]) * (kind == "mild")
        self._cubes = np.zeros(len(units)) if self._is_linear else 0.1 * units
        if leading > 10 and (kind != "no" or not self._is_linear):
            # Here the stages are a fixed-point iteration, whose error is of the first order.
            self.rtol = max(self.rtol, 3e-3)
        self._C = self._problem.reaction_matrix(self._R, self._wind)
        return kind + ", coupled" * bool(coupling.any()) + ", wind" * bool(self._wind)

    def _random(self, rng: np.random.Generator, is_rough: bool) -> Array:
        """Return a dof vector whose entries are of the order 1."""
        points = np.tile(self._problem.space.points, (len(self._species), 1))
        if is_rough:
            return np.asarray(0.5 + rng.uniform(-1, 1, len(points)))
        return np.asarray(0.5 + np.cos(points @ rng.uniform(1, 5, points.shape[1]) + self._parts))

    def _draw_data(self, rng: np.random.Generator, reaction: str) -> str:
        S, is_rough, count = self._problem.space, rng.random() < 0.5, len(self._sizes)
        names = [name for name in PROFILES if name != "wave" or self._beta == 1]
        self._source, self._level = pick(rng, None, *names), pick(rng, None, None, *names)
        self._start = self._random(rng, is_rough) * (rng.random(count) < 0.75)[self._parts]
        units = np.repeat([s.unit for s in self._species], S.count)
        self._f = self._random(rng, is_rough) * (units * (rng.random(count) < 0.8))[self._parts]
        self._extension = np.zeros(len(self._parts))
        if not (S.fixed.any() and self._is_linear):
            self._level = None
        if self._level:
            height = S.points[:, -1]
            data = S.fixed * (1 + height + np.cos(2 * np.pi * S.points[:, 0]) / 2)
            harmonic = self._problem.basis.harmonic(S.T.T @ S.whole_K @ data).astype(float)
            self._extension[: len(data)] = data - S.T @ harmonic
        # Without atol, a solution that decays for good is followed until it underflows.
        decays = max(s.rates.min() for s in self._species) > 10 or reaction.startswith("stiff")
        self._atol = self.rtol * self._volume * pick(rng, 1e-2, *[0] * 3 * (not decays))
        smoothing = 1 + self._rates / self._rates[self._rates > 0].min(initial=np.inf)
        self._path = [
            self._modes.T @ self._mass @ x * (self._mobilities > 0) / smoothing
            for x in (0.3 * self._random(rng, is_rough), self._random(rng, False))
        ]
        return (
            f"{'rough' if is_rough else 'smooth'}, {'linear' if self._is_linear else 'cubic'}, "
            f"source {self._source}, data {self._level}, atol {self._atol:.0e}"
        )

    def _manufactured(self, t: float) -> tuple[Array, Array]:
        """Return y = y(0) + a t^β + b t², and the source f that makes it the solution."""
        (a, b), beta = self._path, self._beta
        y = self._modes.T @ self._mass @ self._start + a * t**beta + b * t**2
        rate = a * math.gamma(1 + beta) + 2 * b * t ** (2 - beta) / math.gamma(3 - beta)
        forcing = (rate + self._rates * y) / np.where(
            self._mobilities > 0, self._mobilities, np.inf
        )
        x = self._modes @ y
        load = self._mass @ (self._modes @ forcing) + self._C @ x
        return y, np.linalg.solve(self._consistent, load) + self._cubes[self._parts] * x**3

    def run(self) -> tuple[Array, float]:
        """Run the evolution, and return the dofs over the sizes of their parts."""
        problem, S, count = self._problem, self._problem.space, len(self._species)
        units, pace = self._sizes[self._parts], self._span**-self._beta

        def put(x: Array, functions: list[fem.Function]) -> None:
            for values, function in zip(np.split(x, count), functions, strict=False):
                S.function(values, function)

        def dofs() -> Array:
            return np.concatenate([S.values(u) for u in problem.u[:count]]) / units

        calls = itertools.count()

        def at_time(now: float) -> None:
            if next(calls) > _MOST_CALLS:
                raise CutShort
            t = max((now - self._origin) / self._span, 0)
            if not self._is_linear:
                put(pace * units * self._manufactured(t)[1], problem.f)
            elif self._source:
                put(pace * units * self._f * PROFILES[self._source](t), problem.f)
            if self._level:
                put(units * self._extension * PROFILES[self._level](t), [S.data])

        def at_stage(now: float) -> None:
            put(-pace * units * self._cubes[self._parts] * dofs() ** 3, problem.g)

        for function in (*problem.u, *problem.f, *problem.g, S.data):
            function.x.array[:] = 0
        put(units * self._start, problem.u)
        R = np.zeros((2 * S.count,) * 2)
        R[: len(self._R), : len(self._R)] = pace * self._R * self._sizes[:, None] / self._sizes
        problem.R[0].value, problem.R[1].value = np.split(R, 2)
        problem.wind[0].value = pace * self._wind
        has_F = self._source or self._R.any() or not self._is_linear
        with ExitStack() as stack:
            solvers = [self._solver(stack, index) for index in range(count)]
            forms, functions = problem.F[:count] if has_F else [None] * count, problem.u[:count]
            is_single = count == 1
            evolution = FractionalEvolution(
                *(x[0] if is_single else x for x in (solvers, forms, functions)),
                weight=[pace * s.weight for s in self._species],
                t=S.constant(self._origin),
                rtol=self.rtol,
                at_time=at_time,
                atol=self._atol * self._sizes.reshape(count, -1).min(axis=1),
                max_dt=self._max_dt,
                at_stage=None if self._is_linear else at_stage,
                mobility=[s.mobility for s in self._species],
                time_order=self._beta,
            )
            stack.callback(evolution.destroy)
            for stop in self._stops:
                evolution.advance(self._origin + stop * self._span)
        # An evolution that warns makes no claim about its error.
        return dofs(), math.inf

    def _solver(self, stack: ExitStack, index: int) -> FractionalSolver | None:
        S, alpha = self._problem.space, self._species[index].alpha
        if alpha is None:
            return None
        keywords: dict[str, Any] = S.keywords | ({"bcs": self._problem.zero_bcs} if index else {})
        solver = FractionalSolver(S.a, alpha, petsc_options=self._options, **keywords)
        return stack.enter_context(solver)

    def _norms(self, x: Array) -> Array:
        return np.sqrt(np.bincount(self._parts, x * (self._mass @ x)))

    def error(self, x: Array, is_second: bool) -> float:
        """Return the largest error of a part, over its size or that of what may cancel in it."""
        V, start = self._modes, self._modes.T @ self._mass @ self._start
        if not self._is_linear:
            exact = V @ self._manufactured(1.0)[0]
            sizes = np.maximum(self._norms(exact), self._norms(V @ start))
            return self._relative(x - exact, sizes)

        def forcing(load: Array) -> Array:
            return np.asarray((self._mobilities * (V.T @ load).T).T)

        system = LinearSystem(np.diag(self._rates) + forcing(self._C @ V), self._beta, is_second)
        propagator = system.propagator()
        terms: list[Any] = [V @ propagator @ start]
        if self._source:
            terms.append(V @ system.response(self._source, forcing(self._consistent @ self._f)))
        if self._level:
            p = V.T @ self._mass @ self._extension
            outside = self._extension - V @ p
            y = system.response(self._level, self._rates * p - forcing(self._C @ outside))
            terms.append(V @ y + PROFILES[self._level](1.0) * outside)
        # An early error is relative to the size then, and may decay as the slowest mode does.
        sizes = np.max([self._norms(term) for term in (*terms, self._extension)], axis=0)
        reach, initial = V @ propagator @ V.T @ self._mass, self._norms(V @ start)
        root = np.sqrt(np.diag(self._mass))
        for i, j in np.ndindex(len(sizes), len(sizes)):
            block = (root[:, None] * reach / root)[np.ix_(self._parts == i, self._parts == j)]
            sizes[i] = max(sizes[i], np.linalg.norm(block, 2) * initial[j])
        return self._relative(x - sum(terms), sizes)

    def _relative(self, error: Array, sizes: Array) -> float:
        # The reference has an absolute error, and so cannot judge a part that has all but vanished.
        floor = self._atol / self.rtol + 1e-9 * self._volume / self.rtol
        return float(np.max(self._norms(error) / (sizes + floor)))
