"""Other ways to compute A^-α f."""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from support.blocks import matrix, vector
from support.cli import COMM
from support.problems import l2_product

import numpy as np
from dolfinx import fem
from petsc4py import PETSc
from scipy.interpolate import AAA
from slepc4py import SLEPc

from problems import POISSON_SOLVERS, Problem, timed

# From α, the tolerance and the ends of the spectrum to c, w and σ in c + Σ w/(λ + σ).
Rule = Callable[[float, float, float, float], tuple[float, Any, Any]]
_INVERSE_ITERATIONS = 2
_SERIAL_NUMBERS = itertools.count()
_JACOBI_MUST_WIN, _JACOBI_CAN_WIN = 300, 3e4
_MFN_BASIS, _MFN_RESTARTS = 30, 40


def sinc(alpha: float, rtol: float, lower: float, upper: float) -> tuple[float, Any, Any]:
    """Return the quadrature of Bonito and Pasciak, whose error is about exp(−π²/2k)."""
    k = math.pi**2 / (2 * math.log(1 / rtol))
    below, above = (math.ceil(math.pi**2 / (4 * s * k**2)) for s in (alpha, 1 - alpha))
    shifts = lower * np.exp(-2 * k * np.arange(-below, above + 1))
    return 0.0, 2 * k * math.sin(math.pi * alpha) / math.pi * shifts ** (1 - alpha), shifts


def aaa(alpha: float, rtol: float, lower: float, upper: float) -> tuple[float, Any, Any]:
    """Return the partial fractions of SciPy's AAA approximant."""
    grid = np.geomspace(lower, upper, 2000)
    # Unless the interval is scaled into [0, 1], the poles lose digits.
    shifts = -upper * AAA(grid / upper, grid**-alpha, rtol=rtol).poles().real
    shifts = shifts[shifts > -lower]
    columns = np.column_stack([np.ones_like(grid), (lower + shifts) / (grid[:, None] + shifts)])
    constant, *weights = np.linalg.lstsq(columns, grid**-alpha)[0]
    return constant, weights * (lower + shifts), shifts


def _function(problem: Problem, values: Any) -> fem.Function:
    u = fem.Function(problem.V)
    u.x.array[: len(values)] = values
    u.x.scatter_forward()
    return u


def _ksp(mat: PETSc.Mat, options: dict[str, Any]) -> PETSc.KSP:
    ksp, prefix = PETSc.KSP().create(COMM), f"rival{next(_SERIAL_NUMBERS)}_"
    ksp.setOptionsPrefix(prefix)
    ksp.setOperators(mat)
    for key, value in options.items():
        PETSc.Options(prefix)[key] = value
    ksp.setFromOptions()
    return ksp


