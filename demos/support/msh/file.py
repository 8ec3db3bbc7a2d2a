"""Parses Gmsh's formats 2.2, 4.0 and 4.1.

meshio cannot do it: it refuses partitioned and parametric files, and keeps one group of a cell.
"""

import codecs
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import groupby
from typing import Any

from support.cli import InputError

import numpy as np
from numpy.typing import NDArray

from .cells import CellType, cell_type

_SAVE_AGAIN = "save it from Gmsh in format 4.1 or 2.2."
_SECTION = re.compile(rb"^\$(\w+)\r?\n", re.MULTILINE)


@dataclass(frozen=True)
class Block:
    """Cells of one type by their node numbers, with the groups and partitions that they are in."""

    cell: CellType
    nodes: NDArray[Any]
    groups: tuple[int, ...]
    partitions: tuple[int, ...]


@dataclass
class MshFile:
    """The nodes and cells of a file, and the name of each physical group by (dimension, tag)."""

    numbers: list[NDArray[Any]] = field(default_factory=list)
    points: list[NDArray[Any]] = field(default_factory=list)
    blocks: list[Block] = field(default_factory=list)
    names: dict[tuple[int, int], str] = field(default_factory=dict)


def parse(data: bytes) -> MshFile:
    """Return what a file holds. The message of an ``InputError`` follows the file's name."""
    reader = _Reader()
    for name, body in _sections(_as_gmsh_writes_it(data)):
        try:
            reader.read(name, body)
        except (ValueError, IndexError, OverflowError) as error:
            raise InputError(f"is damaged in ${name} ({error}); {_SAVE_AGAIN}") from error
    return reader.file


def _as_gmsh_writes_it(data: bytes) -> bytes:
    """Undo what editors do to a text file: its encoding, line ends and blank lines."""
    if re.search(rb"\$MeshFormat\s+\S+ 1 ", data):
        return data
    is_utf_16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    # Only the names of groups can hold more than ASCII.
    text = data.decode("utf-16" if is_utf_16 else "utf-8-sig", errors="replace")
    return "".join(f"{line.strip()}\n" for line in text.splitlines() if line.strip()).encode()


def _sections(data: bytes) -> Iterator[tuple[str, bytes]]:
    if data.startswith(b"$NOD"):
        raise InputError(f"is in format 1; {_SAVE_AGAIN}")
    position = data.find(b"$MeshFormat")
    if position < 0:
        raise InputError(f"is no Gmsh mesh; mesh the geometry, and {_SAVE_AGAIN}")
    while start := _SECTION.search(data, position):
        name, position = start[1].decode(), data.find(b"$End" + start[1], start.end())
        if position < 0:
            raise InputError(f"is cut short in ${name}; {_SAVE_AGAIN}")
        yield name, data[start.end() : position]
        position += 1


