"""What each route costs, from counts and sizes, so that runs repeat and ranks agree.

The unit is one matrix entry in a product with a vector. The constants are fitted to MUMPS, GAMG,
ICC and SSOR on P1 Laplacians in 2D and 3D. A poor fit costs time, never accuracy.
"""

import math
from typing import TypeVar

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from dolfinx_fracpow.core.linalg.parallel import Array, largest
from dolfinx_fracpow.core.linalg.pencil import Pencil

from .inner_solver import InnerSolver
from .routes import Route, light_routes

_Numbers = TypeVar("_Numbers", float, Array)
_CALL_OVERHEAD, _PYTHON_STEP, _PYTHON_SET_UP = 2e4, 4e5, 6e5
_SAMPLED_ROWS = 64
BYTES_PER_SCALAR = np.dtype(PETSc.ScalarType).itemsize
# In products: the set-up, and what a solve does besides iterating.
_SET_UP = {Route.JACOBI: 10, Route.RELAXATION: 14, Route.INCOMPLETE: 25, Route.MULTIGRID: 180}
_AROUND_A_SOLVE = 3
# One iteration, as products plus entries for each row: a triangular sweep waits for the row before.
_ITERATION = {
    Route.JACOBI: (1.1, 0),
    Route.RELAXATION: (1.0, 13),
    Route.INCOMPLETE: (1.75, 6),
    Route.MULTIGRID: (7, 0),
}
# The iterations for a digit are a + b levels^c, where levels = √(stiffness/(λ_min + σ)).
_RATES = {
    Route.JACOBI: (2.0, 0.65, 1.0),
    Route.RELAXATION: (0.2, 0.8, 0.5),
    Route.INCOMPLETE: (0.7, 0.12, 1.0),
    Route.MULTIGRID: (3.5, 0.0, 1.0),
}
# Each rank factors its own block, and what couples the blocks is left to CG.
_INCOMPLETE_IN_PARALLEL = (1.6, 0.13, 1.0)


def _bandwidth(K: PETSc.Mat) -> float:
    """Return the usual reach of a row in this rank's block, which is the width of the mesh."""
    start, end = K.getOwnershipRange()
    if end == start:
        return 0.0
    rows = np.linspace(start, end - 1, _SAMPLED_ROWS).astype(int)
    # A zero row may store nothing, not even its diagonal.
    columns = [np.append(K.getRow(row)[0], row) for row in rows]
    reach = np.median([np.ptp(c[(start <= c) & (c < end)]) / 2 for c in columns])
    if reach <= max((end - start) ** 0.8, 100):
        return float(reach)
    # DOLFINx numbers its dofs level by level, but other matrices may come in any order.
    starts, indices, _ = K.getValuesCSR()
    block = csr_array((np.ones(len(indices)), indices, starts), (end - start, K.getSize()[1]))
    order = reverse_cuthill_mckee(block[:, start:end], symmetric_mode=True)
    place = np.argsort(order)
    return float(
        np.median([np.ptp(place[c[(start <= c) & (c < end)] - start]) / 2 for c in columns])
    )


class Costs:
    """Predicts the work of each route on one pencil, and learns from what is then counted.

    Attributes:
        product: A product with K, with the vector operations that go with it.
        factor: A factorisation.
        back_solve: A solve with a factor.
        factor_bytes: The memory of a factor, on each rank.
        levels: An estimate of √(stiffness/λ_min) from the pattern alone.
        light_routes: The routes between Jacobi and multigrid that are worth a price.
    """

    def __init__(self, pencil: Pencil) -> None:
        self._pencil, self._rates = pencil, dict(_RATES)
        n, ranks = max(pencil.size, 1), pencil.comm.size
        if ranks > 1:
            self._rates[Route.INCOMPLETE] = _INCOMPLETE_IN_PARALLEL
        self.product = pencil.nonzeros + 3 * n + _CALL_OVERHEAD
        self.light_routes = light_routes(pencil)
        width = max(largest(pencil.comm, np.array(_bandwidth(pencil.K.mat))), 1.0)
        dimension = pencil.dimension or (3 if width > 2 * math.sqrt(n / ranks) else 2)
        power = 1 - 1 / dimension
        block = pencil.K.mat.getBlockSize()
        separator = min(block * (n / block) ** power, 1.4 * width * ranks**power)
        self.levels = 0.85 * n / separator
        if dimension == 3:
            self._set_factor(10 * n * separator**0.5, 7 * n * separator**1.5)
        else:
            self._set_factor(11 * n * math.log(separator + 1), 31 * n * separator)

    def _set_factor(self, entries: float, flops: float) -> None:
        pencil = self._pencil
        self.factor = 0.075 * flops + 1700 * pencil.size + 30 * _CALL_OVERHEAD
        self.back_solve = 2 * entries + 150 * pencil.size + 5 * _CALL_OVERHEAD
        self.factor_bytes = (
            BYTES_PER_SCALAR * (1.5 * entries + 3 * pencil.nonzeros) / pencil.comm.size
        )

    def learn_factor(self, solver: InnerSolver) -> None:
        """Replace the prediction for a factor by MUMPS's counts, or by a usual multigrid's."""
        if not solver.is_direct:
            self.factor, self.back_solve = 200 * self.product, 70 * self.product
            self.factor_bytes = (
                BYTES_PER_SCALAR * 6 * self._pencil.nonzeros / self._pencil.comm.size
            )
        elif solver.report is not None:
            self._set_factor(solver.report.entries, solver.report.flops)

    def learn_rate(self, route: Route, iterations_per_digit: float, lowest: float) -> None:
        """Scale a route's iterations to those that were counted on K, whose λ_min is ``lowest``."""
        scale = iterations_per_digit / self.rate(route, math.sqrt(self._pencil.stiffness / lowest))
        floor, slope, power = self._rates[route]
        self._rates[route] = floor * scale, slope * scale, power

    def levels_at(self, shift: float) -> float:
        """Return an estimate of √(stiffness/(λ_min + σ))."""
        return 1 / math.sqrt(self.levels**-2 + shift / self._pencil.stiffness)

    def rate(self, route: Route, levels: _Numbers) -> _Numbers:
        """Return the iterations for a digit, where √(stiffness/(λ_min + σ)) is ``levels``."""
        floor, slope, power = self._rates[route]
        return floor + slope * levels**power

    def set_up(self, route: Route) -> float:
        """Return the cost of making a solver."""
        if route is Route.FACTOR:
            return self.factor
        return _SET_UP[route] * self.product + _PYTHON_SET_UP

    def iterating(self, route: Route, iterations: _Numbers, solves: int = 0) -> _Numbers:
        """Return the cost of some iterations, and of the solves that they make up."""
        products, per_row = _ITERATION[route]
        iteration = products * self.product + per_row * self._pencil.size
        return iterations * iteration + solves * _AROUND_A_SOLVE * self.product

    def solve(self, route: Route, digits: float, least_eigenvalues: Array) -> Array:
        """Return the cost of a solve with each shifted matrix, given its least eigenvalue."""
        if route is Route.FACTOR:
            return np.full_like(least_eigenvalues, self.back_solve)
        rates = self.rate(route, np.sqrt(self._pencil.stiffness / least_eigenvalues))
        return np.asarray(self.iterating(route, digits * rates, solves=1))

    def krylov_steps(self, steps: Array) -> Array:
        """Return the cost of building Krylov spaces of these sizes, apart from their solves."""
        return steps * (5 * self.product + steps * self._pencil.size + _PYTHON_STEP)
