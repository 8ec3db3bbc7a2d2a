"""Compare a default solve with the fastest Poisson solve and with other methods for A^-α f.

Each time runs from the form to the Function, with a warm form cache. Each error is measured
against a solve at 1e-10. The last column compares the methods at the same
measured error, the least --rtol, by interpolating each one's time between its tolerances.
"""

import csv
import math
from collections.abc import Iterator
from dataclasses import astuple, dataclass, fields
from functools import partial
from pathlib import Path
from typing import Any

import demo_path  # noqa: F401
from support import cli
from support.exact import relative_error
from support.output import new_figure, save

import numpy as np

import rivals
from dolfinx_fracpow import GRM
from problems import Problem, problem_name, timed, timed_in_turn, warm_up

OURS = "dolfinx_fracpow"
MOST_UNKNOWNS_FOR_M_2 = 10_000
REPEATS = 2
RIVALS = ["AAA", "sinc", "GRM"]


@dataclass(frozen=True)
class Run:
    """One method's result on one problem."""

    problem: str
    alpha: float
    load: str
    method: str
    rtol: float
    error: float
    seconds: float
    poisson_seconds: float


def runs(
    problem: Problem,
    sums: rivals.ShiftedSums,
    fastest: str,
    alpha: float,
    tolerances: list[float],
    methods: list[str],
) -> Iterator[Run]:
    """Run our method and the named rivals at each tolerance."""
    names, loads = list(problem.loads), list(problem.loads.values())
    exact = problem.fractional(loads, alpha, rtol=1e-10)
    for rtol in sorted(tolerances):
        ours = partial(problem.fractional, alpha=alpha, rtol=rtol)
        is_least = rtol == min(tolerances)
        solves = [partial(ours, f) for f in loads]
        (_, poisson), *own = timed_in_turn(
            [partial(problem.poisson, fastest), *solves], REPEATS if is_least else 1
        )
        results = {OURS: own}
        for name, rule in (("AAA", rivals.aaa), ("sinc", rivals.sinc)):
            if name in methods:
                results[name] = sums.apply(rule, alpha, rtol)
        if "GRM" in methods and problem.unknowns <= MOST_UNKNOWNS_FOR_M_2:
            paper = {"scheme": GRM(2, L=math.ceil(2 * math.log2(problem.cells)))}
            results["GRM, m = 2"] = [
                timed(partial(ours, f, strategy="recurrence", **paper)) for f in loads
            ]
        for method, pairs in results.items():
            for name, (u, seconds), reference in zip(names, pairs, exact, strict=True):
                error = relative_error(u, reference)
                yield Run(problem.name, alpha, name, method, rtol, error, seconds, poisson)


def all_runs(
    problem: Problem, alphas: list[float], tolerances: list[float], methods: list[str]
) -> list[Run]:
    """Run the methods for each α."""
    fastest = problem.fastest_poisson(REPEATS)
    solver, sums = rivals.fastest_sums(problem)
    cli.say(f"\n{problem.name}: the fastest solver is {fastest} for Poisson, and {solver} for AAA")
    return [
        run for alpha in alphas for run in runs(problem, sums, fastest, alpha, tolerances, methods)
    ]


def curves(results: list[Run]) -> dict[tuple[str, float, str, str], list[Run]]:
    """Group the runs that differ only in their tolerance, the tightest first."""
    groups: dict[tuple[str, float, str, str], list[Run]] = {}
    for run in sorted(results, key=lambda run: run.rtol):
        groups.setdefault((run.problem, run.alpha, run.load, run.method), []).append(run)
    return groups


def seconds_at_rtol(curve: list[Run]) -> float:
    """Return the time for a measured error of the least rtol, never extrapolating."""
    errors, seconds = zip(*sorted((max(r.error, 1e-16), r.seconds) for r in curve), strict=True)
    return float(np.exp(np.interp(np.log(curve[0].rtol), np.log(errors), np.log(seconds))))


def print_results(results: list[Run]) -> None:
    """Print the runs at the least tolerance."""
    groups, rows = curves(results), []
    for (problem, alpha, load, method), curve in sorted(groups.items(), key=lambda g: g[0][:3]):
        run, ours = curve[0], groups[problem, alpha, load, OURS]
        ratios = [run.seconds / run.poisson_seconds, run.seconds / ours[0].seconds]
        ratios.append(seconds_at_rtol(curve) / seconds_at_rtol(ours))
        cells = [f"{value:.2f}" for value in (run.seconds, *ratios)]
        rows.append([method, problem, alpha, load, f"{run.error:.1e}", *cells])
    header = ["method", "mesh", "α", "f", "error", "seconds", "/ Poisson", "/ ours", "same error"]
    cli.print_table(header, rows)


def draw(results: list[Run], path: Path) -> None:
    """Draw error against time, with a panel for each problem."""
    problems, methods = (
        list(dict.fromkeys(getattr(run, key) for run in results)) for key in ("problem", "method")
    )
    figure, axes = new_figure(1, len(problems), 3.6, 3.9)
    lines: dict[str, Any] = {}
    for (problem, _, load, method), curve in curves(results).items():
        ax, style = axes[problems.index(problem)], "-" if load == "smooth" else "--"
        points = [run.seconds / run.poisson_seconds for run in curve], [r.error for r in curve]
        (line,) = ax.loglog(*points, f"C{methods.index(method)}.{style}", linewidth=1)
        lines.setdefault(method, line)
    for ax, problem in zip(axes, problems, strict=True):
        lines["fastest Poisson solve"] = ax.axvline(1, color="black", linestyle=":")
        ax.set(title=f"P1 on {problem} cells", xlabel="time, in Poisson solves")
        ax.xaxis.set(
            major_formatter="{x:g}", minor_formatter=lambda x, _: f"{x:g}" * int(1 < x < 6)
        )
    axes[0].set_ylabel("measured relative error")
    figure.legend(lines.values(), lines, loc="outside lower center", ncols=len(lines))
    figure.suptitle(
        "Each point is one tolerance. Solid: a smooth f. Dashed: f jumps.", fontsize="medium"
    )
    save(figure, path)


def main() -> None:
    """Measure, print and draw."""
    parser = cli.Parser(__doc__)
    add = parser.add_argument
    sizes = ["64x2", "512x2", "40x3", "64x3"]
    add("--problems", type=problem_name, nargs="+", default=sizes, help="CELLSxDIMENSION")
    add("--alpha", type=cli.positive, nargs="+", default=[0.5], help="below 1")
    add("--rtol", type=cli.positive, nargs="+", default=[1e-3, 1e-8], help="the tolerances")
    add("--rivals", choices=RIVALS, nargs="+", default=RIVALS, help="the other methods")
    parser.add_output("compare.csv and compare.png")
    parser.set_defaults(output=Path("output"))
    flags = parser.parse()
    if max(flags.alpha) >= 1:
        parser.error("sinc quadrature needs --alpha below 1")

    rivals.aaa(0.5, 1e-2, 1, 10)  # Its first call imports half a second of SciPy.
    results: list[Run] = []
    for name in flags.problems:
        warm_up(name)
        new = all_runs(Problem(name), flags.alpha, flags.rtol, flags.rivals)
        print_results(new)
        results += new
    if cli.COMM.rank == 0:
        with (flags.output / "compare.csv").open("w", newline="") as file:
            csv.writer(file).writerows([[f.name for f in fields(Run)], *map(astuple, results)])
        draw(results, flags.output / "compare.png")


if __name__ == "__main__":
    cli.run(main)
