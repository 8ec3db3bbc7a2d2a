"""All that differs between DOLFINx 0.9 and later versions, found by feature, not by number."""

import inspect
from typing import Any

import numpy as np
from dolfinx import mesh
from dolfinx.fem.petsc import LinearProblem


def linear_problem(a: Any, L: Any, bcs: list[Any], options: dict[str, Any], prefix: str) -> Any:
    """Return a ``LinearProblem``, which has required a prefix since 0.10."""
    if "petsc_options_prefix" in inspect.signature(LinearProblem).parameters:
        return LinearProblem(a, L, bcs=bcs, petsc_options=options, petsc_options_prefix=prefix)
    return LinearProblem(a, L, bcs=bcs, petsc_options=options)


def submeshes(parent: mesh.Mesh, *parts: tuple[int, Any]) -> tuple[list[mesh.Mesh], Any]:
    """Return a submesh for each (dimension, entities), and the ``entity_maps`` for the parent."""
    made = [mesh.create_submesh(parent, dim, entities)[:2] for dim, entities in parts]
    children = [child for child, _ in made]
    if not isinstance(made[0][1], np.ndarray):
        return children, [entity_map for _, entity_map in made]
    maps = {}
    for child, to_parent in made:
        index_map = parent.topology.index_map(child.topology.dim)
        maps[child] = np.full(index_map.size_local + index_map.num_ghosts, -1, np.int32)
        maps[child][to_parent] = np.arange(len(to_parent))
    return children, maps
