import gc
import itertools
import sys

import support  # noqa: F401

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


_finished_tests = itertools.count(1)


@pytest.fixture(autouse=sys.version_info < (3, 12))
def garbage_is_collected_between_tests():
    """Before Python 3.12, the collector can free a mesh inside mpi4py's lock, and wait for ever."""
    gc.disable()
    yield
    gc.collect(1 if next(_finished_tests) % 25 else 2)


@pytest.fixture(params=["recurrence", "krylov", "multishift"])
def strategy(request):
    return request.param


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the tests that are marked slow")


def pytest_collection_modifyitems(config, items):
    # The runs on several ranks come last, when every form has been compiled.
    items.sort(key=lambda item: item.path.name == "test_parallel.py")
    if not config.getoption("--slow"):
        config.hook.pytest_deselected(items=[i for i in items if i.get_closest_marker("slow")])
        items[:] = [item for item in items if not item.get_closest_marker("slow")]


def pytest_configure(config):
    # Not in pyproject.toml, where naming the class would start MPI before `support` has run.
    config.addinivalue_line("filterwarnings", "error::dolfinx_fracpow.FracpowWarning")
    config.addinivalue_line("filterwarnings", "error::RuntimeWarning:dolfinx_fracpow")
