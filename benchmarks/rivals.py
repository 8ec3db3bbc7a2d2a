"""Other ways to compute A^-α f, each with MUMPS Cholesky and one symbolic analysis.

A rival takes all loads at once, to save the benchmark's time, and returns for each the result and
the seconds that it would have taken alone.
"""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from support.blocks import factor, matrix, vector
from support.cli import COMM
from support.problems import l2_product

import numpy as np
from dolfinx import fem
from petsc4py import PETSc
from scipy.interpolate import AAA
from slepc4py import SLEPc

from problems import Problem

# From α, the tolerance and the ends of the spectrum to c, w and σ in c + Σ w/(λ + σ).
Rule = Callable[[float, float, float, float], tuple[float, Any, Any]]
_INVERSE_ITERATIONS = 4
_MFN_BASIS, _MFN_RESTARTS = 100, 30


def sinc(alpha: float, rtol: float, lower: float, upper: float) -> tuple[float, Any, Any]:
    """Return the quadrature of Bonito and Pasciak, whose error is about exp(−π²/2k)."""
    k = math.pi**2 / (2 * math.log(1 / rtol))
    below, above = (math.ceil(math.pi**2 / (4 * s * k**2)) for s in (alpha, 1 - alpha))
    shifts = lower * np.exp(-2 * k * np.arange(-below, above + 1))
    return 0.0, 2 * k * math.sin(math.pi * alpha) / math.pi * shifts ** (1 - alpha), shifts


def aaa(alpha: float, rtol: float, lower: float, upper: float) -> tuple[float, Any, Any]:
    """Return the partial fractions of SciPy's AAA approximant."""
    grid = np.geomspace(lower, upper, 2000)
    shifts = -AAA(grid, grid**-alpha, rtol=rtol).poles().real
    shifts = shifts[shifts > -lower]
    columns = np.column_stack([np.ones_like(grid), (lower + shifts) / (grid[:, None] + shifts)])
    constant, *weights = np.linalg.lstsq(columns, grid**-alpha)[0]
    return constant, weights * (lower + shifts), shifts


class _Clock:
    """Charges shared work to every load, and the rest to its own."""

    def __init__(self, loads: int) -> None:
        self._start, self._own = time.perf_counter(), np.zeros(loads)

    @contextmanager
    def charged_to(self, index: int) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self._own[index] += time.perf_counter() - start

    def seconds(self) -> Any:
        return time.perf_counter() - self._start - self._own.sum() + self._own


def _function(problem: Problem, values: Any) -> fem.Function:
    u = fem.Function(problem.V)
    u.x.array[: len(values)] = values
    u.x.scatter_forward()
    return u


def shifted_sum(
    rule: Rule, problem: Problem, loads: Sequence[Any], alpha: float, rtol: float
) -> list[tuple[fem.Function, float]]:
    """Bound the spectrum, and add up the shifted solves of a rule."""
    clock, bcs = _Clock(len(loads)), [problem.bc]
    K, M = matrix(problem.a, bcs), matrix(l2_product(problem.V), bcs)
    rhs = []
    for index, f in enumerate(loads):
        with clock.charged_to(index):
            rhs.append(vector(problem.linear_form(f), bcs))
    shifted, ksp = K.copy(), PETSc.KSP().create(COMM)
    ksp.setOperators(shifted)
    ksp.setType("preonly")
    ksp.setErrorIfNotConverged(True)
    factor(ksp.pc)

    # The Dirichlet entries of these vectors stay zero, so the unit diagonal does not show.
    x, y = rhs[0].duplicate(), rhs[0].copy()
    for _ in range(_INVERSE_ITERATIONS):
        ksp.solve(y, x)
        energy = x.dot(y).real
        M.mult(x, y)
    lower = 0.9 * energy / x.dot(y).real
    # Gershgorin's bound for this Laplacian; the spectrum of P1's scaled mass matrix starts at ½.
    upper = 4 * (K.getDiagonal() / M.getDiagonal()).max()[1]

    constant, weights, shifts = rule(alpha, rtol, lower, upper)
    results = [b.duplicate() for b in rhs]
    mass = PETSc.KSP().create(COMM)
    mass.setOperators(M)
    mass.setType("cg")
    mass.pc.setType("jacobi")
    mass.setTolerances(rtol=rtol)
    for index, (b, u) in enumerate(zip(rhs, results, strict=True)):
        with clock.charged_to(index):
            mass.solve(b * constant, u)
    for weight, shift in zip(weights, shifts, strict=True):
        K.copy(shifted, PETSc.Mat.Structure.SAME)
        shifted.axpy(shift, M, PETSc.Mat.Structure.SAME)
        shifted.assemble()
        ksp.pc.setUp()
        for index, (b, u) in enumerate(zip(rhs, results, strict=True)):
            with clock.charged_to(index):
                ksp.solve(b, x)
                u.axpy(weight, x)
    functions = [_function(problem, u.array_r) for u in results]
    for owned in (ksp, mass, shifted, K, M):
        owned.destroy()
    return list(zip(functions, clock.seconds(), strict=True))


def mfn(problem: Problem, f: Any, rtol: float) -> fem.Function:
    """Return A^-½ f with the lumped mass D, by SLEPc's restarted Krylov method on D^-½ K D^-½."""
    K, b = matrix(problem.a, [problem.bc]), vector(problem.linear_form(f), [problem.bc])
    scaling = vector(problem.linear_form(problem.loads["f = 1"]))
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
