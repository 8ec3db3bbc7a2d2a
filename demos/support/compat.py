"""All that differs between DOLFINx 0.9 and later versions, found by feature, not by number."""

import inspect
from typing import Any

import numpy as np
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem


def linear_problem(a: Any, L: Any, bcs: list[Any], options: dict[str, Any], prefix: str) -> Any:
    """Return a ``LinearProblem``, which has required a prefix since 0.10."""
    if "petsc_options_prefix" in inspect.signature(LinearProblem).parameters:
        return LinearProblem(a, L, bcs=bcs, petsc_options=options, petsc_options_prefix=prefix)
    return LinearProblem(a, L, bcs=bcs, petsc_options=options)


def submesh(parent: mesh.Mesh, dim: int, entities: Any) -> tuple[mesh.Mesh, Any]:
    """Return a submesh, and the ``entity_maps`` for forms that are integrated over the parent."""
    child, to_parent = mesh.create_submesh(parent, dim, entities)[:2]
    if not isinstance(to_parent, np.ndarray):
        return child, [to_parent]
    index_map = parent.topology.index_map(dim)
    to_child = np.full(index_map.size_local + index_map.num_ghosts, -1, np.int32)
    to_child[to_parent] = np.arange(len(to_parent))
    return child, {child: to_child}


def interpolate(expression: Any, V: fem.FunctionSpace) -> fem.Function:
    """Return the interpolant of a UFL expression."""
    points = V.element.interpolation_points
    u = fem.Function(V)
    u.interpolate(fem.Expression(expression, points() if callable(points) else points))
    return u