class ShiftedSums:
    """Sums of shifted solves, each by the faster of CG with Jacobi and one other solver.

    That is the named one of ``POISSON_SOLVERS``; MUMPS makes one symbolic analysis for all shifts.

    Sums and loads share the set-up, to shorten the benchmark, and each is charged its time.
    """

    def __init__(self, problem: Problem, loads: Sequence[Any], solver: str) -> None:
        self._problem = problem
        self._options = POISSON_SOLVERS[solver]
        self._loads = [timed(partial(vector, problem.linear_form(f), [problem.bc])) for f in loads]
        self._bounds, self._set_up_seconds = timed(self._set_up)

    def _set_up(self) -> tuple[float, float]:
        problem = self._problem
        self._K, self._M = (matrix(a, [problem.bc]) for a in (problem.a, l2_product(problem.V)))
        self._shifted = self._K.copy()
        self._ksp = _ksp(self._shifted, self._options)
        self._ksp.setErrorIfNotConverged(True)
        self._ksp.setTolerances(rtol=0.01)
        # The Dirichlet entries of these vectors stay zero, so the unit diagonal does not show.
        x, y = self._K.createVecRight(), self._loads[0][0].copy()
        for _ in range(_INVERSE_ITERATIONS):
            self._ksp.solve(y, x)
            energy = x.dot(y).real
            self._M.mult(x, y)
        # Gershgorin's bound for this Laplacian, over the ½ of P1's scaled mass matrix.
        upper = 4 * (self._K.getDiagonal() / self._M.getDiagonal()).max()[1]
        return 0.7 * energy / x.dot(y).real, upper

    def _shift(self, shift: float) -> None:
        self._K.copy(self._shifted, PETSc.Mat.Structure.SAME)
        self._shifted.axpy(shift, self._M, PETSc.Mat.Structure.SAME)
        self._shifted.assemble()

    def _shifted_solves(self, shift: float, rtol: float) -> list[tuple[Any, float]]:
        """Return the solutions and times of the faster solver; the loser's time is not charged."""
        lower, upper = self._bounds
        shifting = timed(partial(self._shift, shift))[1]
        results = []
        # Jacobi's iterations grow like the root of this ratio.
        if (ratio := upper / (lower + shift)) < _JACOBI_CAN_WIN:
            jacobi = _ksp(self._shifted, POISSON_SOLVERS["CG, Jacobi"] | {"ksp_rtol": rtol})
            results.append(self._solves(jacobi, shifting))
            jacobi.destroy()
        if ratio > _JACOBI_MUST_WIN:
            self._ksp.setTolerances(rtol=rtol)
            results.append(self._solves(self._ksp, shifting + timed(self._ksp.pc.setUp)[1]))
        return min(results, key=lambda solved: solved[0][1])

    def _solves(self, ksp: PETSc.KSP, shared_seconds: float) -> list[tuple[Any, float]]:
        x, results = self._K.createVecRight(), []
        for b, _ in self._loads:
            seconds = timed(partial(ksp.solve, b, x))[1]
            results.append((np.array(x.array_r), shared_seconds + seconds))
        return results

    def _mass_solves(self, rtol: float) -> list[tuple[Any, float]]:
        ksp = PETSc.KSP().create(COMM)
        ksp.setOperators(self._M)
        ksp.setType("cg")
        ksp.pc.setType("jacobi")
        ksp.setTolerances(rtol=rtol)
        return self._solves(ksp, 0.0)

    def apply(self, rule: Rule, alpha: float, rtol: float) -> list[tuple[fem.Function, float]]:
        """Return the result for each load, and the seconds that it takes alone."""
        (constant, weights, shifts), shared = timed(partial(rule, alpha, rtol, *self._bounds))
        terms = [(constant, self._mass_solves(rtol))] if constant else []
        for weight, shift in zip(weights, shifts, strict=True):
            terms.append((weight, self._shifted_solves(shift, rtol)))
        return [
            (
                _function(self._problem, sum(weight * solved[i][0] for weight, solved in terms)),
                self._set_up_seconds + shared + assembly + sum(solved[i][1] for _, solved in terms),
            )
            for i, (_, assembly) in enumerate(self._loads)
        ]


def fastest_sums(problem: Problem) -> tuple[str, ShiftedSums]:
    """Return the solver with which AAA is the fastest, which need not be the one for Poisson."""
    loads = list(problem.loads.values())
    # A shift changes all kinds of multigrid alike, so only Poisson's fastest runs against MUMPS.
    multigrid = [name for name in problem.contenders() if "AMG" in name]
    names = [problem.fastest_poisson(among=multigrid)]
    names += [name for name in problem.contenders() if name == "MUMPS, AMD"]
    sums = {name: ShiftedSums(problem, loads, name) for name in names}
    if len(names) > 1:
        names.sort(key=lambda name: sums[name].apply(aaa, 0.5, 1e-8)[0][1])
    return names[0], sums[names[0]]


def mfn(problem: Problem, f: Any, rtol: float) -> fem.Function:
    """Return A^-½ f with the lumped mass D, by SLEPc's restarted Krylov method on D^-½ K D^-½."""
    K, b = matrix(problem.a, [problem.bc]), vector(problem.linear_form(f), [problem.bc])
    scaling = vector(problem.linear_form(1))
    scaling.array[:] **= -0.5
    K.diagonalScale(scaling, scaling)
    K.setOption(PETSc.Mat.Option.HERMITIAN, True)
    solver, x = SLEPc.MFN().create(COMM), b.duplicate()
    solver.setOperator(K)
    solver.getFN().setType(SLEPc.FN.Type.INVSQRT)
    solver.setDimensions(min(_MFN_BASIS, problem.unknowns))
    # Each restart takes the function of a larger dense matrix, so their number has a cap.
    solver.setTolerances(rtol, _MFN_RESTARTS)
    solver.solve(b * scaling, x)
    for owned in (solver, K):
        owned.destroy()
    return _function(problem, x.array_r * scaling.array_r)
