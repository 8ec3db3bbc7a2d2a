"""Measure what a solve costs in memory, with more loads, ranks or unknowns, and with multigrid.

Run it on one rank; it starts the others. Every figure is a ratio of times from this run.
"""

from functools import partial
from typing import Any

import demo_path  # noqa: F401
from support import cli

import numpy as np
from measure import measure
from petsc4py import PETSc

from dolfinx_fracpow import Minimax
from problems import Problem, timed, timed_in_turn

AMG = {"ksp_type": "cg", "pc_type": "hypre" if PETSc.Sys.hasExternalPackage("hypre") else "gamg"}
PETSC_CHOLESKY = {"pc_factor_mat_solver_type": "petsc", "pc_factor_mat_ordering_type": "nd"}
LOADS = 8
REPEATS = 3


def against_poisson(repeats: dict[str, int], rtol: float, options: Any = None) -> None:
    """Print the time and the memory of a solve, beside those of a Poisson solve."""
    rows = []
    for name, count in repeats.items():
        inner = {"options": options | {"ksp_rtol": rtol}} if options else {}
        poisson = measure(name, "poisson", count, **inner)
        ours = measure(name, "fractional", count, rtol=rtol, petsc_options=options)
        pairs = zip(vars(ours).values(), vars(poisson).values(), strict=True)
        rows.append([name, *(f"{a:.3g} / {b:.3g} = {a / max(b, 1e-9):.2f}" for a, b in pairs)])
    cli.print_table(["ours / Poisson", "seconds", "peak GB", "added GB"], rows)


def many_loads(name: str) -> None:
    """Print the cost of a first solve, of a later one, and of each in a block."""
    problem = Problem(name)
    problem.fractional()
    settings: dict[str, dict[str, Any]] = {
        "default": {},
        "PETSc's Cholesky": {"petsc_options": PETSC_CHOLESKY},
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
            first = set_up + timed(partial(solver.solve, 1.0))[1]
            again = partial(solver.solve, 2.0)
            (_, poisson), (_, later) = timed_in_turn([problem.poisson, again], REPEATS)
            block = timed(partial(solver.solve, [1.0 + i for i in range(LOADS)]))[1] / LOADS
        rows.append([label, *(f"{seconds / poisson:.2f}" for seconds in (first, later, block))])
    cli.print_table([f"{name}, in Poisson solves", "first", "later", f"each of {LOADS}"], rows)


def many_exponents(name: str) -> None:
    """Print the cost of twenty exponents together, over that of the dearest alone."""
    problem = Problem(name)
    powers = [lambda lam, alpha=alpha: lam**-alpha for alpha in np.linspace(0.05, 0.95, 20)]
    with problem.solver() as solver:
        steps = []
        for g in powers:
            solver.evaluate(g, 1.0)
            assert solver.info is not None
            steps.append(solver.info.solves * (solver.info.factorizations == 0))
        actions = [partial(solver.evaluate, g, 1.0) for g in (powers[np.argmax(steps)], powers)]
        (_, dearest), (_, together) = timed_in_turn(actions, REPEATS)
    cli.say(f"{name}, factors kept: 20 exponents take {together / dearest:.2f} × the dearest")


def more_ranks(square: str, cube: str) -> None:
    """Print the speed-up on two ranks."""
    minimax: dict[str, Any] = {"strategy": "recurrence", "minimax": True}
    cases: list[tuple[str, str, dict[str, Any]]] = [
        (square, "default", {}),
        (cube, "default", {}),
        (square, "GRM recurrence", {"strategy": "recurrence"}),
        (square, "Minimax recurrence", minimax),
        (cube, "Minimax recurrence", minimax),
    ]
    rows = []
    for name, label, keywords in cases:
        run = partial(measure, name, "fractional", 1 if keywords else REPEATS, **keywords)
        one = run(ranks=1).seconds
        two = [one / run(ranks=2, shift_groups=g).seconds for g in ((1, 2) if keywords else (1,))]
        rows.append([f"{name}, {label}", *(f"{ratio:.2f}" for ratio in two), ""][:3])
    cli.print_table(["speed-up on 2 ranks", "1 group", "2 groups"], rows)


def main() -> None:
    """Run the parts that were asked for."""
    names = ["memory", "sheared", "loads", "exponents", "ranks", "multigrid"]
    parser = cli.Parser(__doc__)
    parser.add_argument("--only", choices=names, nargs="+", default=names, help="the parts to run")
    parser.add_argument("--shrink", type=cli.integer(1), default=1, help="divides the mesh sizes")
    flags = parser.parse()
    if cli.COMM.size > 1:
        parser.error("run this without mpirun")

    square, large_square, cube, large_cube = (
        f"{max(cells // flags.shrink, 4)}x{d}"
        for cells, d in ((512, 2), (1620, 2), (40, 3), (128, 3))
    )
    parts = {
        "memory": lambda: against_poisson({cube: 5, square: 5, large_square: 1}, 1e-8),
        "sheared": lambda: against_poisson({f"sheared-{cube}": 5, f"sheared-{square}": 5}, 1e-8),
        "loads": lambda: many_loads(square),
        "exponents": lambda: many_exponents(square),
        "ranks": lambda: more_ranks(square, cube),
        "multigrid": lambda: against_poisson(
            {square: 3, large_square: 1, large_cube: 1}, 1e-6, AMG
        ),
    }
    for name in flags.only:
        cli.say(f"\n== {name}")
        parts[name]()


if __name__ == "__main__":
    cli.run(main)
