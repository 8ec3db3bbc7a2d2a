"""Runs the rest of the suite on several ranks."""

import pytest

from helpers import output_of

pytestmark = pytest.mark.serial
# Three ranks add uneven groups and ranks with no dof, and are slow on two cores.
ON_THREE = (
    "all_ranks or free_dof or curve or harmonic_extension or shift_groups or fieldsplit "
    "or a_seed or tiny_mesh or three_ranks"
)


@pytest.mark.parametrize(("ranks", "selection"), [(2, "test"), (3, ON_THREE)], ids=["2", "3"])
def test_the_suite_passes_on_several_ranks(ranks, selection, request):
    # With mpi4py as the runner, a rank that fails ends the others instead of leaving them waiting.
    arguments = ["-m", "mpi4py", "-m", "pytest", "-xq", "--tb=short", "--color=no"]
    arguments += ["--slow"] * request.config.getoption("--slow")
    output = output_of(*arguments, "-m", "not serial", "-k", selection, ranks=ranks, seconds=1500)
    assert output.count(" passed") == ranks