class _Numbers:
    """The numbers of a section, in order. ``types`` has those of a binary file, by C's names."""

    def __init__(self, body: bytes, types: dict[str, str] | None) -> None:
        self._data: Any = body if types else np.array(body.split(), float)
        self._types, self._position = types, 0

    def take(self, kind: str, count: int) -> NDArray[Any]:
        width = np.dtype(self._types[kind]).itemsize if self._types else 1
        start, self._position = self._position, self._position + count * width
        if not start <= self._position <= len(self._data):
            raise ValueError("it has fewer numbers than it says")
        values = self._data[start : self._position]
        if self._types:
            values = np.frombuffer(values, self._types[kind])
        return values.astype(float) if kind == "double" else _whole(values)

    def one(self, kind: str) -> int:
        return int(self.take(kind, 1)[0])

    def counted(self) -> list[int]:
        """Return a list of tags that follows its length."""
        return list(self.take("int", self.one("size_t")).tolist())

    def rest(self) -> list[int]:
        """Return the integers that are left."""
        left = len(self._data) - self._position
        return list(self.take("int", left // 4 if self._types else left).tolist())

    def numbered_points(self, count: int, extra: int = 0) -> tuple[NDArray[Any], NDArray[Any]]:
        """Return the nodes in rows of a number, three coordinates and ``extra`` parameters."""
        if not self._types:
            rows = self.take("double", count * (4 + extra)).reshape(count, 4 + extra)
            return _whole(rows[:, 0]), rows[:, 1:4]
        layout = [("number", self._types["int"]), ("x", self._types["double"], (3 + extra,))]
        nodes = np.frombuffer(self._data, layout, count, self._position)
        self._position += nodes.nbytes
        return nodes["number"].astype(np.int64), nodes["x"][:, :3].astype(float)

    def finish(self) -> None:
        rest = self._data[self._position :]
        if len(rest.strip() if self._types else rest):
            raise ValueError("it has more numbers than it says")


def _whole(values: NDArray[Any]) -> NDArray[Any]:
    if values.dtype.kind == "f" and not np.all((abs(values) < 2**53) & (values == values.round())):
        raise ValueError("a count or tag is no whole number")
    return values.astype(np.int64)


class _Reader:
    def __init__(self) -> None:
        self.file = MshFile()
        self._version = 0.0
        self._types: dict[str, str] | None = None
        # The groups and the partitions of each (dimension, tag).
        self._entities: dict[tuple[int, int], tuple[tuple[int, ...], tuple[int, ...]]] = {}
        self._ghost_entities: list[int] = []

    def read(self, name: str, body: bytes) -> None:
        if name == "MeshFormat":
            self._format(body)
        elif name == "PhysicalNames":
            self._names(body.decode(errors="replace"))
        elif self._version < 3 and name in ("Nodes", "ParametricNodes", "Elements"):
            # The count is text, even in a binary file.
            count, _, body = body.partition(b"\n")
            numbers = _Numbers(body, self._types)
            if name == "Elements":
                self._elements_2(numbers.rest(), int(count))
            else:
                self._nodes_2(numbers, int(count), name == "ParametricNodes")
            numbers.finish()
        elif self._version > 3 and name in ("Entities", "PartitionedEntities", "Nodes", "Elements"):
            numbers = _Numbers(body, self._types)
            if name == "Nodes":
                self._nodes_4(numbers)
            elif name == "Elements":
                self._elements_4(numbers)
            else:
                self._entities_4(numbers, name == "PartitionedEntities")
            numbers.finish()

    def _format(self, body: bytes) -> None:
        line, _, one = body.partition(b"\n")
        self._version, is_binary, size = map(float, line.split())
        if self._version not in (2, 2.1, 2.2, 4, 4.1) or (self._version == 4 and is_binary):
            kind = "binary format" if is_binary else "format"
            raise InputError(f"is in {kind} {self._version:.1f}; {_SAVE_AGAIN}")
        if is_binary:
            order = "<" if one.startswith(b"\x01") else ">"
            self._types = {"int": f"{order}i4", "double": f"{order}f8"}
            self._types["size_t"] = f"{order}u{4 if size == 4 else 8}"

    def _names(self, body: str) -> None:
        for line in body.strip().split("\n")[1:]:
            dim, tag, name = line.split(maxsplit=2)
            self.file.names[int(dim), abs(int(tag))] = name.strip().strip('"')

    def _add_nodes(self, numbers: NDArray[Any], points: NDArray[Any]) -> None:
        self.file.numbers.append(numbers)
        self.file.points.append(points)

    def _nodes_2(self, numbers: _Numbers, count: int, is_parametric: bool) -> None:
        if not is_parametric:
            self._add_nodes(*numbers.numbered_points(count))
            return
        for _ in range(count):
            self._add_nodes(*numbers.numbered_points(1))
            dim = int(numbers.take("int", 2)[0])
            numbers.take("double", dim if dim < 3 else 0)

    def _elements_2(self, values: list[int], count: int) -> None:
        rows, position, sizes = [], 0, {}
        while position < len(values):
            # Text has one element after each heading, and its number comes first.
            if self._types:
                kind, repeats, tag_count = values[position : position + 3]
                position += 3
            else:
                (_, kind, tag_count), repeats = values[position : position + 3], 1
                position += 2
            if kind not in sizes:
                sizes[kind] = cell_type(kind).size
            width = 1 + tag_count + sizes[kind]
            if min(repeats, tag_count) < 0 or position + repeats * width > len(values):
                raise ValueError("it has fewer numbers than it says")
            for _ in range(repeats):
                tags = values[position + 1 : position + 1 + tag_count]
                position += width
                # The tags: group, entity, number of partitions, owner, and those with a ghost.
                key = (kind, _groups(tags[:1]), tuple(tags[3:4]))
                rows.append((key, values[position - sizes[kind] : position]))
        if len(rows) != count:
            raise ValueError(f"it has {len(rows)} elements, and says {count}")
        for (kind, groups, partitions), run in groupby(rows, lambda row: row[0]):
            nodes = np.array([row[1] for row in run])
            self.file.blocks.append(Block(cell_type(kind), nodes, groups, partitions))

    def _entities_4(self, numbers: _Numbers, is_partitioned: bool) -> None:
        if is_partitioned:
            numbers.one("size_t")
            self._ghost_entities = numbers.take("int", 2 * numbers.one("size_t"))[::2].tolist()
        for dim, count in enumerate(numbers.take("size_t", 4)):
            for _ in range(count):
                tag, parent, partitions = numbers.one("int"), None, []
                if is_partitioned:
                    parent = self._entities.get((numbers.one("int"), numbers.one("int")))
                    partitions = numbers.counted()
                numbers.take("double", 3 if dim == 0 and self._version > 4 else 6)
                groups = _groups(numbers.counted())
                if dim > 0:
                    numbers.counted()
                # Gmsh can add a group for each partition, which is no material.
                self._entities[dim, tag] = (parent[0] if parent else groups, tuple(partitions))

    def _blocks_4(self, numbers: _Numbers) -> Iterator[tuple[int, int, int, int]]:
        """Yield the dimension, the entity, the kind and the length of each block."""
        for _ in range(numbers.take("size_t", 4 if self._version > 4 else 2)[0]):
            first, second, kind = numbers.take("int", 3).tolist()
            dim, entity = (first, second) if self._version > 4 else (second, first)
            yield dim, entity, kind, numbers.one("size_t")

    def _nodes_4(self, numbers: _Numbers) -> None:
        for dim, _, is_parametric, count in self._blocks_4(numbers):
            extra = dim if is_parametric else 0
            if self._version > 4:
                tags = numbers.take("size_t", count)
                rows = numbers.take("double", count * (3 + extra)).reshape(count, 3 + extra)
                self._add_nodes(tags, rows[:, :3])
            else:
                self._add_nodes(*numbers.numbered_points(count, extra))

    def _elements_4(self, numbers: _Numbers) -> None:
        for dim, entity, kind, count in self._blocks_4(numbers):
            cell = cell_type(kind)
            rows = numbers.take("size_t", count * (1 + cell.size)).reshape(count, 1 + cell.size)
            is_known = (dim, entity) in self._entities
            if count and (is_known or entity not in self._ghost_entities):
                groups, partitions = self._entities.get((dim, entity), ((), ()))
                self.file.blocks.append(Block(cell, rows[:, 1:], groups, partitions))


def _groups(tags: list[int]) -> tuple[int, ...]:
    """A tag is negative where the group lists the entity reversed, and 0 for no group."""
    return tuple(sorted({abs(tag) for tag in tags if tag}))
