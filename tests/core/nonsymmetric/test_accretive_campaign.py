"""The random campaign and the benchmark of symmetric=False."""

import pytest
from random_cases import non_symmetric, verdicts

from demo_output import rows
from helpers import COMM, output_of


@pytest.mark.slow
@pytest.mark.parametrize("family", [non_symmetric.skewed, non_symmetric.advection])
def test_a_slice_of_the_random_campaign(family):
    seeds = [10 * problem + trial for problem in range(4) for trial in range(4)]
    cases = list(verdicts.cases(seeds, COMM, [family]))
    assert [str(case) for case in cases if case.verdict in verdicts.FAILURES] == []
    assert sum(case.verdict == verdicts.MET for case in cases) > len(cases) / 2


@pytest.mark.serial
@pytest.mark.slow
def test_the_benchmark_runs():
    output = output_of("benchmarks/advection.py", "--shrink", 32)
    _, factorizations, solves, *_ = rows(output, "Péclet number").T
    assert len(solves) == 3
    assert factorizations.max() <= 7 < solves.min() < solves.max() < 150
