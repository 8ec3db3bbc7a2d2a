"""Runs the rest of the suite on several ranks."""

import pytest

from helpers import output_of

pytestmark = pytest.mark.serial
# Uneven groups, ranks with no dof, and the tests that are marked for them.
MOST_LIKELY_TO_DIFFER = (
    "all_ranks or free_dof or curve or harmonic_extension or shift_groups or fieldsplit "
    "or a_seed or tiny_mesh or three_ranks"
)


@pytest.mark.parametrize(
    ("ranks", "selection"),
    [
        pytest.param(2, MOST_LIKELY_TO_DIFFER, id="2, some"),
        pytest.param(2, f"not ({MOST_LIKELY_TO_DIFFER})", id="2, the rest", marks=pytest.mark.slow),
        # Three ranks are slow on two cores.
        pytest.param(3, MOST_LIKELY_TO_DIFFER, id="3, some", marks=pytest.mark.slow),
    ],
)
def test_the_suite_passes_on_several_ranks(ranks, selection, request):
    # With mpi4py as the runner, a rank that fails ends the others instead of leaving them waiting.
    arguments = ["-m", "mpi4py", "-m", "pytest", "-xq", "--tb=short", "--color=no"]
    if request.config.getoption("--slow") and selection == MOST_LIKELY_TO_DIFFER:
        arguments.append("--slow")
    output = output_of(*arguments, "-m", "not serial", "-k", selection, ranks=ranks, seconds=1500)
    assert output.count(" passed") == ranks
