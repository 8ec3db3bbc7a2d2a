"""Whole equations: the preconditioner's iterations, and Allen–Cahn against a first-order loop.

`iterations` solves (−Δ)^α u + q u − c Δu = 1 + x with P1 elements, to the default rtol of 1e-8.

`time` steps u_t + δ^2α (−Δ)^α u + u³ − u = 0 with bilinear elements and no flux, from a random
state. The errors are against SciPy's DOP853, with A^α from cosine transforms. The rival is

    u ← (I + τ δ^2α A^α)⁻¹ (u + τ (u − u³)),

by `evaluate`. It would need hours to reach the target, so it runs with two longer steps, which show
its order, and its cost at the target is extrapolated. Give --loop-steps to run it with others.
"""

import argparse
import math
import time
from collections.abc import Callable
from typing import Any

import demo_path  # noqa: F401
from support import cli
from support.problems import laplacian, unit_box

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem
from scipy.fft import dctn, idctn
from scipy.integrate import solve_ivp

from dolfinx_fracpow import FractionalEvolution, FractionalProblem, FractionalSolver, MaternField

CASES: dict[str, tuple[Callable[[Any], Any], float]] = {
    "q from 1 to 10": (lambda x: 1 + 9 * x[0] * x[1], 0),
    "q = 0 or 1000": (lambda x: 1000.0 * (np.abs(x[:2] - 0.5).max(axis=0) < 0.25), 0),
    "c = 0.01": (lambda x: 0 * x[0], 1e-2),
    "c = 0.0001": (lambda x: 0 * x[0], 1e-4),
}
ALPHA, WIDTH, END, TARGET = 0.7, 0.01, 4.0, 1e-4
WEIGHT = WIDTH ** (2 * ALPHA)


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


class AllenCahn:
    """The equation on one rank, with its reference solution."""

    def __init__(self, cells: int) -> None:
        self.V = V = unit_box(2, cells)[0]
        with MaternField(V, 2.0, 0.03, sigma=0.1, seed=1) as field:
            self.u = u = field.sample()
        self.start = u.x.array.copy()
        self.F = ufl.inner(u**3 - u, ufl.TestFunction(V)) * ufl.dx
        self.tau = fem.Constant(V.mesh, default_scalar_type(1))
        self.explicit = u + self.tau * (u - u**3)
        self.exact = self._reference(cells)
        self.first_order(1)  # Compiles its form.

    def _reference(self, n: int) -> Any:
        places = np.rint(n * self.V.tabulate_dof_coordinates()[:, :2]).astype(int) @ [n + 1, 1]
        grid = np.argsort(places).reshape(n + 1, n + 1)
        cosines, ends = np.cos(np.pi * np.arange(n + 1) / n), np.r_[0.5, np.ones(n - 1), 0.5]
        mass = (2 + cosines) / (3 * n)
        eigenvalues = 2 * n * (1 - cosines) / mass
        rates = WEIGHT * np.add.outer(eigenvalues, eigenvalues) ** ALPHA
        form = fem.form(self.F)

        def rate(t: float, x: Any) -> Any:
            self.u.x.array[:] = x
            load = fem.assemble_vector(form).array.real[grid] / np.outer(ends, ends)
            modes = rates * dctn(x[grid], 1) + dctn(load, 1) / np.outer(mass, mass)
            return -idctn(modes, 1).ravel()[places]

        return solve_ivp(rate, (0, END), self.start.real, "DOP853", rtol=1e-6, atol=1e-7).y[:, -1]

    def _measured(self, step: Callable[[FractionalSolver], int]) -> tuple[int, float, float]:
        """Return the solves, the seconds with the solver's set-up, and the error at the nodes."""
        self.u.x.array[:], start = self.start, time.perf_counter()
        with FractionalSolver(laplacian(self.V), ALPHA, nullspace="constant", rtol=1e-6) as solver:
            solves = step(solver)
        error = np.linalg.norm(self.u.x.array - self.exact) / np.linalg.norm(self.exact)
        return solves, time.perf_counter() - start, float(error)

    def evolution(self, rtol: float) -> tuple[int, float, float]:
        """Run FractionalEvolution."""

        def run(solver: FractionalSolver) -> int:
            evolution = FractionalEvolution(solver, self.F, self.u, weight=WEIGHT, rtol=rtol)
            evolution.advance(END)
            assert evolution.info is not None
            return evolution.info.solves

        return self._measured(run)

    def first_order(self, steps: int) -> tuple[int, float, float]:
        """Run the first-order loop."""
        self.tau.value = tau = END / steps

        def run(solver: FractionalSolver) -> int:
            solves = 0
            for _ in range(steps):
                solver.evaluate(lambda z: 1 / (1 + tau * WEIGHT * z**ALPHA), self.explicit, self.u)
                assert solver.info is not None
                solves += solver.info.solves
            return solves

        return self._measured(run)


def race(cells: int, flags: argparse.Namespace) -> None:
    """Print the cost of each method, and their ratio at the target error."""
    problem, rows = AllenCahn(cells), []

    def noted(name: str, result: tuple[int, float, float]) -> tuple[int, float, float]:
        rows.append([name, result[0], f"{result[1]:.1f}", f"{result[2]:.2e}"])
        return result

    for rtol in (1e-3, 3e-4, 1e-4, 1e-5):
        solves, seconds, error = noted(f"evolution, rtol {rtol:g}", problem.evolution(rtol))
        if error <= TARGET:
            break
    few, many = flags.loop_steps
    coarse, fine = (noted(f"loop, {n} steps", problem.first_order(n)) for n in (few, many))
    cli.print_table(["method", "solves", "seconds", "error"], rows)
    more = fine[2] / TARGET
    cli.say(f"Order of the loop: {math.log(coarse[2] / fine[2], many / few):.2f}")
    cli.say(f"Measured: in {fine[1] / seconds:.1f} times the time, its error is {fine[2]:.1e}")
    cli.say(f"Extrapolated to {TARGET:g}: {more * many:.0f} steps")
    cli.say(f"Ratio of solves: {more * fine[0] / solves:.0f}")
    cli.say(f"Ratio of times: {more * fine[1] / seconds:.0f}")


def main() -> None:
    """Run the parts that were asked for."""
    parser = cli.Parser(__doc__)
    add, parts = parser.add_argument, ["iterations", "time"]
    add("--only", nargs="+", choices=parts, default=parts, help="the parts to run")
    add("--shrink", type=cli.integer(1), default=1, help="divide the cells along a side by this")
    add("--loop-steps", type=cli.integer(1), nargs=2, default=[20, 200], help="two step counts")
    flags = parser.parse()
    if flags.loop_steps[0] >= flags.loop_steps[1]:
        parser.error("--loop-steps must rise")
    if "time" in flags.only and cli.COMM.size > 1:
        parser.error("the reference of `time` needs one rank")
    sizes = [max(n // flags.shrink, 4) for n in (32, 64, 128, 256)]
    if "iterations" in flags.only:
        rows = [[a, n, *iterations(a, n)] for a in (0.25, 0.75) for n in sorted(set(sizes))]
        cli.print_table(["α", "cells", *CASES], rows)
    if "time" in flags.only:
        cli.say(f"\nAllen–Cahn on {sizes[-1]}² cells, to t = {END:g}")
        race(sizes[-1], flags)


if __name__ == "__main__":
    cli.run(main)
