"""Puts a small problem on a route that the model of costs would choose only for a large one."""

from collections.abc import Iterator
from contextlib import contextmanager
from unittest import mock

from dolfinx_fracpow.core.shifted import costs
from dolfinx_fracpow.core.shifted.routes import Route
from dolfinx_fracpow.core.spectrum import without_factor

ROUTES = [route.value for route in Route if route is not Route.FACTOR]
_MOST_ITERATIONS = 2000


@contextmanager
def forced_route(name: str) -> Iterator[None]:
    """Make new solvers try this route for K. They may still fall back to a factor."""
    route = Route(name)
    light = route if route is Route.RELAXATION else Route.INCOMPLETE
    with (
        mock.patch.object(without_factor, "_budgets", return_value={route: _MOST_ITERATIONS}),
        mock.patch.object(costs, "light_routes", return_value=[light]),
    ):
        yield
