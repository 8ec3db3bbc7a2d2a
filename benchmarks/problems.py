"""The benchmark problems, and the clock."""

import gc
import itertools
import statistics
import time
from collections.abc import Callable, Sequence
from typing import Any

from support.cli import COMM
from support.compat import linear_problem
from support.problems import laplacian, middle_of_box, unit_box

import ufl
from dolfinx import default_scalar_type, fem
from petsc4py import PETSc

from dolfinx_fracpow import FractionalSolver

MUMPS = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
_SERIAL_NUMBERS = itertools.count()


class Problem:
    """The Dirichlet Laplacian with P1 elements on the unit square or cube, named like ``512x2``.

    ``sheared-512x2`` has no right angles, and so no zeros among the stored entries of K.
    """

    def __init__(self, name: str) -> None:
        self.cells, self.dimension = map(int, name.removeprefix("sheared-").split("x"))
        self.name = f"{self.cells}{'²' if self.dimension == 2 else '³'}"
        self.V, self.bc = unit_box(self.dimension, self.cells, simplices=True)
        if name.startswith("sheared-"):
            x = self.V.mesh.geometry.x
            x[:, 0] += 0.2 * x[:, 1] + 0.1 * x[:, 2]
            x[:, 1] += 0.15 * x[:, 2]
        self.a, self.unknowns = laplacian(self.V), (self.cells - 1) ** self.dimension
        one = fem.Constant(self.V.mesh, default_scalar_type(1))
        self.loads = {"f = 1": one, "f jumps": middle_of_box(self.V.mesh)}

    def linear_form(self, f: Any) -> ufl.Form:
        """Return ∫ f φ."""
        return ufl.inner(f, ufl.TestFunction(self.V)) * ufl.dx

    def poisson(self, options: dict[str, Any] = MUMPS) -> fem.Function:
        """Solve −Δu = 1 as any DOLFINx program would."""
        L = self.linear_form(self.loads["f = 1"])
        options = options | {"ksp_error_if_not_converged": True}
        # LinearProblem leaves options in the database, where the next one would find them.
        prefix = f"poisson{next(_SERIAL_NUMBERS)}_"
        return linear_problem(self.a, L, [self.bc], options, prefix).solve()

    def solver(self, alpha: float = 0.5, **keywords: Any) -> FractionalSolver:
        """Return a solver with no progress bar."""
        return FractionalSolver(self.a, alpha, bcs=[self.bc], progress=False, **keywords)

    def fractional(self, f: Any = 1.0, alpha: float = 0.5, **keywords: Any) -> Any:
        """Solve once, from the form to the ``Function``."""
        with self.solver(alpha, **keywords) as solver:
            return solver.solve(f)


def problem_name(text: str) -> str:
    """Check a flag that names a problem."""
    cells, dimension = map(int, text.split("x"))
    if cells < 4 or dimension not in (2, 3):
        raise ValueError(text)
    return text


def timed(action: Callable[[], Any], repeats: int = 1) -> tuple[Any, float]:
    """Return an action's result, and the median of its times on the slowest rank."""
    times = []
    for _ in range(repeats):
        gc.collect()
        PETSc.garbage_cleanup(COMM)
        COMM.barrier()
        start = time.perf_counter()
        result = action()
        times.append(max(COMM.allgather(time.perf_counter() - start)))
    return result, statistics.median(times)


def timed_in_turn(actions: Sequence[Callable[[], Any]], repeats: int) -> list[tuple[Any, float]]:
    """Like ``timed`` for each action, but in turn, so that a drift of the machine affects all."""
    rounds = [[timed(action) for action in actions] for _ in range(repeats)]
    return [
        (own[-1][0], statistics.median(seconds for _, seconds in own))
        for own in zip(*rounds, strict=True)
    ]
