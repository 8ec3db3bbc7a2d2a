import support  # noqa: F401

from hypothesis import settings
import pytest

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


@pytest.fixture(params=["recurrence", "krylov"])
def strategy(request):
    return request.param
