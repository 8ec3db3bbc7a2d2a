"""Time a solve beside the fastest Poisson solve, in a process of its own. Needs Linux."""

import json
import re
import subprocess
import sys
from dataclasses import astuple, dataclass
from functools import partial
from pathlib import Path
from typing import Any

import demo_path  # noqa: F401
from support.cli import COMM, say

from dolfinx_fracpow import Minimax, SolveInfo
from problems import Problem, timed, timed_in_turn, warm_up

_MOST_SECONDS = 3000


@dataclass(frozen=True)
class Cost:
    """Median times; the peak memory of the mesh and our solve, on all ranks; and what it did."""

    name: str
    seconds: float
    poisson: str
    poisson_seconds: float
    peak_gb: float
    work: str


def measure(problem: str, repeats: int, ranks: int = 1, **keywords: Any) -> Cost:
    """Run ``Problem.fractional`` with the keywords; ``minimax=True`` picks that scheme."""
    launcher = ["mpirun", "-n", str(ranks)] if ranks > 1 else []
    command = [*launcher, sys.executable, __file__, problem, str(repeats), json.dumps(keywords)]
    output = subprocess.check_output(command, timeout=_MOST_SECONDS)
    return Cost(*json.loads(output.splitlines()[-1]))


def solve_once(problem: Problem, **keywords: Any) -> SolveInfo:
    """Solve from the form to the ``Function``, and return the record."""
    with problem.solver(**keywords) as solver:
        solver.solve(problem.f)
    assert solver.info is not None
    return solver.info


def summary(info: SolveInfo) -> str:
    """Return the strategy, the routes, and the counts of factorisations, solves and iterations."""
    counts = f"{info.factorizations}/{info.solves}/{info.iterations}"
    return f"{info.strategy} by {', '.join(info.routes)}: {counts}"


def _peak_bytes() -> int:
    # Not ru_maxrss, which starts from the peak of the process that launched this one.
    status = Path("/proc/self/status").read_text()
    return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", status)[0])


def _main(name: str, repeats: int, keywords: dict[str, Any]) -> None:
    if keywords.pop("minimax", False):
        keywords["scheme"] = Minimax()
    warm_up(name)
    problem = Problem(name)
    solve = partial(solve_once, problem, **keywords)
    info, seconds = timed(solve)
    peak = COMM.allreduce(_peak_bytes()) / 1e9
    fastest = problem.fastest_poisson(repeats if problem.unknowns < 1e5 else 1)
    poisson = partial(problem.poisson, fastest)
    if repeats > 1:
        (_, poisson_seconds), (_, seconds) = timed_in_turn([poisson, solve], repeats)
    else:
        poisson_seconds = timed(poisson)[1]
    cost = Cost(problem.name, seconds, fastest, poisson_seconds, peak, summary(info))
    say(json.dumps(astuple(cost)))


if __name__ == "__main__":
    _main(sys.argv[1], int(sys.argv[2]), json.loads(sys.argv[3]))
