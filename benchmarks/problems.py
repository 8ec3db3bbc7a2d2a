"""The benchmark problems, and the clock."""

import gc
import itertools
import math
import re
import statistics
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from support.cli import COMM
from support.compat import linear_problem
from support.meshes import zero_on_boundary

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from dolfinx_fracpow import FractionalSolver
from dolfinx_fracpow.core.linalg.petsc import has_package
from dolfinx_fracpow.core.multigrid.coarsening import BOOMERAMG
from operators import FORMS, box, in_a_ball

MUMPS = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
POISSON_SOLVERS: dict[str, dict[str, Any]] = {
    "MUMPS, AMD": MUMPS | {"mat_mumps_icntl_7": 0, "mat_mumps_icntl_8": 0},
    "MUMPS, METIS": MUMPS | {"mat_mumps_icntl_7": 5, "mat_mumps_icntl_8": 0},
    "CG, GAMG": {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-8},
    "CG, Jacobi": {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-8},
}
# BoomerAMG with the best settings that were found: without aggressive coarsening, and with it.
_HYPRE = {"coarsen_type": "HMIS", "interp_type": "ext+i", "P_max": 4}
_AGGRESSIVE: dict[str, dict[str, Any]] = {
    "": {},
    ", aggressive": {"agg_nl": 1},
    ", two paths": BOOMERAMG,
}
if has_package("hypre") and not np.iscomplexobj(PETSc.ScalarType(0)):
    for _name, _more in _AGGRESSIVE.items():
        POISSON_SOLVERS[f"CG, BoomerAMG{_name}"] = {
            "ksp_type": "cg",
            "pc_type": "hypre",
            "ksp_rtol": 1e-8,
            **{f"pc_hypre_boomeramg_{key}": value for key, value in (_HYPRE | _more).items()},
        }
# Past these numbers of unknowns in 2D and in 3D, a solver has been seen to lose to another.
_OUT_OF_THE_RACE = {
    "MUMPS, AMD": (3e5, 3e4),
    "MUMPS, METIS": (1e5, 3e4),
    "CG, Jacobi": (1e5, 2e6),
}
_SERIAL_NUMBERS = itertools.count()


class Problem:
    """A Dirichlet problem on a bent box, named like ``512x2`` or ``jump-40x3``.

    The word before the size is a key of ``FORMS``; with none, it is the Laplacian with P1 elements.
    """

    def __init__(self, name: str) -> None:
        kind, _, size = name.rpartition("-")
        self.cells, self.dimension = map(int, size.split("x"))
        self.name = f"{self.cells}{'²' if self.dimension == 2 else '³'} {kind}".strip()
        domain = box(self.dimension, self.cells, kind == "unstructured")
        self.a = FORMS[kind](domain)
        self.V = self.a.arguments()[0].ufl_function_space()
        self.bc = zero_on_boundary(self.V)
        self.unknowns = self.V.dofmap.index_map.size_global * self.V.dofmap.index_map_bs
        x = ufl.SpatialCoordinate(domain)
        direction = x if ufl.TestFunction(self.V).ufl_shape else 1
        self.f = (1 + x[0] * (2 - 3 * x[1])) * direction
        self.loads = {"smooth": self.f, "jumps": in_a_ball(domain) * direction}

    def linear_form(self, f: Any) -> ufl.Form:
        """Return ∫ f φ."""
        return ufl.inner(f, ufl.TestFunction(self.V)) * ufl.dx

    def poisson(self, solver: str) -> fem.Function:
        """Solve Au = f as any DOLFINx program would."""
        options = POISSON_SOLVERS[solver] | {"ksp_error_if_not_converged": True}
        # LinearProblem leaves options in the database, where the next one would find them.
        prefix = f"poisson{next(_SERIAL_NUMBERS)}_"
        return linear_problem(self.a, self.linear_form(self.f), [self.bc], options, prefix).solve()

    def contenders(self) -> list[str]:
        """Return the names of the solvers that may be the fastest at this size."""
        return [
            name
            for name in POISSON_SOLVERS
            if self.unknowns < _OUT_OF_THE_RACE.get(name, (math.inf,) * 2)[self.dimension - 2]
        ]

    def fastest_poisson(self, repeats: int = 1, among: Sequence[str] = ()) -> str:
        """Return the name of the solver that wins a race."""
        names = list(among or self.contenders())
        if len(names) == 1:
            return names[0]
        times = timed_in_turn([partial(self.poisson, name) for name in names], repeats)
        return names[min(range(len(names)), key=lambda index: times[index][1])]

    def solver(self, alpha: float = 0.5, **keywords: Any) -> FractionalSolver:
        """Return a solver with no progress bar."""
        return FractionalSolver(self.a, alpha, bcs=[self.bc], progress=False, **keywords)

    def fractional(self, f: Any = None, alpha: float = 0.5, **keywords: Any) -> Any:
        """Solve once, from the form to the ``Function``."""
        with self.solver(alpha, **keywords) as solver:
            return solver.solve(self.f if f is None else f)


def problem_name(text: str) -> str:
    """Check a flag that names a problem."""
    cells, dimension = map(int, text.split("x"))
    if cells < 4 or dimension not in (2, 3):
        raise ValueError(text)
    return text


def warm_up(name: str) -> Problem:
    """Compile a problem's forms on a tiny mesh, and return that problem."""
    problem = Problem(re.sub(r"\d+x", "4x", name))
    problem.fractional(list(problem.loads.values()))
    problem.poisson("MUMPS, AMD")
    return problem


def _timed_once(action: Callable[[], Any]) -> tuple[Any, float]:
    gc.collect()
    PETSc.garbage_cleanup(COMM)
    COMM.barrier()
    start = time.perf_counter()
    result = action()
    return result, max(COMM.allgather(time.perf_counter() - start))


def timed_in_turn(actions: Sequence[Callable[[], Any]], repeats: int) -> list[tuple[Any, float]]:
    """Return each action's result and median time, in turn, so that any drift affects all."""
    rounds = [[_timed_once(action) for action in actions] for _ in range(repeats)]
    return [
        (own[-1][0], statistics.median(seconds for _, seconds in own))
        for own in zip(*rounds, strict=True)
    ]


def timed(action: Callable[[], Any], repeats: int = 1) -> tuple[Any, float]:
    """Return an action's result, and the median of its times on the slowest rank."""
    return timed_in_turn([action], repeats)[0]
