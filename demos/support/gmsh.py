"""Reads Gmsh files of formats 2.2 and 4.1, as text or binary, without the Gmsh library."""

import codecs
import contextlib
import io
import re
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx import mesh
from numpy.typing import NDArray

from .cli import COMM, InputError, on_rank_0
from .meshes import from_arrays

BRACKET = Path(__file__).parents[1] / "data" / "bracket.msh"
# For each of meshio's names: DOLFINx's name, and its order of the corners.
_CELLS = {
    "triangle": ("triangle", [0, 1, 2]),
    "quad": ("quadrilateral", [0, 1, 3, 2]),
    "tetra": ("tetrahedron", [0, 1, 2, 3]),
    "hexahedron": ("hexahedron", [0, 1, 3, 2, 4, 5, 7, 6]),
}
_NO_GROUPS = (
    "has cells in no physical group; put each surface, or in 3D each volume, into one, and "
    "leave Mesh.SaveAll off."
)


@dataclass(frozen=True)
class GmshMesh:
    """A distributed mesh, the physical tag of each owned or ghost cell, and each tag's name."""

    domain: mesh.Mesh
    tags: NDArray[Any]
    names: dict[int, str]


@dataclass(frozen=True)
class _Arrays:
    cell: str
    points: NDArray[Any]
    cells: NDArray[Any]
    tags: NDArray[Any]
    names: dict[int, str]


def read_gmsh(path: Path, needs_groups: bool = True) -> GmshMesh:
    """Read the cells of the highest dimension on rank 0, and distribute them."""

    def read() -> _Arrays:
        try:
            return _arrays(_parse(path.read_bytes()), needs_groups)
        except OSError as error:
            raise InputError(f"cannot read {path}: {error.strerror}; check --mesh.") from error
        except InputError as error:
            raise InputError(f"{path} {error}") from error

    whole = on_rank_0(read)
    shared = COMM.bcast(
        whole and _Arrays(whole.cell, whole.points[:0], whole.cells[:0], whole.tags, whole.names)
    )
    arrays = whole or shared
    domain = from_arrays(arrays.points, arrays.cells, arrays.cell)
    return GmshMesh(domain, arrays.tags[domain.topology.original_cell_index], arrays.names)


def _as_gmsh_writes_it(data: bytes) -> bytes:
    """Undo what editors do to a text file: its encoding, line ends and blank lines."""
    if re.match(rb"\$MeshFormat\s+\S+ 1 ", data):
        return data
    is_utf_16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    # Only the names of groups can hold more than ASCII.
    text = data.decode("utf-16" if is_utf_16 else "utf-8-sig", errors="replace")
    return "".join(f"{line.strip()}\n" for line in text.splitlines() if line.strip()).encode()


def _parse(data: bytes) -> Any:
    import meshio

    data = _as_gmsh_writes_it(data)
    if not data.startswith((b"$MeshFormat", b"$Comments")):
        raise InputError("is no Gmsh mesh; save it as .msh, in format 2.2 or 4.1.")
    if b"\n$EndElements" not in data:
        raise InputError("is cut short, or has no elements; mesh it and save it again.")
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stderr(io.StringIO()):
        (copy := Path(folder, "mesh.msh")).write_bytes(data)
        try:
            return meshio.gmsh.read(copy)
        except Exception as error:
            if "gmsh:physical" in str(error):
                raise InputError(_NO_GROUPS) from error
            raise InputError(
                f"is damaged, partitioned or parametric ({error!r}); save it again as a plain "
                "mesh in format 2.2 or 4.1."
            ) from error


def _arrays(parsed: Any, needs_groups: bool) -> _Arrays:
    dim = max((block.dim for block in parsed.cells), default=0)
    blocks = [index for index, block in enumerate(parsed.cells) if block.dim == dim]
    kinds = sorted({parsed.cells[index].type for index in blocks})
    if dim < 2:
        raise InputError("has no surface or volume cells; put the surfaces into physical groups.")
    if len(kinds) > 1 or kinds[0] not in _CELLS:
        raise InputError(
            f"has cells of type {' and '.join(kinds)}; use first-order cells of one kind: "
            f"{', '.join(_CELLS)}."
        )
    cell, order = _CELLS[kinds[0]]
    cells = np.vstack([parsed.cells[index].data for index in blocks])[:, order]
    physical = parsed.cell_data.get("gmsh:physical")
    tags = np.concatenate([physical[i] for i in blocks]) if physical else np.zeros(len(cells), int)
    if needs_groups and not tags.all():
        raise InputError(_NO_GROUPS)
    # Format 2.2 repeats a cell for each group that holds it, and 4.1 lists its surface in each.
    names = {int(tag): name for name, (tag, d) in parsed.field_data.items() if d == dim}
    listed = sum(
        len(parsed.cell_sets[name][index])
        for name in parsed.cell_sets.keys() & names.values()
        for index in blocks
    )
    distinct = np.sort(np.unique(np.sort(cells), axis=0, return_index=True)[1])
    if needs_groups and max(listed, len(cells)) > len(distinct):
        raise InputError("has cells in two physical groups; give each cell one material.")
    used, numbers = np.unique(cells[distinct], return_inverse=True)
    if used[0] < 0 or not np.isfinite(parsed.points[used]).all():
        raise InputError("is damaged: a cell has a missing or infinite node; save it again.")
    points = parsed.points[used] if parsed.points[used, 2].any() else parsed.points[used, :2]
    names = {int(tag): names.get(tag, "") for tag in np.unique(tags)}
    return _Arrays(cell, points, numbers.reshape(-1, len(order)), tags[distinct], names)
