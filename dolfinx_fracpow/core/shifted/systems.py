"""The solvers of K + σM: made on demand, kept while they fit, refactored when they do not.

A factor that is not kept is the *scratch* factor. The next shift refills its matrix, and so reuses
its storage and its symbolic analysis.
"""

import math
from collections.abc import Mapping
from enum import Enum, auto
from functools import cached_property
from weakref import WeakSet

import numpy as np

from dolfinx_fracpow.core.linalg.matrix import without_zeros
from dolfinx_fracpow.core.linalg.parallel import EPS, Array, everywhere
from dolfinx_fracpow.core.linalg.pencil import Pencil
from dolfinx_fracpow.errors import SolveError

from .costs import Costs
from .factor_reuse import Analyses
from .inner_solver import InnerSolver
from .iterative import IterativeSystems
from .matrices import refill, shifted_matrix
from .memory import default_factor_memory
from .routes import Route
from .work import Work

# A MUMPS factor holds five communicators, and MPICH has about 2,000 for the whole program. So the
# limit is on the factors of all solvers together, though each may have those of a Krylov space.
MAX_KEPT = 200
_ALWAYS_KEPT = 3
# The most factors of a Krylov space. Its other poles are high enough for CG.
MAX_FACTORS = 3
# Reading the free memory takes a noticeable part of a solve whose factor has so few bytes.
_NOT_WORTH_ASKING = 1e7
# The part of its entries that K must store as zeros to get a factor of another pattern.
_WORTH_PRUNING = 0.1
_all_systems: "WeakSet[ShiftedSystems]" = WeakSet()


class Keep(Enum):
    """What becomes of a factor after its solve."""

    NO = auto()
    IF_IT_FITS = auto()
    YES = auto()


