"""Time one kind of solve and take its peak memory, in a process of its own. Needs Linux."""

import json
import re
import subprocess
import sys
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import demo_path  # noqa: F401
from support.cli import COMM, say

from dolfinx_fracpow import Minimax
from problems import Problem, timed

_MOST_SECONDS = 3000


@dataclass(frozen=True)
class Cost:
    """A median time; the process's peak memory; and that less what it held before the solve."""

    seconds: float
    peak_gb: float
    added_gb: float


def measure(problem: str, kind: str, repeats: int, ranks: int = 1, **keywords: Any) -> Cost:
    """Run ``Problem.poisson`` or ``Problem.fractional``; ``minimax=True`` picks that scheme."""
    launcher = ["mpirun", "-n", str(ranks)] if ranks > 1 else []
    command = [*launcher, sys.executable, __file__, problem, kind, str(repeats)]
    output = subprocess.check_output([*command, json.dumps(keywords)], timeout=_MOST_SECONDS)
    return Cost(*json.loads(output.splitlines()[-1]))


def _gigabytes(field: str) -> float:
    match = re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())
    assert match is not None
    return float(COMM.allreduce(int(match[1]))) * 1024 / 1e9


def _main(name: str, kind: str, repeats: str, keywords: str) -> None:
    arguments = json.loads(keywords)
    if arguments.pop("minimax", False):
        arguments["scheme"] = Minimax()
    getattr(Problem(f"8x{name[-1]}"), kind)(**arguments)  # Compiles the forms.
    solve = partial(getattr(Problem(name), kind), **arguments)
    peak_of_meshing, before = _gigabytes("VmHWM"), _gigabytes("VmRSS")
    Path("/proc/self/clear_refs").write_text("5")  # Resets the peak.
    seconds = timed(solve)[1]
    peak = _gigabytes("VmHWM")
    if int(repeats) > 1:
        seconds = timed(solve, int(repeats))[1]
    say(json.dumps([seconds, max(peak, peak_of_meshing), peak - before]))


if __name__ == "__main__":
    _main(*sys.argv[1:])
