"""What each route costs, from counts and sizes, so that runs repeat and ranks agree.

The unit is the time of one matrix entry in a product with a vector, on all ranks together. The
constants are fitted to P1 Laplacians in 2D and 3D. A poor fit costs time, never accuracy.
"""

import math
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from dolfinx_fracpow.core.linalg.parallel import Array, largest
from dolfinx_fracpow.core.linalg.pencil import Pencil

from .inner_solver import InnerSolver
from .routes import Route

_Numbers = TypeVar("_Numbers", float, Array)
BYTES_PER_SCALAR = np.dtype(PETSc.ScalarType).itemsize
_SAMPLED_ROWS = 64
# n rows count as banded if they reach no further than this power of n, or than this many rows.
_BANDED_POWER, _ALWAYS_BANDED = 0.8, 100
# What Python and PETSc spend on one call, on one step of a Krylov space, and on making a solver.
_CALL_OVERHEAD, _PYTHON_STEP, _PYTHON_SET_UP = 2e4, 4e5, 6e5
# In products: what an iterative solve does besides iterating, and a Krylov step besides solving.
_AROUND_A_SOLVE, _AROUND_A_STEP = 3, 5
# In products: building the shared hierarchy. And an iteration on all lanes, over one on one lane.
_COARSENING, _ALL_LANES = 200, 1.4
# In products: the set-up of an iterative solver that the user named, and a solve with it.
_NAMED_SET_UP, _NAMED_SOLVE = 200, 70
# MUMPS's time for each flop and each row of a factorisation, and each entry and row of a solve.
_PER_FLOP, _FACTOR_PER_ROW, _PER_ENTRY, _SOLVE_PER_ROW = 0.075, 1700, 2, 150
# MUMPS is 1.4 times as fast on two ranks, where a product is twice as fast: a speed-up of √ranks.
_MUMPS_SCALING = 0.5
# Nested dissection of n rows with a top separator of s: the entries and flops of the factor are
# these times n ln s and n s in 2D, and n √s and n s^1.5 in 3D.
_FILL_2D, _FILL_3D = (11, 31), (10, 7)
# A separator has at most this many times the usual reach of a row.
_SEPARATOR_PER_REACH = 1.4


@dataclass(frozen=True)
class _Iterative:
    """The set-up and one iteration in products, and the iterations for one digit.

    Those are min(floor + slope · √κ, most), where κ = stiffness/(λ_min + σ).
    """

    set_up: float
    iteration: float
    floor: float
    slope: float
    most: float = math.inf


_JACOBI = _Iterative(set_up=10, iteration=1.1, floor=2.0, slope=0.65)
_PETSC_MULTIGRID = _Iterative(set_up=180, iteration=7, floor=3.5, slope=0)
# Where the coarse levels do not help, this is CG with symmetric Gauss–Seidel.
_SHARED_MULTIGRID = _Iterative(set_up=0, iteration=5, floor=0.6, slope=0.25)
_USUAL_ITERATIONS_PER_DIGIT, _USUAL_COMPLEXITY = 1.6, 1.3


def _bandwidth(K: PETSc.Mat) -> float:
    """Return the median half-bandwidth of this rank's block, which is about a mesh's width."""
    start, end = K.getOwnershipRange()
    if end == start:
        return 0.0
    rows = np.linspace(start, end - 1, _SAMPLED_ROWS).astype(int)
    # A zero row may store nothing, not even its diagonal.
    columns = [np.append(K.getRow(row)[0], row) for row in rows]
    reach = np.median([np.ptp(c[(start <= c) & (c < end)]) / 2 for c in columns])
    if reach <= max((end - start) ** _BANDED_POWER, _ALWAYS_BANDED):
        return float(reach)
    # DOLFINx numbers its dofs level by level, but other matrices may come in any order.
    starts, indices, _ = K.getValuesCSR()
    block = csr_array((np.ones(len(indices)), indices, starts), (end - start, K.getSize()[1]))
    order = reverse_cuthill_mckee(block[:, start:end], symmetric_mode=True)
    place = np.argsort(order)
    return float(
        np.median([np.ptp(place[c[(start <= c) & (c < end)] - start]) / 2 for c in columns])
    )


def factor_costs(rows: int, entries: float, flops: float, ranks: int) -> tuple[float, float]:
    """Return the cost of a factorisation by MUMPS, and of a solve with it."""
    inefficiency = ranks ** (1 - _MUMPS_SCALING)
    factor = _PER_FLOP * flops + _FACTOR_PER_ROW * rows + 30 * _CALL_OVERHEAD
    solve = _PER_ENTRY * entries + _SOLVE_PER_ROW * rows + 5 * _CALL_OVERHEAD
    return inefficiency * factor, inefficiency * solve


