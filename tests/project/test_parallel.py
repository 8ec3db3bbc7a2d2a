"""Runs the rest of the suite on several ranks."""

import pytest

from helpers import output_of

pytestmark = pytest.mark.serial


@pytest.mark.parametrize(
    ("ranks", "markers"),
    [
        pytest.param(2, "three_ranks", id="2, some"),
        pytest.param(2, "not three_ranks and not slow", id="2, the rest", marks=pytest.mark.slow),
        # Three ranks are slow on two cores.
        pytest.param(3, "three_ranks", id="3, some", marks=pytest.mark.slow),
    ],
)
def test_the_suite_passes_on_several_ranks(ranks, markers, request):
    # With mpi4py as the runner, a rank that fails ends the others instead of leaving them waiting.
    arguments = ["-m", "mpi4py", "-m", "pytest", "-xq", "--tb=short", "--color=no"]
    if request.config.getoption("--slow"):
        arguments.append("--slow")
    output = output_of(*arguments, "-m", f"not serial and {markers}", ranks=ranks, seconds=1500)
    assert output.count(" passed") == ranks
