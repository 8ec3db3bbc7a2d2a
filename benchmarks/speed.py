"""Measure a default solve against the fastest Poisson solve, and where iterations are slow.

Run it on one rank; it starts the others. Every figure is a ratio of times from this run. The work
is given as routes: factorisations/solves/iterations.
"""

import re
from collections.abc import Callable
from functools import partial
from typing import Any

import demo_path  # noqa: F401
from support import cli
from support.blocks import matrix, vector
from support.exact import relative_error

import numpy as np
from petsc4py import PETSc

import rivals
from dolfinx_fracpow import FractionalPC, MaternField
from measure import measure, solve_once, summary
from problems import MUMPS, Problem, timed, timed_in_turn, warm_up

REPEATS = 3
PROBLEMS = {
    "default": ["64x2", "512x2", "40x3", "64x3"],
    "large": ["1620x2", "128x3"],
    "kinds": [
        *["unstructured-512x2", "P2-256x2", "jump-512x2"],
        *["unstructured-40x3", "P2-20x3", "jump-40x3"],
    ],
    "hard": ["lognormal-32x3", "stretched-32x3", "Hcurl-16x3", "elasticity-20x3", "DG-10x3"],
    "lumped": ["40x3"],
    "tolerance": ["512x2"],
    "ranks": ["512x2", "60x3"],
    "uses": ["512x2", "48x3"],
}


def against_poisson(names: list[str], repeats: int = REPEATS) -> None:
    """Print the time of a default solve, in the fastest Poisson solves, and its peak memory."""
    rows = []
    for name in names:
        cost = measure(name, 5 * repeats if name == "64x2" else repeats)
        numbers = cost.seconds, cost.seconds / cost.poisson_seconds, cost.peak_gb
        rows.append([cost.name, cost.poisson, *(f"{x:.3g}" for x in numbers), cost.work])
    cli.print_table(["mesh", "fastest", "seconds", "/ Poisson", "peak GB", "work"], rows)


def against_a_factor(names: list[str]) -> None:
    """Print the time of a default solve over that of one which is told to factor."""
    rows = []
    for name in names:
        warm_up(name)
        problem = Problem(name)
        solves = [partial(solve_once, problem, petsc_options=chosen) for chosen in (None, MUMPS)]
        (info, default), (_, by_factor) = timed_in_turn(solves, 1)
        rows.append([problem.name, f"{default:.3g}", f"{default / by_factor:.2f}", summary(info)])
    cli.print_table(["mesh", "seconds", "/ with MUMPS", "work"], rows)


def against_mfn(names: list[str]) -> None:
    """Print the time with a lumped mass over that of SLEPc's MFN, and the error of each."""
    for name in names:
        problem = Problem(name)
        ours = partial(problem.fractional, mass="lumped")
        exact, mfn = ours(rtol=1e-11), partial(rivals.mfn, problem, problem.f, 1e-8)
        (u, seconds), (v, mfn_seconds) = timed_in_turn([ours, mfn], 5)
        errors = " and ".join(f"{relative_error(w, exact):.0e}" for w in (u, v))
        cli.say(f"{problem.name}: {seconds / mfn_seconds:.2f} × MFN, with errors of {errors}")


def looser_tolerance(names: list[str]) -> None:
    """Print the time at rtol = 1e-4 over that at 1e-8."""
    for name in names:
        warm_up(name)
        problem = Problem(name)
        solves = [partial(problem.fractional, rtol=rtol) for rtol in (1e-4, 1e-8)]
        (_, loose), (_, tight) = timed_in_turn(solves, REPEATS)
        cli.say(f"{problem.name}: 1e-4 takes {loose / tight:.2f} × the time of 1e-8")


def other_uses(names: list[str]) -> None:
    """Print the time of a second load and of the other features, in the fastest Poisson solves."""
    for name in names:
        _each_use(warm_up(name))
        cli.print_table([name, "/ Poisson", "work"], _each_use(Problem(name)))


def _each_use(problem: Problem) -> list[list[str]]:
    unit = timed(partial(problem.poisson, problem.fastest_poisson()), REPEATS)[1]
    rows = []

    def record(label: str, action: Callable[[], Any]) -> None:
        info, seconds = timed(action)
        rows.append([label, f"{seconds / unit:.2f}", summary(info)])

    def after(owner: Any, method: Callable[..., Any], *arguments: Any) -> Any:
        method(*arguments)
        return owner.info

    def first_sample() -> Any:
        with MaternField(problem.V, 0.75, 0.2, seed=0, progress=False) as field:
            return after(field, field.sample)

    def precondition() -> Any:
        with FractionalPC(problem.a, 0.5, bcs=[problem.bc]) as preconditioner:
            pc = PETSc.PC().create(cli.COMM)
            pc.setOperators(K)
            preconditioner.attach(pc)
            return after(preconditioner, pc.apply, b, b.duplicate())

    with problem.solver() as solver:
        u, dJ = solver.solve(problem.f), problem.linear_form(problem.loads["jumps"])
        calls: list[tuple[Any, ...]] = [
            ("a second load", solver.solve, problem.loads["jumps"]),
            ("evaluate exp(−√A/10)", solver.evaluate, lambda lam: np.exp(-(lam**0.5) / 10), u),
            ("gradient in α", solver.gradient, problem.f, dJ, ["alpha"]),
        ]
        for label, method, *arguments in calls:
            record(label, partial(after, solver, method, *arguments))
    K, b = matrix(problem.a, [problem.bc]), vector(problem.linear_form(problem.f), [problem.bc])
    record("MaternField, first sample", first_sample)
    record("FractionalPC, set-up and one use", precondition)
    return rows


def two_ranks(names: list[str]) -> None:
    """Print the speed-up on two ranks, beside that of the fastest Poisson solve."""
    rows = []
    for name in names:
        one, two = (measure(name, REPEATS, ranks) for ranks in (1, 2))
        ratios = one.seconds / two.seconds, one.poisson_seconds / two.poisson_seconds
        rows.append([one.name, *(f"{ratio:.2f}" for ratio in ratios)])
    cli.print_table(["speed-up on 2 ranks", "ours", "Poisson"], rows)


def main() -> None:
    """Run the parts that were asked for."""
    parser = cli.Parser(__doc__)
    add = parser.add_argument
    add("--only", choices=PROBLEMS, nargs="+", default=list(PROBLEMS), help="the parts to run")
    add("--shrink", type=cli.integer(1), default=1, help="divides the mesh sizes")
    flags = parser.parse()
    if cli.COMM.size > 1:
        parser.error("run this without mpirun")

    def shrunk(name: str) -> str:
        return re.sub(r"\d+(?=x)", lambda size: str(max(int(size[0]) // flags.shrink, 4)), name)

    for part in flags.only:
        cli.say(f"\n== {part}")
        names = [shrunk(name) for name in PROBLEMS[part]]
        match part:
            case "hard":
                against_a_factor(names)
            case "lumped":
                against_mfn(names)
            case "tolerance":
                looser_tolerance(names)
            case "uses":
                other_uses(names)
            case "ranks":
                two_ranks(names)
            case _:
                against_poisson(names, REPEATS if part == "default" else 1)


if __name__ == "__main__":
    cli.run(main)