class Costs:
    """Predicts the work of each route on one pencil, and learns from what is then counted.

    Attributes:
        product: A product with K, with the vector operations that go with it.
        factor: A factorisation.
        back_solve: A solve with a factor.
        factor_bytes: The memory of a factor, on each rank.
        coarsening: Building the shared hierarchy.
        step_on_all_lanes: An iteration on it for eight systems.
        multigrid_rate: Its iterations for a digit with K itself.
    """

    def __init__(self, pencil: Pencil) -> None:
        self._pencil = pencil
        self._models = {Route.JACOBI: _JACOBI, Route.MULTIGRID: _PETSC_MULTIGRID}
        n, ranks = max(pencil.size, 1), pencil.comm.size
        self.product = pencil.nonzeros + 3 * n + _CALL_OVERHEAD
        self.coarsening = _COARSENING * self.product + _PYTHON_SET_UP
        self.step_on_all_lanes = _ALL_LANES * _SHARED_MULTIGRID.iteration * self.product
        self.multigrid_rate = _USUAL_ITERATIONS_PER_DIGIT
        width = max(largest(pencil.comm, np.array(_bandwidth(pencil.K.mat))), 1.0)
        dimension = pencil.dimension or (3 if width > 2 * math.sqrt(n / ranks) else 2)
        power, block = 1 - 1 / dimension, pencil.K.mat.getBlockSize()
        separator = min(block * (n / block) ** power, _SEPARATOR_PER_REACH * width * ranks**power)
        if dimension == 3:
            self._set_factor(_FILL_3D[0] * n * separator**0.5, _FILL_3D[1] * n * separator**1.5)
        else:
            self._set_factor(_FILL_2D[0] * n * math.log(separator + 1), _FILL_2D[1] * n * separator)

    def _set_factor(self, entries: float, flops: float) -> None:
        pencil, ranks = self._pencil, self._pencil.comm.size
        self.factor, self.back_solve = factor_costs(pencil.size, entries, flops, ranks)
        # The factor with its workspace, and the matrix in PETSc's format and in MUMPS's.
        self.factor_bytes = BYTES_PER_SCALAR * (1.5 * entries + 3 * pencil.nonzeros) / ranks

    def learn_factor(self, solver: InnerSolver) -> None:
        """Replace the prediction for a factor by MUMPS's counts, or by a usual multigrid's."""
        if not solver.is_direct:
            self.factor, self.back_solve = _NAMED_SET_UP * self.product, _NAMED_SOLVE * self.product
            self.factor_bytes = (
                BYTES_PER_SCALAR * 6 * self._pencil.nonzeros / self._pencil.comm.size
            )
        elif solver.report is not None:
            self._set_factor(solver.report.entries, solver.report.flops)

    def learn_hierarchy(self, complexity: float) -> None:
        """Let multigrid mean the shared hierarchy, whose levels have so many times K's entries."""
        iteration = _SHARED_MULTIGRID.iteration * complexity / _USUAL_COMPLEXITY
        self._models[Route.MULTIGRID] = replace(_SHARED_MULTIGRID, iteration=iteration)
        self.step_on_all_lanes = _ALL_LANES * iteration * self.product

    def learn_multigrid_rate(self, iterations_per_digit: float, lowest: float) -> None:
        """Fit multigrid's iterations to those that were counted on K, whose λ_min is ``lowest``."""
        model, self.multigrid_rate = self._models[Route.MULTIGRID], iterations_per_digit
        scale = max(iterations_per_digit / float(self.rate(Route.MULTIGRID, np.array(lowest))), 1)
        self._models[Route.MULTIGRID] = replace(
            model, floor=scale * model.floor, slope=scale * model.slope, most=iterations_per_digit
        )

    def rate(self, route: Route, least_eigenvalues: Array) -> Array:
        """Return the iterations for a digit with each shifted matrix, given its λ_min + σ."""
        model, roots = self._models[route], np.sqrt(self._pencil.stiffness / least_eigenvalues)
        return np.asarray(np.minimum(model.floor + model.slope * roots, model.most))

    def set_up(self, route: Route) -> float:
        """Return the cost of making a solver for one more shift."""
        if route is Route.FACTOR:
            return self.factor
        products = self._models[route].set_up
        return products * self.product + _PYTHON_SET_UP if products else 0.0

    def iterating(self, route: Route, iterations: _Numbers, solves: int = 0) -> _Numbers:
        """Return the cost of some iterations, and of the solves that they make up."""
        products = iterations * self._models[route].iteration + solves * _AROUND_A_SOLVE
        return products * self.product

    def solve(self, route: Route, digits: float, least_eigenvalues: Array) -> Array:
        """Return the cost of a solve with each shifted matrix, given its λ_min + σ."""
        if route is Route.FACTOR:
            return np.full_like(least_eigenvalues, self.back_solve)
        return self.iterating(route, digits * self.rate(route, least_eigenvalues), solves=1)

    def krylov_steps(self, steps: Array) -> Array:
        """Return the cost of building Krylov spaces of these sizes, apart from their solves."""
        return steps * (_AROUND_A_STEP * self.product + steps * self._pencil.size + _PYTHON_STEP)
