"""Runs the rest of the suite on several ranks."""

import pytest

from helpers import output_of

pytestmark = pytest.mark.serial


@pytest.mark.parametrize("ranks", [2, 3])
def test_the_suite_passes_on_several_ranks(ranks):
    # With mpi4py as the runner, a rank that fails ends the others instead of leaving them waiting.
    arguments = ["-m", "mpi4py", "-m", "pytest", "-x", "-q", "--tb=short", "-m", "not serial"]
    assert output_of(*arguments, ranks=ranks, seconds=1200).count(" passed") == ranks
