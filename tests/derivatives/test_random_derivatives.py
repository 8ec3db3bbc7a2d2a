"""Slices of the random campaigns of `gradient` and of the tape."""

from functools import partial

import numpy as np
import pytest
from random_cases import verdicts
from random_cases.derivatives.gradient import GradientProblem

from helpers import COMM

TRIANGLES = ("triangle", "scalar", 1)


def assert_all_met(seeds, family):
    cases = list(verdicts.cases(seeds, COMM, [family]))
    assert [str(case) for case in cases if not case.error <= case.trial.rtol] == []


@pytest.mark.three_ranks
def test_gradients():
    """In seed 2, u is nearly constant, and so hides its derivative for the diffusivity."""
    seeds = [10 * problem + trial for problem in range(5) for trial in range(3)]
    assert_all_met(seeds, partial(GradientProblem, element=TRIANGLES))


@pytest.mark.slow
@pytest.mark.serial
def test_derivatives_that_amplify_a_krylov_error_and_round_off():
    seeds = [115, 455, 1128, 41498]
    krylov, round_off, in_alpha, modes = verdicts.cases(seeds, COMM, [GradientProblem])
    assert "f=mode, dJ=mode" in modes.trial.description
    assert modes.verdict == verdicts.MET, modes
    assert "contrast 1e+04" in krylov.trial.description
    assert krylov.error <= krylov.trial.rtol
    assert round_off.verdict == verdicts.WARNED, round_off
    assert in_alpha.verdict in (verdicts.WARNED, verdicts.NEEDLESS), in_alpha


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Numba not available")
def test_loops_under_every_schedule():
    import taped  # noqa: F401
    from random_cases.derivatives.tape import SCHEDULES, SUMS, WRITINGS, Loop, TapeProblem

    rng = np.random.default_rng(0)
    problem = TapeProblem(rng, COMM, TRIANGLES)
    for i, schedule in enumerate(SCHEDULES):
        loop = Loop(4, 0.4, schedule, 2, WRITINGS[i % 4], SUMS[(i + 2) % 4], True, i // 4 % 2)
        case = verdicts.judge(i, problem.trial_of(loop, rng))
        assert case.verdict == verdicts.MET, case
