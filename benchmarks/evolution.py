"""Three equations in time, each beside the first-order loop that a user would write.

All have bilinear elements on the unit square, no flux through the boundary, and a random start.
Cosine transforms diagonalise A there, which gives references that owe nothing to the package.

    allen-cahn   u_t + δ^2α A^α u + u³ − u = 0, with δ = 0.01, to t = 4
    system       FitzHugh–Nagumo, in which only u diffuses, to t = 4
    caputo       ∂_t^½ u + δ^2α A^α u + u = 0, to t = 4

The loops treat A^α implicitly, by `evaluate`, and the rest explicitly; that for the Caputo
derivative is the L1 scheme. They would need hours to match the evolution, so they run with two
longer steps, which show their order, and their cost at equal error is extrapolated. Times are CPU
seconds, with the solver's set-up.
"""

import argparse
import math
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import demo_path  # noqa: F401
from support import cli
from support.problems import laplacian, unit_box

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem
from scipy.fft import dctn, idctn
from scipy.integrate import solve_ivp
from scipy.special import erfcx

from dolfinx_fracpow import FractionalEvolution, FractionalSolver, MaternField

ALPHA, WIDTH, END = 0.7, 0.01, 4.0
WEIGHT = WIDTH ** (2 * ALPHA)
Result = tuple[int, float, float]


class Square:
    """The space, the random start, and the cosine transform on one rank."""

    def __init__(self, n: int) -> None:
        self.V = unit_box(2, n)[0]
        with MaternField(self.V, 2.0, 0.03, sigma=0.1, seed=1) as field:
            self.noise = field.sample().x.array.real.copy()
        self._places = np.rint(n * self.V.tabulate_dof_coordinates()[:, :2]).astype(int) @ [
            n + 1,
            1,
        ]
        self._grid = np.argsort(self._places).reshape(n + 1, n + 1)
        cosines, ends = np.cos(np.pi * np.arange(n + 1) / n), np.r_[0.5, np.ones(n - 1), 0.5]
        mass = (2 + cosines) / (3 * n)
        eigenvalues = 2 * n * (1 - cosines) / mass
        self.rates = WEIGHT * np.add.outer(eigenvalues, eigenvalues) ** ALPHA
        self._ends, self._mass = np.outer(ends, ends), np.outer(mass, mass)

    def multiply(self, factors: Any, x: Any) -> Any:
        """Multiply each cosine in x by its factor."""
        return idctn(factors * dctn(x[self._grid], 1), 1).ravel()[self._places]

    def coefficients(self, form: Any) -> Any:
        """Return M⁻¹ times the load of a compiled form."""
        load = fem.assemble_vector(form).array.real
        return self.multiply(1 / self._mass, load / self._ends.ravel()[self._places])


class AllenCahn:
    """An equation u_t + weight · A^α u + reaction = 0, in which only the first species diffuses."""

    time_order = 1.0

    def __init__(self, square: Square) -> None:
        self.square = square
        self.start = self.initial(square.noise)
        self.u = [fem.Function(square.V) for _ in self.start]
        reactions = self.reactions(*self.u)
        self.F = [ufl.inner(r, ufl.TestFunction(square.V)) * ufl.dx for r in reactions]
        self.tau = fem.Constant(square.V.mesh, default_scalar_type(1))
        self.explicit = self.u[0] - self.tau * reactions[0]
        self.exact = self.reference()

    def initial(self, noise: Any) -> Any:
        """Return the values of each species at t = 0, in rows."""
        return noise[None]

    def reactions(self, *species: Any) -> list[Any]:
        """Return the reaction of each species, from functions or from nodal values."""
        return [species[0] ** 3 - species[0]]

    def _set(self, rows: Any) -> None:
        for u, values in zip(self.u, rows, strict=True):
            u.x.array[:] = values

    def reference(self) -> Any:
        """Return the values at the end, from SciPy's DOP853."""
        forms = [fem.form(F) for F in self.F]

        def rate(t: float, x: Any) -> Any:
            self._set(rows := x.reshape(self.start.shape))
            rates = -np.array([self.square.coefficients(form) for form in forms])
            rates[0] -= self.square.multiply(self.square.rates, rows[0])
            return rates.ravel()

        result = solve_ivp(
            rate, (0, END), self.start.ravel(), "DOP853", [END], rtol=1e-6, atol=1e-7
        )
        return result.y.reshape(self.start.shape)

    def measured(self, run: Callable[[FractionalSolver], int]) -> Result:
        """Return the solves, the seconds, and the largest error of a species at the nodes."""
        self._set(self.start)
        start, a = time.process_time(), laplacian(self.square.V)
        with FractionalSolver(a, ALPHA, nullspace="constant", rtol=1e-6) as solver:
            solves = run(solver)
        errors = np.linalg.norm([u.x.array for u in self.u] - self.exact, axis=1)
        relative = errors / np.linalg.norm(self.exact, axis=1)
        return solves, time.process_time() - start, float(relative.max())

    def evolution(self, solver: FractionalSolver, rtol: float) -> int:
        """Run FractionalEvolution, and return its solves."""
        solvers = [solver, None][: len(self.u)]
        with FractionalEvolution(
            solvers, self.F, self.u, weight=WEIGHT, rtol=rtol, time_order=self.time_order
        ) as evolution:
            evolution.advance(END)
        assert evolution.info is not None
        return evolution.info.solves

    def implicit_step(self, solver: FractionalSolver, tau: float) -> int:
        """Set u to (I + τ weight A^α)⁻¹ (u − τ reaction), and return the solves."""
        self.tau.value = tau
        solver.evaluate(lambda lam: 1 / (1 + tau * WEIGHT * lam**ALPHA), self.explicit, self.u[0])
        assert solver.info is not None
        return solver.info.solves

    def loop(self, solver: FractionalSolver, steps: int) -> int:
        """Run the first-order loop, and return its solves."""
        solves, tau = 0, END / steps
        for _ in range(steps):
            reactions = self.reactions(*(u.x.array for u in self.u))
            solves += self.implicit_step(solver, tau)
            for v, reaction in zip(self.u[1:], reactions[1:], strict=True):
                v.x.array[:] -= tau * reaction
        return solves