class ShiftedSystems:
    """Solves (K + σM) x = b on the complement of the null space.

    Args:
        pencil: The matrices.
        prefix: The options prefix of every factor.
        options: The options of every factor.
        memory: The bytes on each rank for factors that outlive a call of ``trim``.
        prunes: Whether to leave K's stored zeros, which right angles in a mesh give, out of its
            factor. That factor is then sparser, but no other can reuse its analysis.
        cg_options: Options for the shifts that ``iterative`` serves in place of a factor.
        analyses: Where to look for a factor to refill, and to leave some in ``hand_on``.
    """

    def __init__(
        self,
        pencil: Pencil,
        prefix: str,
        options: Mapping[str, object],
        memory: float,
        prunes: bool = False,
        cg_options: Mapping[str, object] | None = None,
        analyses: Analyses | None = None,
    ) -> None:
        self.pencil, self.prefix, self.options, self.memory = pencil, prefix, options, memory
        self._may_prune = prunes
        self.work, self._analyses = Work(), analyses or Analyses()
        self.kept: dict[float, InnerSolver] = {}
        self.costs = Costs(pencil)
        self.iterative = IterativeSystems(pencil, self.costs, prefix, cg_options or {}, self.work)
        self._scratch: InnerSolver | None = None
        self._scratch_shift = math.nan
        self.least_shift = pencil.least_shift
        self.lowest_eigenvalue = math.inf
        _all_systems.add(self)

    def solve(
        self,
        shift: float,
        loads: Array,
        rtol: float | None,
        keep: Keep,
        of_solution: float | None = None,
    ) -> tuple[Array, Array]:
        """Return the solutions for a block of loads, and the sizes of their residuals.

        ``rtol`` is the residual allowed, over the load. With ``None`` nothing is measured or
        adapted, so the result is linear in the loads. ``of_solution`` is the residual allowed over
        the solution's mass norm; the shared hierarchy can watch that, and then ignores ``rtol``.
        """
        factored = max(shift, self.least_shift)
        x, residuals = self._solve(factored, loads, rtol, keep, of_solution)
        if factored > shift:
            # The null space made us add a shift. With B = (K + factored · M)⁻¹, the Neumann series
            # Σ ((factored − shift) B M)^k B takes it back.
            contraction = factored / (self.lowest_eigenvalue + factored)
            term = x
            for _ in range(math.ceil(math.log(EPS) / math.log(max(contraction, EPS))) - 1):
                rtol = rtol and min(rtol / max(contraction, EPS), 0.1)
                load = (factored - shift) * (self.pencil.M @ term)
                term, more = self._solve(factored, load, rtol, keep)
                x, residuals = x + term, residuals + more
        return x, residuals

    def _solve(
        self,
        shift: float,
        loads: Array,
        rtol: float | None,
        keep: Keep,
        of_solution: float | None = None,
    ) -> tuple[Array, Array]:
        loads = self.pencil.project_load(loads)
        result = None
        if rtol is not None and self.iterative.route(shift) is not Route.FACTOR:
            result = self.iterative.solve(shift, loads, rtol, of_solution)
            if result is None:
                self.require_room_for_a_factor()
                self.iterative.abandon(shift)
        if result is None:
            solver = self.factor(shift, keep)
            before = solver.iterations
            if rtol is None:
                result = solver.apply(loads), np.zeros(len(loads))
            else:
                result = solver.solve(loads, rtol)
            self.work.count(solver.name, len(loads), solver.iterations - before)
        return self.pencil.project(result[0]), result[1]

    @property
    def _prunes(self) -> bool:
        return self._may_prune and self.pencil.stored_zeros > _WORTH_PRUNING * self.pencil.nonzeros

    @property
    def route_of_K(self) -> Route:
        """The route of the shift 0."""
        return self.iterative.route(self.least_shift)

    @property
    def factored_shifts(self) -> list[float]:
        """The shifts that have a factor now."""
        return [*self.kept, *([self._scratch_shift] if self._scratch else [])]

    @cached_property
    def has_room_for_a_factor(self) -> bool:
        """Whether one fits in all the free memory, which is twice what kept factors may take."""
        needed = self.costs.factor_bytes
        return needed <= _NOT_WORTH_ASKING or needed <= 2 * default_factor_memory(self.pencil.comm)

    def require_room_for_a_factor(self) -> None:
        """Raise, after CG has failed, rather than start a factor that would exhaust the memory."""
        if not self.has_room_for_a_factor:
            raise SolveError(
                "CG did not converge, and a factor in its place would need about "
                f"{self.costs.factor_bytes / 1e9:.2g} GB on each rank, which is more than is free. "
                "Use more nodes; or name a preconditioner that suits the operator in "
                "petsc_options; or try the factor all the same with {'pc_type': 'cholesky'}."
            )

    def factor_K_from_now_on(self) -> None:
        """Make solves with K exactly linear, unless the options name an iterative solver."""
        self.iterative.abandon(self.least_shift)

    def factors_pay(self, shifts: int, steps: float, uses: int) -> bool:
        """Return whether factors fit and beat so many steps on all lanes, over some uses."""
        costs = self.costs
        by_factors = shifts * (costs.factor / uses + costs.back_solve)
        return self._fit(shifts) and by_factors < steps * costs.step_on_all_lanes

    def iterate_if_cheaper(self, shift: float, digits: float) -> None:
        """Put a shift on the shared hierarchy, if its solves need few digits in all."""
        shift, costs = max(shift, self.least_shift), self.costs
        if self.iterative.hierarchy is None or shift in self.factored_shifts:
            return
        least = np.array(self.lowest_eigenvalue + shift)
        if not self.has_room_for_a_factor:
            self.iterative.assign(shift, Route.MULTIGRID)
        elif costs.solve(Route.MULTIGRID, digits, least) < costs.factor:
            self.iterative.assign(shift, Route.MULTIGRID, costs.factor)

    def factor_what_pays(self) -> None:
        """Factor the shifts whose iterations have cost more than a factor, while those fit."""
        for shift in self.iterative.overdue():
            count = len(self.factored_shifts) + 1
            if count <= MAX_FACTORS and self._fit(count):
                self.iterative.abandon(shift)
                self.factor(shift, Keep.YES)

    def factor(self, shift: float, keep: Keep) -> InnerSolver:
        """Return a solver for the shift. One that is not kept is valid until the next call."""
        shift = max(shift, self.least_shift)
        if shift in self.kept:
            return self.kept[shift]
        if self._scratch is None or self._scratch_shift != shift:
            self._load_scratch(shift)
        solver = self._scratch
        assert solver is not None
        fits = keep is Keep.IF_IT_FITS and self._fit(len(self.kept) + 1)
        if (keep is Keep.YES or fits) and self._has_communicators():
            self.kept[shift], self._scratch = solver, None
        return solver

    def _has_communicators(self) -> bool:
        in_use = sum(len(systems.kept) for systems in _all_systems)
        return everywhere(self.pencil.comm, len(self.kept) < _ALWAYS_KEPT or in_use < MAX_KEPT)

    def _load_scratch(self, shift: float) -> None:
        K = self.pencil.K.mat
        if self._prunes and 0 in (shift, self._scratch_shift):
            self.release_scratch()
        is_pruned = self._prunes and shift == 0
        if self._scratch is None and not is_pruned:
            self._scratch = self._analyses.take(self.pencil, self.prefix, self.options)
        if self._scratch is None:
            mat = without_zeros(K) if is_pruned else shifted_matrix(self.pencil, shift)
            self._scratch = InnerSolver(
                mat, self.pencil.M_diagonal, self.prefix, self.options, self.pencil.is_symmetric
            )
        else:
            refill(self._scratch.matrix.mat, self.pencil, shift)
        self.work.factorizations += 1
        self._scratch_shift = shift
        try:
            self._scratch.set_up()
        except BaseException:
            self.release_scratch()
            raise
        self.costs.learn_factor(self._scratch)

    def _fit(self, factors: int) -> bool:
        return factors * self.costs.factor_bytes <= self.memory

    def rename(self, prefix: str) -> None:
        """Move the kept solvers under another options prefix."""
        self.prefix = prefix
        for solver in self.kept.values():
            assert solver.ksp is not None
            solver.ksp.setOptionsPrefix(prefix)

    def trim(self) -> None:
        """Free the factors that do not fit in the memory, and any left from before an update."""
        self._analyses.destroy()
        while not self._fit(len(self.kept)):
            self.kept.popitem()[1].destroy()
        if self._scratch and not self._fit(len(self.kept) + 1):
            self.release_scratch()

    def release_scratch(self) -> None:
        """Free the factor that is not kept, and with it the symbolic analysis."""
        if self._scratch is not None:
            self._scratch.destroy()
        self._scratch = None

    def release_kept(self) -> None:
        """Free the solvers of all shifts but 0. K's factor stays as the scratch factor."""
        if (shift := self.least_shift) in self.kept:
            self.release_scratch()
            self._scratch, self._scratch_shift = self.kept.pop(shift), shift
        while self.kept:
            self.kept.popitem()[1].destroy()
        self.iterative.release(but=shift)

    def hand_on(self) -> None:
        """Keep a few factors, whose symbolic analysis an updated pencil can reuse.

        Only ``destroy`` may follow.
        """
        if self._scratch is not None:
            self.kept[self._scratch_shift], self._scratch = self._scratch, None
        shifts = [s for s in self.kept if self.kept[s].is_direct and (s > 0 or not self._prunes)]
        solvers = [self.kept.pop(shift) for shift in shifts[:_ALWAYS_KEPT]]
        self._analyses.keep(solvers, self.pencil, self.prefix, self.options)

    def destroy(self) -> None:
        """Free every factor."""
        self.release_kept()
        self.iterative.destroy()
        self.release_scratch()
