"""One KSP for one positive definite matrix, whose failures are raised."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import numpy as np
from petsc4py import PETSc

from dolfinx_fracpow.core.linalg.matrix import Matrix
from dolfinx_fracpow.core.linalg.parallel import Array, agreement, everywhere, inner
from dolfinx_fracpow.errors import (
    NOT_DEFINITE,
    ArgumentError,
    FracpowError,
    NotDefiniteError,
    SolveError,
)

from . import mumps
from .options import DIRECT_TYPES, database_under, in_force
from .routes import Route

_OUT_OF_MEMORY = (
    "The factorisation ran out of memory. These need less: strategy='recurrence' with "
    "factor_memory=0 and shift_groups=1, which holds one factor at a time; more nodes; or "
    "petsc_options={'ksp_type': 'cg', 'pc_type': 'gamg'}, which holds none."
)
_PETSC_OUT_OF_MEMORY = 55
_WORKSPACE_RETRIES = 4
_REFINEMENTS = 40
_TIGHTEST_KSP_RTOL = 1e-12
# A stable solve leaves a residual far below this part of |A||x|.
_BACKWARD_ERROR = 1e-12
_NO_ITERATION = ("preonly", "none")
# An LU factor, even an incomplete one, can undo a negative direction before CG meets it.
_DEFINITE_PRECONDITIONERS = ("none", "jacobi", "sor", "icc", "gamg", "hypre")
_REASONS = PETSc.KSP.ConvergedReason
_LIMITING_OPTIONS = {_REASONS.DIVERGED_MAX_IT: "ksp_max_it", _REASONS.DIVERGED_DTOL: "ksp_divtol"}


class InnerSolver:
    """Solves with a matrix that it owns, directly or to a tolerance.

    Args:
        mat: The matrix. After changing its values, call ``set_up`` again.
        weights: The diagonal of M; a residual r is measured as √Σ |r_i|²/weights_i.
        prefix: The options prefix of the KSP.
        options: The options of the KSP, without the prefix.
        is_symmetric: If not, only the matrix's Hermitian part is positive definite.
    """

    def __init__(
        self,
        mat: PETSc.Mat,
        weights: Array,
        prefix: str,
        options: Mapping[str, object],
        is_symmetric: bool = True,
    ) -> None:
        self._is_symmetric = is_symmetric
        self.matrix = Matrix(mat)
        self.ksp: PETSc.KSP | None = None
        self.report: mumps.Report | None = None
        self.is_direct = False
        self.iterations = 0
        self._comm = mat.comm.tompi4py()
        self.weights, self._prefix = weights, prefix
        self._options = {**options, **database_under(prefix)}
        self._cg: PETSc.KSP | None = None
        self._is_verified = False

    def set_up(self) -> None:
        """Factor the matrix, or build its preconditioner, reusing the symbolic analysis."""
        # In parallel, axpy with the same pattern leaves the matrix marked as unchanged.
        self.matrix.mat.assemble()
        if self._is_symmetric:
            self.matrix.mat.setOption(PETSc.Mat.Option.SPD, True)
        self._is_verified = False
        workspace = None
        for _ in range(_WORKSPACE_RETRIES + 1):
            ksp = self._set_up_once(workspace)
            if self.report is None or self.report.status not in mumps.WORKSPACE_TOO_SMALL:
                break
            workspace = 2 * max(self.report.extra_workspace_percent, 20)
            # PETSc will not factor again with a MUMPS instance that has failed.
            self._destroy_ksps()
        self._raise_failure(ksp)
        self.is_direct = ksp.getType() in _NO_ITERATION and ksp.pc.getType() in DIRECT_TYPES

    @property
    def meets_negative_directions(self) -> bool:
        """Whether solving for a random load fails if the matrix is indefinite, as plain CG does."""
        assert self.ksp is not None
        is_cg = self._is_symmetric and self.ksp.getType() in ("cg", *_NO_ITERATION)
        return is_cg and self.ksp.pc.getType() in _DEFINITE_PRECONDITIONERS

    def _set_up_once(self, workspace: int | None) -> PETSc.KSP:
        # MUMPS and nested solvers read their options in setUp, not in setFromOptions.
        with self._reading_options({"mat_mumps_icntl_14": workspace} if workspace else {}):
            if self.ksp is None:
                self.ksp = self._new_ksp()
                self.ksp.setOperators(self.matrix.mat)
                self.ksp.setFromOptions()
            else:
                # Else setUp does nothing, and the first solve factors, unchecked.
                self.ksp.setOperators(self.matrix.mat)
            self.ksp.setUp()
            self.ksp.pc.setUpOnBlocks()
        self.report = mumps.report(self.ksp.pc)
        return self.ksp

    @contextmanager
    def _reading_options(self, imposed: Mapping[str, object]) -> Iterator[None]:
        # The set-up of one rank's block can fail while that of the others succeeds.
        with agreement(self._comm), in_force(self._prefix, self._options, imposed):
            try:
                yield
            except PETSc.Error as error:
                if error.ierr == _PETSC_OUT_OF_MEMORY:
                    raise SolveError(_OUT_OF_MEMORY) from error
                raise ArgumentError(
                    f"PETSc could not set up the inner solver with {self._options}; check "
                    f"petsc_options and the options under '{self._prefix}'.\n{error}"
                ) from error

    def _new_ksp(self) -> PETSc.KSP:
        ksp = PETSc.KSP().create(self.matrix.mat.comm)
        ksp.setOptionsPrefix(self._prefix)
        # With unknowns in different units, a healthy step can raise the residual by any factor.
        ksp.setTolerances(rtol=_TIGHTEST_KSP_RTOL, atol=0.0, divtol=1e300)
        if self._options.get("ksp_type") == "cg":
            ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
        return ksp

    def _raise_failure(self, ksp: PETSc.KSP) -> None:
        if self.report is None:
            if not everywhere(self._comm, not ksp.pc.getFailedReason()):
                raise NotDefiniteError(f"The inner preconditioner broke down. {NOT_DEFINITE}")
            return
        status = self.report.status
        if status in mumps.OUT_OF_MEMORY:
            raise SolveError(f"{_OUT_OF_MEMORY} (MUMPS error {status})")
        if status in mumps.SINGULAR or (status >= 0 and self.report.negative_pivots):
            raise NotDefiniteError
        if status < 0:
            raise SolveError(
                f"MUMPS failed with error {status}; see its users' guide. A workspace error needs "
                "a larger 'mat_mumps_icntl_14' in petsc_options."
            )

    @property
    def name(self) -> str:
        """The route, as ``info`` reports it."""
        assert self.ksp is not None
        if self.is_direct:
            return Route.FACTOR.value
        return f"{(self._cg or self.ksp).getType()} with {self.ksp.pc.getType()}"

    def precondition(self, residual: Array) -> Array:
        """Apply the preconditioner once."""
        assert self.ksp is not None
        return self.matrix.call(self.ksp.pc.apply, residual)

    def apply(self, rhs: Array) -> Array:
        """Run the KSP as it is configured: with ``preonly``, a fixed linear operator."""
        assert self.ksp is not None
        if self.is_direct and self.report is not None and len(rhs) > 1:
            return self._block_solve(self.ksp, rhs)
        return self._run(self.ksp, rhs)

    def solve(self, rhs: Array, rtol: float) -> tuple[Array, Array]:
        """Return the solutions for a block, and their residuals' sizes, which are 0 if direct."""
        if self.is_direct:
            x = self.apply(rhs)
            if self._is_verified or self._is_round_off(rhs - self.matrix @ x, x):
                self._is_verified = self._is_verified or not everywhere(self._comm, x == 0)
                return x, np.zeros(len(rhs))
            # Options such as low-rank compression make a factor a mere preconditioner.
            self.is_direct = False
        solutions, residuals = zip(*(self._iterate(b, rtol) for b in rhs), strict=True)
        return np.array(solutions), np.array(residuals)

    def _iterate(self, b: Array, rtol: float) -> tuple[Array, float]:
        """Solve to a true relative residual, by restarts: the KSP may measure another norm."""
        ksp = self._iterative_ksp()
        x, residual, size = np.zeros_like(b), b, self._size(b)
        target, margin = rtol * size, 0.9
        for restart in range(_REFINEMENTS):
            if size <= target:
                return x, size
            # A restart that aims at less than a digit could be taken for stagnation.
            x += self._run_to(ksp, residual, min(margin * target / size, 0.1 if restart else 1))
            residual = b - self.matrix @ x
            previous, size = size, self._size(residual)
            if not size <= 0.5 * previous:
                if margin == 0:
                    break
                # On a graded mesh the KSP's norm is far from ours, so try its tightest tolerance.
                margin = 0
        if size <= target or self._is_round_off(residual, x):
            return x, size
        raise self._not_converged(ksp, "its true residual stopped falling")

    def _run_to(self, ksp: PETSc.KSP, rhs: Array, rtol: float) -> Array:
        """Run the KSP to the tighter of ``rtol`` and the user's ``ksp_rtol``, then reset it."""
        configured = ksp.rtol
        if "ksp_rtol" in self._options:
            rtol = min(rtol, configured)
        ksp.setTolerances(rtol=max(rtol, _TIGHTEST_KSP_RTOL))
        try:
            return self._run(ksp, rhs)
        finally:
            ksp.setTolerances(rtol=configured)

    def _iterative_ksp(self) -> PETSc.KSP:
        """Return the KSP, or if that does not iterate, a Krylov method round its PC."""
        assert self.ksp is not None
        if self.ksp.getType() not in _NO_ITERATION:
            return self.ksp
        if self._cg is None:
            imposed = {
                "ksp_type": "cg" if self._is_symmetric else "gmres",
                "ksp_pc_side": "left" if self._is_symmetric else "right",
                "ksp_norm_type": "unpreconditioned",
                "ksp_convergence_test": "default",
                "pc_type": "none",
            }
            cg = self._new_ksp()
            try:
                with self._reading_options(imposed):
                    cg.setFromOptions()
            except FracpowError:
                cg.destroy()
                raise
            cg.setPC(self.ksp.pc)
            self._cg = cg
        return self._cg

    def _size(self, residual: Array) -> float:
        return float(np.sqrt(inner(self._comm, residual, residual / self.weights)))

    def _is_round_off(self, residual: Array, x: Array) -> bool:
        diagonal = self.matrix.diagonal()
        left = inner(self._comm, residual, residual / diagonal)
        return bool(np.all(left <= _BACKWARD_ERROR**2 * inner(self._comm, x, diagonal * x)))

    def _run(self, ksp: PETSc.KSP, rhs: Array) -> Array:
        def solve(b: PETSc.Vec, x: PETSc.Vec) -> None:
            x.zeroEntries()
            try:
                ksp.solve(b, x)
            except PETSc.Error as error:
                raise self._not_converged(ksp, f"PETSc error {error.ierr}") from error
            self.iterations += 0 if self.is_direct else ksp.getIterationNumber()
            if (reason := ksp.getConvergedReason()) < 0:
                names = {code: name for name, code in vars(_REASONS).items()}
                raise self._not_converged(ksp, names.get(reason, reason))

        return self.matrix.call(solve, rhs)

    def _not_converged(self, ksp: PETSc.KSP, reason: str) -> FracpowError:
        if option := _LIMITING_OPTIONS.get(ksp.getConvergedReason()):
            remedy = f"Raise '{option}' under the prefix '{self._prefix}', or take"
        elif ksp.getType() == "cg":
            remedy = "If the preconditioner is not symmetric, set 'ksp_type' to 'gmres'; or take"
        else:
            remedy = "Take another 'ksp_type', or"
        return SolveError(
            f"An inner solve ({ksp.getType()} with {ksp.pc.getType()}) did not converge: {reason}, "
            f"after {ksp.getIterationNumber()} iterations. {remedy} a stronger preconditioner in "
            "petsc_options. An operator that is indefinite, or singular without nullspace, also "
            "has this effect."
        )

    def _block_solve(self, ksp: PETSc.KSP, rhs: Array) -> Array:
        mat = self.matrix.mat
        B = PETSc.Mat().createDense((mat.getSizes()[0], (None, len(rhs))), comm=mat.comm)
        B.setUp()
        B.getDenseArray()[:] = rhs.T
        B.assemble()
        X = B.duplicate()
        try:
            ksp.matSolve(B, X)
            return np.array(X.getDenseArray().T)
        except PETSc.Error as error:
            raise SolveError("A block back-solve failed; pass the loads one at a time.") from error
        finally:
            B.destroy()
            X.destroy()

    def _destroy_ksps(self) -> None:
        for ksp in (self._cg, self.ksp):
            if ksp is not None:
                ksp.destroy()
        self._cg = self.ksp = None

    def destroy(self) -> None:
        """Free the factor and the matrix."""
        self._destroy_ksps()
        self.matrix.destroy()
