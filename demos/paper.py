"""Reproduce the five tables and the figure of Duan, Lazarov and Pasciak.

They measure how fast the schemes GRM and UM converge for (−Δ)^α u = f, with u = 0 on the boundary.

    1, 2    orders of convergence on (0, 1), for m = 1 and m = 2
    3       errors on meshes graded towards the ends of (0, 1)
    4, 5    errors of UM and of GRM on the unit square
    figure  errors against the number of solves on (0, 1)

Each entry is ours, with the paper's in brackets. A star marks a difference of more than 0.04 in an
order, or of more than 1.5 % + 2e-10 in an error. The paper prints no values for its figure.
"""

import argparse
import math
import warnings
from functools import cache, partial
from pathlib import Path
from typing import Any

from support import cli
from support.exact import relative_error, sine_solution
from support.meshes import interval, zero_on_boundary
from support.problems import square_loads, unit_box

import numpy as np
import ufl
from dolfinx import fem
from scipy.special import spence

import paper_tables
from dolfinx_fracpow import GRM, UM, AccuracyWarning, FractionalSolver

PARTS = ["1", "2", "3", "4", "5", "figure"]
# For each dimension: the cells along a side, δ and L. The paper does not state δ, the cells in 2D
# or the steps behind UM's orders in 1D. The values here are those that reproduce it.
SETTINGS = {1: (1000, 5.0, 20), 2: (100, 10.0, 14)}
UM_STEPS_ON_GRADED_MESHES = 100_000


def iterate(
    V: fem.FunctionSpace, bc: fem.DirichletBC, alpha: float, f: Any, **keywords: Any
) -> Any:
    """Return what a scheme gives for (−Δ)^-α f."""
    w, phi = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = ufl.inner(ufl.grad(w), ufl.grad(phi)) * ufl.dx
    with warnings.catch_warnings():
        # The tolerance is as tight as can be, so that only the scheme's error shows.
        warnings.simplefilter("ignore", AccuracyWarning)
        with FractionalSolver(a, alpha, bcs=[bc], **keywords) as solver:
            return solver.solve(f)


@cache
def _uniform_problem(d: int) -> tuple[Any, Any, dict[str, Any]]:
    V, bc = unit_box(d, SETTINGS[d][0])
    if d == 2:
        return V, bc, dict(zip("ef", square_loads(V.mesh).values(), strict=True))
    x = ufl.SpatialCoordinate(V.mesh)[0]
    loads = [ufl.exp(4 - 1 / x - 1 / (1 - x)), x * (1 - x), 0.5 - abs(x - 0.5), ufl.as_ufl(1.0)]
    return V, bc, dict(zip("abcd", loads, strict=True))


def error(d: int, name: str, m: int, alpha: float, case: str, steps: int, strategy: str) -> float:
    """Return a scheme's error for a right-hand side on the uniform mesh in d dimensions."""
    (V, bc, loads), (cells, delta, L) = _uniform_problem(d), SETTINGS[d]
    scheme = GRM(m, steps // (L + 1), L, delta) if name == "GRM" else UM(m, steps, delta)
    u = iterate(V, bc, alpha, loads[case], scheme=scheme, strategy=strategy, rtol=1e-13)
    return relative_error(u, sine_solution(V, loads[case], alpha, cells))


def order(d: int, name: str, m: int, alpha: float, case: str, strategy: str) -> float:
    """Return the order of convergence from 8 (L + 1) steps to twice as many."""
    steps = 8 * (SETTINGS[d][2] + 1)
    coarse, fine = (error(d, name, m, alpha, case, k * steps, strategy) for k in (1, 2))
    return math.log2(coarse / fine)


def _half_power_of_one(x: Any) -> Any:
    """Return (−d²/dx²)^-½ 1 on (0, 1), whose sine series sums to dilogarithms."""
    z = np.exp(1j * np.pi * x[0])
    return 2 / np.pi**2 * (spence(1 - z) - spence(1 + z)).imag


def graded_row(N: int) -> dict[str, float]:
    """Return a row of Table 3, on the mesh with N cells in each of its dyadic intervals."""
    levels = 2 * round(math.log2(4 * N)) + 1
    ends = np.append(0, 2.0 ** np.arange(-levels, 0))
    half = np.interp(np.arange(levels * N + 1) / N, np.arange(levels + 1), ends)
    V = fem.functionspace(interval(np.append(half, 1 - half[-2::-1])), ("Lagrange", 1))
    bc, delta, L = zero_on_boundary(V), SETTINGS[1][1], -2 * round(math.log2(half[1]))

    def solve(**keywords: Any) -> fem.Function:
        return iterate(V, bc, 0.5, 1.0, **keywords)

    reference, interpolant = solve(rtol=1e-11), fem.Function(V)
    interpolant.interpolate(_half_power_of_one)
    row = {"cells": 2 * levels * N, "e_semi": relative_error(interpolant, reference)}
    for m in (1, 2):
        steps, reached = 0, math.inf
        while reached >= row["e_semi"]:
            steps = max(2 * steps, 1)
            reached = relative_error(solve(scheme=GRM(m, steps, L, delta), rtol=1e-10), reference)
        uniform = solve(
            scheme=UM(m, UM_STEPS_ON_GRADED_MESHES, delta), strategy="krylov", rtol=1e-7
        )
        row[f"grm_error_m{m}"], row[f"grm_steps_m{m}"] = reached, steps * (L + 1)
        row[f"um_error_m{m}"] = relative_error(uniform, reference)
    return row


def main() -> None:
    """Print the tables that were asked for."""
    flags = read_flags()
    order_1d = partial(order, 1, strategy=flags.strategy)
    error_1d, error_2d = (partial(error, d, strategy=flags.strategy) for d in (1, 2))
    steps = [(SETTINGS[1][2] + 1) * 2**k for k in range(6)]
    parts = {
        "1": lambda: paper_tables.orders_table(1, order_1d),
        "2": lambda: paper_tables.orders_table(2, order_1d),
        "3": lambda: paper_tables.graded_table(flags.graded_rows, graded_row),
        "4": lambda: paper_tables.errors_table(4, "UM", error_2d),
        "5": lambda: paper_tables.errors_table(5, "GRM", error_2d),
        "figure": lambda: paper_tables.figure(flags.output / "paper.png", steps, error_1d),
    }
    cli.say("Ours, with the paper's value in brackets; * where they differ.")
    for part in flags.only:
        parts[part]()


def read_flags() -> argparse.Namespace:
    """Read the command line."""
    parser = cli.Parser(__doc__)
    add = parser.add_argument
    add("--only", choices=PARTS, nargs="+", default=PARTS, help="the parts to reproduce")
    add("--graded-rows", type=cli.integer(1), default=6, help="the rows of Table 3")
    add(
        "--strategy",
        choices=["krylov", "recurrence"],
        default="krylov",
        help="on the uniform meshes; the recurrence gives the same iterates, more slowly",
    )
    parser.add_output("paper.png", always_draws=False)
    parser.set_defaults(output=Path("output"))
    flags = parser.parse()
    if "figure" in flags.only:
        cli.require("matplotlib")
    return flags


if __name__ == "__main__":
    cli.run(main)
