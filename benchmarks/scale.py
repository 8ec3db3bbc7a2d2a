"""Measure what a solve costs with more loads, more exponents, groups of ranks, or less memory.

Run it on one rank; it starts the others. Every figure is a ratio of times from this run.
"""

from functools import partial
from typing import Any

import demo_path  # noqa: F401
from support import cli

import numpy as np

from dolfinx_fracpow import Minimax
from measure import measure
from problems import Problem, timed, timed_in_turn, warm_up

LOADS = 8
REPEATS = 3
# The first release had these parts too. Every mesh is now bent, so none needs shearing.
OTHER_NAMES = {"ranks": "groups", "sheared": "memory"}


def many_loads(name: str) -> None:
    """Print the cost of a first solve, of a later one, and of each in a block."""
    problem = Problem(name)
    warm_up(name)
    fastest = partial(problem.poisson, problem.fastest_poisson())
    settings: dict[str, dict[str, Any]] = {
        "default": {},
        "Minimax recurrence": {
            "scheme": Minimax(),
            "strategy": "recurrence",
            "factor_memory": 1e10,
        },
    }
    rows = []
    for label, keywords in settings.items():
        solver, set_up = timed(partial(problem.solver, **keywords))
        with solver:
            first = set_up + timed(partial(solver.solve, problem.f))[1]
            again = partial(solver.solve, problem.f)
            (_, poisson), (_, later) = timed_in_turn([fastest, again], REPEATS)
            block = timed(partial(solver.solve, [problem.f] * LOADS))[1] / LOADS
        rows.append([label, *(f"{seconds / poisson:.2f}" for seconds in (first, later, block))])
    cli.print_table([f"{name}, in Poisson solves", "first", "later", f"each of {LOADS}"], rows)


def many_exponents(name: str) -> None:
    """Print the cost of twenty exponents together, over that of the dearest alone."""
    problem = Problem(name)
    powers = [lambda lam, alpha=alpha: lam**-alpha for alpha in np.linspace(0.05, 0.95, 20)]
    with problem.solver() as solver:
        steps = []
        for g in powers:
            solver.evaluate(g, problem.f)
            assert solver.info is not None
            steps.append(solver.info.solves * (solver.info.factorizations == 0))
        actions = [
            partial(solver.evaluate, g, problem.f) for g in (powers[np.argmax(steps)], powers)
        ]
        (_, dearest), (_, together) = timed_in_turn(actions, REPEATS)
    cli.say(f"{name}, factors kept: 20 exponents take {together / dearest:.2f} × the dearest")


def shift_groups(name: str) -> None:
    """Print the recurrence's speed-up on two ranks, as one group and as two."""
    run = partial(measure, name, 1, strategy="recurrence", minimax=True)
    one = run(ranks=1).seconds
    ratios = " and ".join(f"{one / run(ranks=2, shift_groups=g).seconds:.2f}" for g in (1, 2))
    cli.say(f"{name}, Minimax: speed-ups of {ratios} on two ranks, in one and in two groups")


def _time_and_memory(name: str, settings: dict[str, dict[str, Any]]) -> None:
    costs = {label: measure(name, 1, **keywords) for label, keywords in settings.items()}
    rows = [
        [label, f"{cost.seconds / cost.poisson_seconds:.2f}", f"{cost.peak_gb:.2f}", cost.work]
        for label, cost in costs.items()
    ]
    cli.print_table([name, "/ Poisson", "peak GB", "work"], rows)


def least_memory(name: str) -> None:
    """Print the time and memory of a default solve, and of one that holds one factor at a time."""
    leanest = {"minimax": True, "strategy": "recurrence", "factor_memory": 0}
    _time_and_memory(name, {"default": {}, "Minimax recurrence": leanest})


def named_multigrid(name: str) -> None:
    """Print the time and memory of a solve that is told to use GAMG."""
    _time_and_memory(name, {"GAMG": {"petsc_options": {"ksp_type": "cg", "pc_type": "gamg"}}})


def main() -> None:
    """Run the parts that were asked for."""
    parts = {
        "loads": many_loads,
        "exponents": many_exponents,
        "groups": shift_groups,
        "memory": least_memory,
        "multigrid": named_multigrid,
    }
    parser = cli.Parser(__doc__)
    names = [*parts, *OTHER_NAMES]
    parser.add_argument("--only", choices=names, nargs="+", default=names, help="the parts to run")
    parser.add_argument("--shrink", type=cli.integer(1), default=1, help="divides the mesh sizes")
    flags = parser.parse()
    if cli.COMM.size > 1:
        parser.error("run this without mpirun")

    for name in dict.fromkeys(OTHER_NAMES.get(name, name) for name in flags.only):
        cli.say(f"\n== {name}")
        parts[name](f"{max(512 // flags.shrink, 4)}x2")


if __name__ == "__main__":
    cli.run(main)
