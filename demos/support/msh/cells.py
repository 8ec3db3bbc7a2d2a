"""Gmsh's types of element, and the order of their nodes."""

from dataclasses import dataclass
from math import comb
from typing import Any

from support.cli import InputError

import basix
import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class _Shape:
    """Gmsh's types for the orders 1 to 5, and its reference cell, with a digit for each number."""

    types: tuple[int, ...]
    corners: str
    edges: str = ""
    faces: str = ""


_SHAPES = {
    "point": _Shape((15,), ""),
    "interval": _Shape((1, 8, 26, 27, 28), "0 1"),
    "triangle": _Shape((2, 9, 21, 23, 25), "00 10 01", "01 12 20"),
    "quadrilateral": _Shape((3, 10, 36, 37, 38), "00 10 11 01", "01 12 23 30"),
    "tetrahedron": _Shape(
        (4, 11, 29, 30, 31), "000 100 010 001", "01 12 20 30 32 31", "021 013 032 312"
    ),
    "hexahedron": _Shape(
        (5, 12, 92, 93, 94),
        "000 100 110 010 001 101 111 011",
        "01 03 04 12 15 23 26 37 45 47 56 67",
        "0321 0154 0473 1265 2376 4567",
    ),
}
_PRISMS_AND_PYRAMIDS = (6, 7, 13, 14, 18, 19, 90, 91, 106, 118, 119, 120)
_INCOMPLETE = (16, 17, 20, 22, 24, 32, 33, 39, 40, 41, 99, 100, 101, 137)


@dataclass(frozen=True)
class CellType:
    """A cell by DOLFINx's name, and the degree of its geometry."""

    name: str
    degree: int

    @property
    def dim(self) -> int:
        """The topological dimension."""
        return len(_SHAPES[self.name].corners.partition(" ")[0])

    @property
    def size(self) -> int:
        """The number of nodes."""
        if self.name in ("triangle", "tetrahedron"):
            return comb(self.degree + self.dim, self.dim)
        return int((self.degree + 1) ** self.dim)

    def dolfinx_order(self) -> NDArray[Any]:
        """Return the place in Gmsh's list of each node in DOLFINx's."""
        theirs = _nodes(self.name, np.array(_digits(_SHAPES[self.name].corners)), self.degree)
        ours = basix.create_element(
            basix.ElementFamily.P,
            basix.CellType[self.name],
            self.degree,
            basix.LagrangeVariant.equispaced,
        ).points
        return np.asarray(np.linalg.norm(ours[:, None] - theirs, axis=2).argmin(axis=1))


def cell_type(number: int) -> CellType:
    """Return the cell that has one of Gmsh's type numbers."""
    for name, shape in _SHAPES.items():
        if number in shape.types:
            return CellType(name, shape.types.index(number) + 1)
    if number in _INCOMPLETE:
        raise InputError("has cells with no inner nodes; set Mesh.SecondOrderIncomplete to 0.")
    kind = "prisms or pyramids" if number in _PRISMS_AND_PYRAMIDS else f"elements of type {number}"
    raise InputError(
        f"has {kind}; use triangles, quadrilaterals, tetrahedra or hexahedra, of order 1 to 5."
    )


def _digits(words: str) -> list[list[int]]:
    return [list(map(int, word)) for word in words.split()]


def _nodes(name: str, corners: NDArray[Any], degree: int) -> list[NDArray[Any]]:
    """Gmsh lists the corners, and then the nodes inside the edges, the faces and the cell."""
    if degree == 0:
        return [corners.mean(axis=0)]
    nodes = list(corners)
    for start, end in _digits(_SHAPES[name].edges):
        nodes += list(np.linspace(corners[start], corners[end], degree + 1)[1:-1])
    for face in _digits(_SHAPES[name].faces):
        nodes += _inner_nodes(
            "triangle" if len(face) == 3 else "quadrilateral", corners[face], degree
        )
    return nodes + _inner_nodes(name, corners, degree)


def _inner_nodes(name: str, corners: NDArray[Any], degree: int) -> list[NDArray[Any]]:
    """They are the nodes of a smaller cell, whose corners lie one step along each edge."""
    inner_degree = degree - {"triangle": 3, "tetrahedron": 4}.get(name, 2)
    if inner_degree < 0:
        return []
    inner = corners.astype(float)
    for start, end in _digits(_SHAPES[name].edges):
        step = (corners[end] - corners[start]) / degree
        inner[start] += step
        inner[end] -= step
    return _nodes(name, inner, inner_degree)
