"""Time advection–diffusion with symmetric=False against the same solve without advection.

Each time runs from the form to the Function. Every figure is a ratio of times from this run.
"""

from functools import partial

import demo_path  # noqa: F401
from support import cli

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem

from dolfinx_fracpow import FractionalSolver, SolveInfo
from problems import Problem, timed_in_turn

PECLET_NUMBERS = (5, 50, 300)
REPEATS = 3


def first_solve(problem: Problem, a: ufl.Form, symmetric: bool) -> SolveInfo:
    """Solve A^½ u = f once, and return the record."""
    with FractionalSolver(a, 0.5, bcs=[problem.bc], symmetric=symmetric, progress=False) as solver:
        solver.solve(problem.f)
    assert solver.info is not None
    return solver.info


def with_advection(problem: Problem, peclet: float) -> ufl.Form:
    """Return the form of −Δ + b·∇, where b is uniform and |b| is the Péclet number."""
    w, phi = ufl.TrialFunction(problem.V), ufl.TestFunction(problem.V)
    b = fem.Constant(problem.V.mesh, peclet * np.array([0.8, 0.6], default_scalar_type))
    return problem.a + ufl.inner(ufl.dot(b, ufl.grad(w)), phi) * ufl.dx


def main() -> None:
    """Print the work and the time of each solve."""
    parser = cli.Parser(__doc__)
    parser.add_argument("--shrink", type=cli.integer(1), default=1, help="divides the mesh size")
    cells = max(512 // parser.parse().shrink, 4)

    small = Problem("4x2")
    for a in (small.a, with_advection(small, 1)):
        first_solve(small, a, False)  # Compiles the forms.
    problem = Problem(f"{cells}x2")
    solves = {"symmetric": partial(first_solve, problem, problem.a, True)}
    for peclet in PECLET_NUMBERS:
        a = with_advection(problem, peclet)
        solves[f"Péclet number {peclet}"] = partial(first_solve, problem, a, False)
    results = timed_in_turn(list(solves.values()), REPEATS)
    rows = [
        [name, info.factorizations, info.solves, info.iterations, f"{seconds / results[0][1]:.2f}"]
        for name, (info, seconds) in zip(solves, results, strict=True)
    ]
    header = [problem.name, "factorisations", "solves", "iterations", "time, over symmetric"]
    cli.print_table(header, rows)


if __name__ == "__main__":
    cli.run(main)
