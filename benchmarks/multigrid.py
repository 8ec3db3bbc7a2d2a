"""Measure the multigrid engine: its kernel beside the memory's limit, and its counts on many ranks.

Run it on one rank; it starts the others. Only the kernel's part looks at the clock.
"""

import json
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any
from unittest import mock

import demo_path  # noqa: F401
from support import cli

import numpy as np

from dolfinx_fracpow.core.multigrid import halo, hierarchy, iteration
from dolfinx_fracpow.core.multigrid.kernel import WIDE
from dolfinx_fracpow.solver import engine_of
from problems import Problem, problem_name

REPEATS = 9
_MOST_SECONDS = 900


def _least_seconds(action: Callable[[], Any]) -> float:
    times = []
    for _ in range(REPEATS):
        start = time.perf_counter()
        action()
        times.append(time.perf_counter() - start)
    return min(times)


def kernel_speed(name: str) -> None:
    """Print the bytes a second of each loop on the finest level, beside those of a streaming loop.

    A loop is charged each array that it reads and each that it writes, once.
    """
    with Problem(name).solver(strategy="multishift") as solver:
        levels = engine_of(solver).assembled.operator.hierarchy
        assert levels is not None
        level, cycle = levels.levels[0], levels.cycle(WIDE)
        call, rows, entries = cycle.kernel, level.halo.rows, levels.exact.entries
        zeros, singles, out = np.zeros(8), np.zeros(8, np.float32), np.zeros(16)
        b, z, p, q, r, u = cycle.b, cycle.z, cycle.p, cycle.q, cycle.r, np.zeros(rows)
        coarse = np.zeros_like(b)
        triangle, P, row = 6 * (entries - rows) + 4 * rows, level.prolongation_bytes, b.nbytes
        sweep = level.pointer, singles
        loops: dict[str, tuple[tuple[Any, ...], int]] = {
            "forward": ((*sweep, b, z), triangle + 12 * rows + 2 * row),
            "restrict_residual": ((*sweep, z, coarse), triangle + P + row),
            "prolong": ((level.pointer, coarse, z), P + 2 * row),
            "backward": ((*sweep, b, z, out), 2 * triangle + 12 * rows + 3 * row),
            "direction": ((rows, singles, z, p), 3 * row),
            "product": (
                (levels.exact.pointer, zeros, p, q, out),
                20 * entries + 4 * rows + 3 * row,
            ),
            "step": ((rows, zeros, zeros, zeros, u, u, p, q, r, b, 1, u.copy(), out), 9 * row),
        }
        stream = 3 * q.nbytes / _least_seconds(partial(np.add, q, r, out=r))
        table = [["r += q, in NumPy", "", f"{stream / 1e9:.1f}", "1.00"]]
        for loop, (arguments, size) in loops.items():
            seconds = _least_seconds(partial(call, loop, *arguments))
            figures = 1e9 * seconds / rows, size / seconds / 1e9
            table.append([loop, *(f"{x:.1f}" for x in figures), f"{size / seconds / stream:.2f}"])
    cli.print_table([name, "ns a row", "GB/s", "/ stream"], table)


def _count_one(name: str) -> None:
    """Print the counts of a default solve on these ranks, as JSON."""
    problem, calls = Problem(name), Counter[str]()

    def counting(kind: str, function: Callable[..., Any]) -> Callable[..., Any]:
        def counted(*arguments: Any) -> Any:
            calls[kind] += 1
            return function(*arguments)

        return counted

    places: list[tuple[str, Any, str]]
    places = [("exchanges", halo.Halo, method) for method in ("update_ghosts", "add_to_owners")]
    places += [("reductions", module, "total") for module in (hierarchy, iteration)]
    with ExitStack() as stack:
        for kind, owner, attribute in places:
            counted = counting(kind, getattr(owner, attribute))
            stack.enter_context(mock.patch.object(owner, attribute, counted))
        with problem.solver() as solver:
            solver.solve(problem.f)
            levels = engine_of(solver).assembled.operator.hierarchy
            assert levels is not None
            assert solver.info is not None
            depth = len(levels.levels) + (levels.coarsest is not None)
    cli.say(json.dumps([depth, solver.info.iterations, calls["exchanges"], calls["reductions"]]))


def counts(name: str, rank_counts: list[int]) -> None:
    """Print the iterations of a default solve, and the collectives that they make."""
    rows = []
    for ranks in rank_counts:
        command = ["mpirun", "-n", str(ranks), sys.executable, __file__, "--count-one", name]
        output = subprocess.check_output(command, timeout=_MOST_SECONDS)
        depth, iterations, exchanges, reductions = json.loads(output.splitlines()[-1])
        rows.append([ranks, depth, iterations, exchanges * (ranks > 1), reductions * (ranks > 1)])
    cli.print_table([f"{name}, ranks", "levels", "iterations", "exchanges", "reductions"], rows)


def main() -> None:
    """Run the parts that were asked for."""
    parser, parts = cli.Parser(__doc__), ["kernel", "counts"]
    add = parser.add_argument
    add("--only", choices=parts, nargs="+", default=parts, help="the parts to run")
    add(
        "--problems",
        type=problem_name,
        nargs="+",
        default=["512x2", "60x3"],
        help="CELLSxDIMENSION",
    )
    add("--ranks", type=cli.integer(1), nargs="+", default=[1, 2, 4, 8], help="for the counts")
    add("--count-one", type=problem_name, help="count one problem on the ranks of this run")
    flags = parser.parse()
    if flags.count_one:
        return _count_one(flags.count_one)
    if cli.COMM.size > 1:
        parser.error("run this without mpirun")
    for name in flags.problems:
        if "kernel" in flags.only:
            kernel_speed(name)
        if "counts" in flags.only:
            counts(name, flags.ranks)


if __name__ == "__main__":
    cli.run(main)