class FitzHughNagumo(AllenCahn):
    """An excitable species and its inhibitor."""

    def initial(self, noise: Any) -> Any:
        """Return u about its threshold, and no inhibitor."""
        return np.array([0.3 + 2 * noise, 0 * noise])

    def reactions(self, *species: Any) -> list[Any]:
        """Return both reactions."""
        u, v = species
        return [v - u * (1 - u) * (u - 0.1), 0.01 * (v - 0.5 * u)]


class Subdiffusion(AllenCahn):
    """A linear equation with a Caputo derivative of the order ½."""

    time_order = 0.5

    def reactions(self, *species: Any) -> list[Any]:
        """Return a decay."""
        return [species[0]]

    def reference(self) -> Any:
        """Return the values at the end: E_½(−x) is erfcx(x)."""
        return self.square.multiply(erfcx((self.square.rates + 1) * END**0.5), self.start[0])[None]

    def loop(self, solver: FractionalSolver, steps: int) -> int:
        """Run the L1 scheme, which keeps every step's change."""
        solves, x = 0, self.u[0].x.array
        changes: list[Any] = []
        weights, tau = (
            np.diff(np.arange(1, steps + 1) ** 0.5),
            math.gamma(1.5) * (END / steps) ** 0.5,
        )
        for _ in range(steps):
            before = x.copy()
            memory = sum(w * change for w, change in zip(weights, changes[::-1], strict=False))
            # The step multiplies u by 1 − τ, so this leaves the reaction that of the old u.
            x -= memory / (1 - tau)
            solves += self.implicit_step(solver, tau)
            changes.append(x - before)
        return solves


PROBLEMS = {"allen-cahn": AllenCahn, "system": FitzHughNagumo, "caputo": Subdiffusion}


def race(problem: AllenCahn, rtol: float, loop_steps: list[int]) -> None:
    """Print the cost of each method, and their ratio at the evolution's error."""
    few, many = loop_steps
    problem.measured(lambda solver: problem.implicit_step(solver, 1))  # Compiles the loop's form.
    results = {f"evolution, rtol {rtol:g}": problem.measured(lambda s: problem.evolution(s, rtol))}
    for steps in loop_steps:
        results[f"loop, {steps} steps"] = problem.measured(partial(problem.loop, steps=steps))
    rows = [[name, r[0], f"{r[1]:.1f}", f"{r[2]:.2e}"] for name, r in results.items()]
    cli.print_table(["method", "solves", "seconds", "error"], rows)
    (solves, seconds, error), coarse, fine = results.values()
    more = fine[2] / error
    cli.say(f"Order of the loop: {math.log(coarse[2] / fine[2], many / few):.2f}")
    cli.say(f"Extrapolated at the order 1 to equal error: {more * many:.0f} steps")
    cli.say(f"Ratio of solves: {more * fine[0] / solves:.0f}")
    cli.say(f"Ratio of times: {more * fine[1] / seconds:.0f}")


def check_flags(parser: argparse.ArgumentParser, loop_steps: list[int]) -> None:
    """Refuse a race that cannot be run."""
    if loop_steps[0] >= loop_steps[1]:
        parser.error("--loop-steps must rise")
    if cli.COMM.size > 1:
        parser.error("the references of the equations in time need one rank")


def main() -> None:
    """Run the problems that were asked for."""
    parser = cli.Parser(__doc__)
    add = parser.add_argument
    add("--only", nargs="+", choices=PROBLEMS, default=list(PROBLEMS), help="the problems to run")
    add("--cells", type=cli.integer(4), default=256, help="the cells along a side")
    add("--rtol", type=cli.positive, default=1e-3, help="the evolution's tolerance")
    add("--loop-steps", type=cli.integer(4), nargs=2, default=[6, 12], help="two step counts")
    flags = parser.parse()
    check_flags(parser, flags.loop_steps)
    square = Square(flags.cells)
    for name in flags.only:
        cli.say(f"\n{name} on {flags.cells}² cells, to t = {END:g}")
        race(PROBLEMS[name](square), flags.rtol, flags.loop_steps)


if __name__ == "__main__":
    cli.run(main)
