"""The benchmarks run, and the rivals in them are right. Nothing here looks at a time."""

import csv
import re

import pytest

from helpers import output_of

pytestmark = [pytest.mark.serial, pytest.mark.slow]


def test_every_method_comes_near_its_tolerance(tmp_path):
    flags = ["--problems", "8x2", "--alpha", 0.5, "--rtol", 1e-5, "--output", tmp_path]
    output_of("benchmarks/compare.py", *flags)
    with (tmp_path / "compare.csv").open() as file:
        runs = list(csv.DictReader(file))
    assert len({run["method"] for run in runs}) == 4
    assert all(float(run["error"]) < 2e-5 for run in runs), runs
    assert (tmp_path / "compare.png").exists()


def test_the_speed_benchmark_runs():
    parts = ["hard", "lumped", "tolerance", "uses", "large"]
    output = output_of("benchmarks/speed.py", "--shrink", 200, "--only", *parts)
    assert all(f"4³ {kind}" in output for kind in ("lognormal", "Hcurl", "elasticity", "DG"))
    errors = re.search(r"errors of (\S+) and (\S+)", output).groups()
    assert all(float(error) < 1e-7 for error in errors)
    assert output.count("MaternField, first sample") == 2
    assert "8²" in output.split("== large")[1]


def test_the_multigrid_benchmark_runs():
    output = output_of("benchmarks/multigrid.py", "--problems", "48x2", "--ranks", 1, 2)
    assert "restrict_residual" in output
    one, two = ([int(x) for x in re.findall(r"\d+", line)] for line in output.splitlines()[-2:])
    assert two[2] <= 1.2 * one[2]
    assert two[3] > two[4] > two[2]


def test_the_scaling_benchmark_runs():
    parts = ["loads", "exponents", "memory", "sheared", "multigrid"]
    output = output_of("benchmarks/scale.py", "--shrink", 64, "--only", *parts)
    assert output.count("== memory") == 1
    assert "gamg" in output.split("== multigrid")[1]
    assert "Minimax recurrence" in output
    assert "20 exponents take" in output
