"""Whole equations: the preconditioner's iterations, and Allen–Cahn against a first-order loop.

`iterations` solves (−Δ)^α u + q u − c Δu = 1 + x with P1 elements, to the default rtol of 1e-8.

`time` is the Allen–Cahn equation of `evolution.py`.
"""

from collections.abc import Callable
from typing import Any

import demo_path  # noqa: F401
from support import cli
from support.problems import laplacian, unit_box

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem
from evolution import END, AllenCahn, Square, check_flags, race

from dolfinx_fracpow import FractionalProblem, FractionalSolver

CASES: dict[str, tuple[Callable[[Any], Any], float]] = {
    "q from 1 to 10": (lambda x: 1 + 9 * x[0] * x[1], 0),
    "q = 0 or 1000": (lambda x: 1000.0 * (np.abs(x[:2] - 0.5).max(axis=0) < 0.25), 0),
    "c = 0.01": (lambda x: 0 * x[0], 1e-2),
    "c = 0.0001": (lambda x: 0 * x[0], 1e-4),
}


def iterations(alpha: float, cells: int) -> list[int]:
    """Return the GMRES iterations for each case."""
    V, bc = unit_box(2, cells, simplices=True)
    u, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    q = fem.Function(fem.functionspace(V.mesh, ("DG", 0)))
    c = fem.Constant(V.mesh, default_scalar_type(0))
    F = (ufl.inner(q * u - 1 - x[0], v) + c * ufl.inner(ufl.grad(u), ufl.grad(v))) * ufl.dx
    counts = []
    with (
        FractionalSolver(laplacian(V), alpha, bcs=[bc]) as solver,
        FractionalProblem(solver, F, u) as problem,
    ):
        for reaction, diffusion in CASES.values():
            q.interpolate(reaction)
            c.value, u.x.array[:] = diffusion, 0
            problem.solve()
            counts.append(problem.solver.getLinearSolveIterations())
    return counts


def main() -> None:
    """Run the parts that were asked for."""
    parser = cli.Parser(__doc__)
    add, parts = parser.add_argument, ["iterations", "time"]
    add("--only", nargs="+", choices=parts, default=parts, help="the parts to run")
    add("--shrink", type=cli.integer(1), default=1, help="divide the cells along a side by this")
    add("--loop-steps", type=cli.integer(1), nargs=2, default=[20, 200], help="two step counts")
    flags = parser.parse()
    if "time" in flags.only:
        check_flags(parser, flags.loop_steps)
    sizes = [max(n // flags.shrink, 4) for n in (32, 64, 128, 256)]
    if "iterations" in flags.only:
        rows = [[a, n, *iterations(a, n)] for a in (0.25, 0.75) for n in sorted(set(sizes))]
        cli.print_table(["α", "cells", *CASES], rows)
    if "time" in flags.only:
        cli.say(f"\nAllen–Cahn on {sizes[-1]}² cells, to t = {END:g}")
        race(AllenCahn(Square(sizes[-1])), 1e-3, flags.loop_steps)


if __name__ == "__main__":
    cli.run(main)
