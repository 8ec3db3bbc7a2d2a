"""Makes a distributed mesh of a Gmsh file, without the Gmsh library."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from support.cli import COMM, InputError, on_rank_0, say
from support.meshes import from_arrays

import numpy as np
from dolfinx import mesh
from numpy.typing import NDArray
from scipy.spatial import KDTree

from .cells import CellType
from .file import Block, MshFile, parse

BRACKET = Path(__file__).parents[2] / "data" / "bracket.msh"


@dataclass(frozen=True)
class GmshMesh:
    """A mesh with its materials.

    Attributes:
        domain: The distributed mesh.
        tags: The physical tag of each owned or ghost cell; 0 for a cell in no group.
        names: The name of each tag that some cell has, in the order of the tags.
        degree: The degree of the geometry, which is above 1 for curved cells.
    """

    domain: mesh.Mesh
    tags: NDArray[Any]
    names: dict[int, str]
    degree: int


@dataclass(frozen=True)
class _Arrays:
    cell: CellType
    points: NDArray[Any]
    cells: NDArray[Any]
    tags: NDArray[Any]
    names: dict[int, str]


def read_gmsh(path: Path, needs_groups: bool = True) -> GmshMesh:
    """Read the cells of the highest dimension on rank 0, and distribute them.

    With ``needs_groups``, the groups are materials, and so must not overlap.
    """

    def read() -> _Arrays:
        try:
            file = parse(path.read_bytes())
            arrays = _arrays(file, needs_groups)
        except OSError as error:
            raise InputError(f"cannot read {path}: {error.strerror}; check --mesh.") from error
        except InputError as error:
            raise InputError(f"{path} {error}") from error
        for doubt in _doubts(file, arrays, needs_groups):
            say(f"Note: {path} {doubt}")
        return arrays

    whole = on_rank_0(read)
    shared = COMM.bcast(whole and replace(whole, points=whole.points[:0], cells=whole.cells[:0]))
    arrays = whole or shared
    cell = arrays.cell
    domain = from_arrays(arrays.points, arrays.cells, cell.name, degree=cell.degree)
    tags = arrays.tags[domain.topology.original_cell_index]
    return GmshMesh(domain, tags, arrays.names, cell.degree)


def _arrays(file: MshFile, needs_groups: bool) -> _Arrays:
    blocks = _blocks_of_cells(file)
    cell = blocks[0].cell
    # Format 2.2 repeats a cell for each group that holds it. This does the same for format 4.
    copies = [(block.nodes, tag) for block in blocks for tag in block.groups or [0]]
    cells = np.vstack([nodes for nodes, _ in copies])
    tags = np.concatenate([np.full(len(nodes), tag) for nodes, tag in copies])
    _, first, which = np.unique(np.sort(cells), axis=0, return_index=True, return_inverse=True)
    first_tags = tags[first[which.ravel()]]
    if needs_groups and len(clashes := np.flatnonzero(tags != first_tags)):
        raise InputError(
            f"has cells in two physical groups, {first_tags[clashes[0]]} and {tags[clashes[0]]}; "
            "give each cell one material."
        )
    distinct = np.sort(first)
    used, numbers = np.unique(cells[distinct][:, cell.dolfinx_order()], return_inverse=True)
    names = {tag: file.names.get((cell.dim, tag), "") for tag in np.unique(tags).tolist()}
    if 0 in names:
        names[0] = "(no group)"
    return _Arrays(cell, _points(file, used), numbers.reshape(-1, cell.size), tags[distinct], names)


def _blocks_of_cells(file: MshFile) -> list[Block]:
    dim = max((block.cell.dim for block in file.blocks), default=0)
    if dim < 2:
        raise InputError(
            "has no surface or volume cells; mesh it in 2D or 3D. If there are physical groups, "
            "Gmsh saves only their cells, so put the surfaces or volumes into groups too."
        )
    blocks = [block for block in file.blocks if block.cell.dim == dim]
    kinds = sorted({f"{block.cell.name} of order {block.cell.degree}" for block in blocks})
    if len(kinds) > 1:
        raise InputError(
            f"mixes the cells {' and '.join(kinds)}; use one kind. "
            "Mesh.SubdivisionAlgorithm = 1 leaves only quadrilaterals."
        )
    if len({partition for block in blocks for partition in block.partitions}) == 1:
        raise InputError(
            "holds only one partition of a mesh; save it whole, with "
            "Mesh.PartitionSplitMeshFiles = 0."
        )
    return blocks


def _points(file: MshFile, used: NDArray[Any]) -> NDArray[Any]:
    """Return the coordinates of the nodes with the given numbers, without z if that is all 0."""
    numbers = np.concatenate([used[:0], *file.numbers])
    known, places = np.unique(numbers, return_index=True)
    if len(missing := np.setdiff1d(used, known)):
        raise InputError(f"is damaged: a cell has the missing node {missing[0]}; save it again.")
    listed = np.vstack(file.points)
    if not np.isfinite(listed).all():
        raise InputError("is damaged: a coordinate is not finite; save it again.")
    if np.any(listed != listed[places[np.searchsorted(known, numbers)]]):
        raise InputError("is damaged: two nodes have the same number; save it again.")
    points = listed[places[np.searchsorted(known, used)]]
    return np.asarray(points if points[:, 2].any() else points[:, :2])


def _doubts(file: MshFile, arrays: _Arrays, needs_groups: bool) -> list[str]:
    """Return what is valid, but seldom meant."""
    doubts = []
    is_named = any(dim == arrays.cell.dim for dim, _ in file.names)
    if needs_groups and is_named and not arrays.tags.any():
        doubts.append(
            "names physical groups, but no cell is in one. Mesh.SaveAll drops them in format 2.2; "
            "to keep them, save in format 4.1."
        )
    tolerance = 1e-10 * np.ptp(arrays.points, axis=0).max()
    if pairs := len(KDTree(arrays.points).query_pairs(tolerance, output_type="ndarray")):
        doubts.append(
            f"has {pairs} pairs of nodes in one place, so its parts touch with a boundary between "
            "them. To join them, use Coherence or BooleanFragments."
        )
    return doubts
