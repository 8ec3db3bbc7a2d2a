import support  # noqa: F401

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


@pytest.fixture(params=["recurrence", "krylov"])
def strategy(request):
    return request.param


def pytest_configure(config):
    # Not in pyproject.toml, where naming the class would start MPI before `support` has run.
    config.addinivalue_line("filterwarnings", "error::dolfinx_fracpow.FracpowWarning")
    config.addinivalue_line("filterwarnings", "error::RuntimeWarning:dolfinx_fracpow")
