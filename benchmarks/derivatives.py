"""Measure a gradient and an update against the first solve, in time and in memory. Needs Linux.

The form is ∫ a ∇w·∇φ with a P1 coefficient, and α = ½. Every time is a ratio from this run.
"""

import gc
import re
import statistics
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import demo_path  # noqa: F401
from support import cli

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_fracpow import FractionalSolver
from problems import Problem, timed

CELLS, CELLS_FOR_UPDATES, UPDATES, REPEATS = 512, 16, 500, 3


class Fit:
    """A misfit to a smooth function, and a coefficient of a given element to fit."""

    def __init__(self, problem: Problem, element: tuple[str, int] = ("Lagrange", 1)) -> None:
        self.problem, V = problem, problem.V
        self.c, self.u = fem.Function(fem.functionspace(V.mesh, element)), fem.Function(V)
        self.c.interpolate(lambda x: 1.5 + np.sin(3 * x[0]) * x[1])
        w, phi, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
        self.a = self.c * ufl.inner(ufl.grad(w), ufl.grad(phi)) * ufl.dx
        self.dJ = ufl.inner(self.u - 0.2 * x[0], phi) * ufl.dx

    def first_solve(self) -> FractionalSolver:
        """Make a solver, and solve once."""
        solver = FractionalSolver(self.a, 0.5, bcs=[self.problem.bc], progress=False)
        solver.solve(self.problem.f, self.u)
        return solver

    def gradient(self, solver: FractionalSolver) -> None:
        """Differentiate with respect to the coefficient."""
        solver.gradient(self.problem.f, self.dJ, [self.c])

    def update(self, solver: FractionalSolver) -> None:
        """Change the coefficient a little, update, and solve."""
        self.c.x.array[:] += 1e-3
        solver.update()
        solver.solve(self.problem.f, self.u)


def megabytes(field: str = "VmRSS") -> float:
    """Return a figure of the memory, summed over the ranks."""
    gc.collect()
    match = re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())
    assert match is not None
    return float(cli.COMM.allreduce(int(match[1]))) * 1024 / 1e6


def peak_of(action: Callable[[], Any]) -> float:
    """Return the most megabytes that the processes hold during an action."""
    Path("/proc/self/clear_refs").write_text("5")  # Resets the peak.
    action()
    return megabytes("VmHWM")


def times(problem: Problem) -> None:
    """Print the time of a gradient, and of an update with a solve, over that of the first solve."""
    fit, rounds = Fit(problem), []
    for _ in range(REPEATS):
        solver, first = timed(fit.first_solve)
        with solver:
            gradient = timed(partial(fit.gradient, solver))[1]
            info = solver.info
            rounds.append([first, gradient / first, timed(partial(fit.update, solver))[1] / first])
    first, gradient, update = map(statistics.median, zip(*rounds, strict=True))
    rows = [
        ["first solve, seconds", f"{first:.3g}"],
        ["gradient / first solve", f"{gradient:.2f}"],
        ["update and solve / first solve", f"{update:.2f}"],
        ["solves in the gradient", info.solves],
        ["factorisations in the gradient", info.factorizations],
    ]
    cli.print_table([problem.name, "value"], rows)


def memory(problem: Problem, elements: list[tuple[str, int]]) -> None:
    """Print the peak memory of a gradient, for coefficients with more and more parameters."""
    rows = []
    for element in elements:
        fit = Fit(problem, element)
        with fit.first_solve() as solver:
            again = peak_of(partial(solver.solve, problem.f, fit.u))
            peak = peak_of(partial(fit.gradient, solver))
        count = fit.c.function_space.dofmap.index_map.size_global
        rows.append([" ".join(map(str, element)), count, f"{again:.0f}", f"{peak:.0f}"])
    cli.print_table(["peak MB", "parameters", "a solve", "the gradient"], rows)


def updates(problem: Problem, count: int) -> None:
    """Print the resident memory over many rounds of an update, a solve and a gradient."""
    fit, rows = Fit(problem), []
    with fit.first_solve() as solver:
        for done in range(1, count + 1):
            fit.update(solver)
            fit.gradient(solver)
            if done % max(count // 5, 1) == 0:
                rows.append([f"after {done}", f"{megabytes():.1f}"])
    cli.print_table([f"updates on {problem.name}", "MB"], rows)


def main() -> None:
    """Run the three parts."""
    parser = cli.Parser(__doc__)
    parser.add_argument("--shrink", type=cli.integer(1), default=1, help="divide the sizes by this")
    shrink = parser.parse().shrink
    elements = [("Lagrange", 1), ("DG", 0), ("Lagrange", 2)]
    for element in elements:
        fit = Fit(Problem("4x2"), element)
        with fit.first_solve() as solver:
            fit.gradient(solver)  # Compiles the forms.
    updates(Problem(f"{CELLS_FOR_UPDATES}x2"), max(UPDATES // shrink, 1))
    problem = Problem(f"{max(CELLS // shrink, 4)}x2")
    times(problem)
    memory(problem, elements)


if __name__ == "__main__":
    cli.run(main)
