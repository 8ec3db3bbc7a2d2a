"""XDMF files and pictures of functions of degree 1."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx import fem, io
from numpy.typing import NDArray

from .cli import COMM, say


def write_xdmf(path: Path, functions: Mapping[str, fem.Function]) -> None:
    """Write named functions on one mesh, for ParaView."""
    with io.XDMFFile(COMM, path, "w") as file:
        file.write_mesh(next(iter(functions.values())).function_space.mesh)
        for name, u in functions.items():
            u.name = name
            file.write_function(u)
    say(f"Wrote {path}")


def new_figure(rows: int, columns: int, width: float, height: float) -> tuple[Any, Any]:
    """Return a figure and its flat array of axes, each of about the given size in inches."""
    # Importing matplotlib takes a second on each rank, and only rank 0 draws.
    from matplotlib.figure import Figure

    figure = Figure((columns * width, rows * height), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False).ravel()


def save(figure: Any, path: Path) -> None:
    """Write a PNG."""
    figure.savefig(path, dpi=110)
    say(f"Wrote {path}")


@dataclass(frozen=True)
class Panel:
    """A title, and on rank 0 the position and the value at each corner of each triangle."""

    title: str
    corners: NDArray[Any]
    values: NDArray[Any]


def panel(title: str, u: fem.Function) -> Panel:
    """Copy a function on triangles or quadrilaterals to rank 0."""
    V = u.function_space
    dofs = V.dofmap.list[: V.mesh.topology.index_map(2).size_local]
    if dofs.shape[1] == 4:
        dofs = dofs[:, [[0, 1, 2], [1, 3, 2]]].reshape(-1, 3)
    corners, values = (
        np.concatenate(COMM.gather(local) or [local])
        for local in (V.tabulate_dof_coordinates()[dofs], u.x.array.real[dofs])
    )
    return Panel(title, corners, values)


def write_picture(path: Path, panels: Sequence[Panel], rows: int = 1) -> None:
    """Draw the panels in a grid, as seen from above. Signed data get a diverging scale."""
    if COMM.rank > 0:
        return
    figure, axes = new_figure(rows, -(-len(panels) // rows), 4.0, 3.4)
    for ax, item in zip(axes, panels, strict=False):
        far_to_near = np.argsort(item.corners[:, :, 2].sum(axis=1))
        x, y, _ = item.corners[far_to_near].reshape(-1, 3).T
        values, peak = item.values[far_to_near].ravel(), np.abs(item.values).max()
        is_signed = values.min() < -0.2 * peak
        colours = {"cmap": "RdBu_r", "vmin": -peak, "vmax": peak} if is_signed else {}
        triangles = np.arange(len(x)).reshape(-1, 3)
        image = ax.tripcolor(x, y, triangles, values, shading="gouraud", **colours)
        figure.colorbar(image, ax=ax, shrink=0.8)
        ax.set(title=item.title, aspect="equal")
        ax.set_axis_off()
    save(figure, path)
