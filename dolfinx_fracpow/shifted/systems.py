"""The solvers of K + σM: made on demand, kept while they fit, refactored when they do not."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum, auto
from weakref import WeakSet

import numpy as np
from petsc4py import PETSc

from ..linalg.matrix import without_zeros
from ..linalg.parallel import EPS, Array, everywhere, inner
from ..linalg.pencil import Pencil
from .inner_solver import InnerSolver

# A MUMPS factor holds five communicators, and MPICH has about 2,000 for the whole program. So the
# limit is on the factors of all solvers together, though each may have those of a Krylov space.
MAX_KEPT = 200
_ALWAYS_KEPT = 3
_all_systems: "WeakSet[ShiftedSystems]" = WeakSet()
_JACOBI_CG = {"ksp_type": "cg", "pc_type": "jacobi"}
_BYTES_PER_SCALAR = np.dtype(PETSc.ScalarType).itemsize


class Keep(Enum):
    """What becomes of a factor after its solve."""

    NO = auto()
    IF_IT_FITS = auto()
    YES = auto()


@dataclass
class Work:
    """Counts of the work on shifted systems."""

    factorizations: int = 0
    solves: int = 0


class ShiftedSystems:
    """Solves (K + σM) x = b on the complement of the null space.

    Args:
        pencil: The matrices.
        prefix: The options prefix of every factor.
        options: The options of every factor.
        memory: The bytes on each rank for factors that outlive a call of ``trim``.
        prunes: Whether to leave K's stored zeros, which right angles in a mesh give, out of its
            factor. That factor is then sparser, but no other can reuse its analysis.
    """

    def __init__(
        self,
        pencil: Pencil,
        prefix: str,
        options: Mapping[str, object],
        memory: float,
        prunes: bool = False,
    ) -> None:
        self.pencil, self.prefix, self.options, self.memory = pencil, prefix, options, memory
        self._prunes = prunes and pencil.stored_zeros > 0.1 * pencil.nonzeros
        self.work = Work()
        self.kept: dict[float, InnerSolver] = {}
        self._iterative: dict[float, InnerSolver] = {}
        self._scratch: InnerSolver | None = None
        self._scratch_shift: float | None = None
        # The least shift that makes a singular K safely definite in floating point.
        null = pencil.null_vectors
        weights = inner(pencil.comm, null, pencil.K_row_sums * null) if len(null) else [0.0]
        self.least_shift = 100 * EPS * float(np.max(weights))
        self.lowest_eigenvalue = math.inf
        _all_systems.add(self)

    def solve(
        self, shift: float, loads: Array, rtol: float | None, keep: Keep
    ) -> tuple[Array, Array]:
        """Return the solutions for a block of loads, and the sizes of their residuals.

        With ``rtol=None`` nothing is measured or adapted, so the result is linear in the loads.
        """
        factored = max(shift, self.least_shift)
        solver = self.factor(factored, keep)
        x, residuals = self._solve_with(solver, loads, rtol)
        if factored > shift:
            # A Neumann series takes back the shift that the null space made us add.
            contraction = factored / (self.lowest_eigenvalue + factored)
            term = x
            for _ in range(math.ceil(math.log(EPS) / math.log(max(contraction, EPS))) - 1):
                term, more = self._solve_with(
                    solver, (factored - shift) * (self.pencil.M @ term), rtol
                )
                x, residuals = x + term, residuals + more
        return x, residuals

    def solve_without_factor(self, shift: float, loads: Array, rtol: float) -> tuple[Array, Array]:
        """Like ``solve``, by Jacobi-preconditioned CG, which suits a shift near λ_max."""
        if shift not in self._iterative:
            solver = InnerSolver(
                self._assemble(shift), self.pencil.M_diagonal, f"{self.prefix}cg_", _JACOBI_CG
            )
            self._iterative[shift] = solver
            solver.set_up()
        return self._solve_with(self._iterative[shift], loads, rtol)

    def _solve_with(
        self, solver: InnerSolver, loads: Array, rtol: float | None
    ) -> tuple[Array, Array]:
        self.work.solves += len(loads)
        loads = self.pencil.project_load(loads)
        if rtol is None:
            return self.pencil.project(solver.apply(loads)), np.zeros(len(loads))
        x, residuals = solver.solve(loads, rtol)
        return self.pencil.project(x), residuals

    def factor(self, shift: float, keep: Keep) -> InnerSolver:
        """Return a solver for the shift. One that is not kept is valid until the next call."""
        shift = max(shift, self.least_shift)
        if shift in self.kept:
            return self.kept[shift]
        if self._scratch is None or self._scratch_shift != shift:
            self._load_scratch(shift)
        solver = self._scratch
        assert solver is not None
        fits = keep is Keep.IF_IT_FITS and self._kept_bytes() + self._bytes(solver) <= self.memory
        if (keep is Keep.YES or fits) and self._has_communicators():
            self.kept[shift], self._scratch = solver, None
        return solver

    def _has_communicators(self) -> bool:
        in_use = sum(len(systems.kept) for systems in _all_systems)
        return everywhere(self.pencil.comm, len(self.kept) < _ALWAYS_KEPT or in_use < MAX_KEPT)

    def _load_scratch(self, shift: float) -> None:
        K, M = self.pencil.K.mat, self.pencil.M.mat
        if self._prunes and 0 in (shift, self._scratch_shift):
            self.release_scratch()
        if self._scratch is None:
            mat = without_zeros(K) if self._prunes and shift == 0 else self._assemble(shift)
            self._scratch = InnerSolver(
                mat, self.pencil.M_diagonal, self.prefix, self.options, self.pencil.is_symmetric
            )
        else:
            structure = PETSc.Mat.Structure
            pattern = structure.SAME if self.pencil.same_pattern else structure.SUBSET
            shifted = self._scratch.matrix.mat
            shifted.zeroEntries()
            shifted.axpy(1.0, K, pattern)
            shifted.axpy(shift, M, pattern)
        self.work.factorizations += 1
        self._scratch_shift = shift
        try:
            self._scratch.set_up()
        except BaseException:
            self.release_scratch()
            raise

    def _assemble(self, shift: float) -> PETSc.Mat:
        K, M = self.pencil.K.mat, self.pencil.M.mat
        shifted = K.copy()
        if self.pencil.same_pattern:
            shifted.axpy(shift, M, PETSc.Mat.Structure.SAME)
        else:
            # axpy skips a factor of 0, but later shifts need the union of the patterns.
            scaled = M.copy()
            scaled.scale(shift)
            shifted.axpy(1.0, scaled, PETSc.Mat.Structure.DIFFERENT)
            scaled.destroy()
        return shifted

    def _bytes(self, solver: InnerSolver) -> float:
        nonzeros = self.pencil.nonzeros
        fill = 8 * math.log2(self.pencil.size + 1) ** 0.5 if solver.is_direct else 2
        entries = solver.report.entries if solver.report else fill * nonzeros
        return _BYTES_PER_SCALAR * (1.5 * entries + 3 * nonzeros) / self.pencil.comm.size

    def _kept_bytes(self) -> float:
        return sum(map(self._bytes, self.kept.values()))

    def rename(self, prefix: str) -> None:
        """Move the kept solvers under another options prefix."""
        self.prefix = prefix
        for solver in self.kept.values():
            assert solver.ksp is not None
            solver.ksp.setOptionsPrefix(prefix)

    def trim(self) -> None:
        """Free the factors that do not fit in the memory."""
        while self._kept_bytes() > self.memory:
            self.kept.popitem()[1].destroy()
        if self._scratch and self._kept_bytes() + self._bytes(self._scratch) > self.memory:
            self.release_scratch()

    def release_scratch(self) -> None:
        """Free the factor that is not kept, and with it the symbolic analysis."""
        if self._scratch is not None:
            self._scratch.destroy()
        self._scratch = None

    def release_kept(self) -> None:
        """Free the kept solvers. That of K itself stays, as the one that is not kept."""
        if (shift := self.least_shift) in self.kept:
            self.release_scratch()
            self._scratch, self._scratch_shift = self.kept.pop(shift), shift
        for solvers in (self.kept, self._iterative):
            while solvers:
                solvers.popitem()[1].destroy()

    def destroy(self) -> None:
        """Free every factor."""
        self.release_kept()
        self.release_scratch()
