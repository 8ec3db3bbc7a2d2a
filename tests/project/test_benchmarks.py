"""The benchmarks run, and the rivals in them are right. Nothing here looks at a time."""

import csv

import pytest

from helpers import output_of

pytestmark = pytest.mark.serial


def test_every_method_comes_near_its_tolerance(tmp_path):
    flags = ["--problems", "8x2", "--alpha", 0.5, "--rtol", 1e-5, "--output", tmp_path]
    output_of("benchmarks/compare.py", *flags)
    with (tmp_path / "compare.csv").open() as file:
        runs = list(csv.DictReader(file))
    assert len({run["method"] for run in runs}) == 6
    assert all(float(run["error"]) < 2e-5 for run in runs), runs
    assert (tmp_path / "compare.png").exists()


def test_the_scaling_benchmark_runs():
    parts = ["sheared", "loads", "multigrid"]
    output = output_of("benchmarks/scale.py", "--shrink", 32, "--only", *parts)
    assert "Minimax recurrence" in output
    assert "sheared-4x3" in output
    assert "4x3" in output.split("== multigrid")[1]
