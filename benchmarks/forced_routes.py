"""Puts a small problem on a route that the model of costs would choose only for a large one."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from unittest import mock

from dolfinx_fracpow.core.multigrid import coarsening
from dolfinx_fracpow.core.shifted import iterative
from dolfinx_fracpow.core.spectrum import without_factor
from dolfinx_fracpow.core.strategies.krylov import planning

SHARED, PER_SHIFT = ROUTES = ["one hierarchy", "PETSc's multigrid for each shift"]
_MOST_ITERATIONS = 2000
# A hundred unknowns then have three or four levels.
_COARSEST = 6


@contextmanager
def forced_route(name: str) -> Iterator[None]:
    """Make new solvers try multigrid of this kind for K. They may still fall back to a factor."""
    with ExitStack() as stack:
        stack.enter_context(mock.patch.object(without_factor, "SMALL", 0))
        stack.enter_context(
            mock.patch.object(without_factor, "_budget", return_value=_MOST_ITERATIONS)
        )
        stack.enter_context(mock.patch.object(without_factor, "_SMOOTHER_ALONE", _MOST_ITERATIONS))
        stack.enter_context(mock.patch.object(coarsening, "COARSEST", _COARSEST))
        if name == SHARED:
            # A small factor is so cheap that every pole would soon leave the hierarchy for one.
            stack.enter_context(mock.patch.object(planning, "_SLOW_SOLVE", _MOST_ITERATIONS))
        if name == PER_SHIFT:
            stack.enter_context(mock.patch.object(iterative, "build_hierarchy", return_value=None))
        yield
