"""Files for ParaView, and pictures, of Lagrange functions."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx import fem, io
from numpy.typing import NDArray
from scipy.spatial import Delaunay

from .cli import COMM, say
from .meshes import equispaced_element


def write_xdmf(path: Path, functions: Mapping[str, fem.Function]) -> None:
    """Write named functions, of their mesh's degree, for ParaView.

    ParaView reads no XDMF cells above degree 2, so those go to a VTK file that ends in .pvd.
    """
    domain = next(iter(functions.values())).function_space.mesh
    degree = domain.ufl_domain().ufl_coordinate_element().degree
    if degree > 2:
        path = path.with_suffix(".pvd")
        V = fem.functionspace(domain, equispaced_element(domain.topology.cell_name(), degree))
        copies = [fem.Function(V, name=name) for name in functions]
        for copy, u in zip(copies, functions.values(), strict=True):
            copy.interpolate(u)
        with io.VTKFile(COMM, path, "w") as vtk:
            vtk.write_function(copies)
    else:
        with io.XDMFFile(COMM, path, "w") as file:
            file.write_mesh(domain)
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
    """Copy a function on triangles or quadrilaterals to rank 0, as triangles between its nodes."""
    V = u.function_space
    triangles = Delaunay(V.element.basix_element.points).simplices
    dofs = V.dofmap.list[: V.mesh.topology.index_map(2).size_local][:, triangles].reshape(-1, 3)
    corners, values = (
        np.concatenate(COMM.gather(local) or [local])
        for local in (V.tabulate_dof_coordinates()[dofs], u.x.array.real[dofs])
    )
    return Panel(title, corners, values)


def _facing_the_viewer(corners: NDArray[Any]) -> NDArray[Any]:
    """Reorder the axes, so that the last is the one along which most of the surface is seen."""
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    # The view from above wins a near tie, as on a sphere.
    depth = np.argmax(np.abs(normals).sum(axis=0) * [1, 1, 1.1])
    return corners[:, :, [*np.delete(range(3), depth), depth]]


def colour_scale(panels: Sequence[Panel]) -> dict[str, Any]:
    """Return one scale for all the panels; it diverges from 0 if the values have both signs."""
    low, high = min(item.values.min() for item in panels), max(item.values.max() for item in panels)
    peak = max(-low, high)
    if low < -0.2 * peak:
        return {"cmap": "RdBu_r", "vmin": -peak, "vmax": peak}
    return {"vmin": low, "vmax": high}


def draw_panel(ax: Any, item: Panel, scale: dict[str, Any]) -> Any:
    """Draw a panel as seen along an axis, and return the image."""
    corners = _facing_the_viewer(item.corners)
    far_to_near = np.argsort(corners[:, :, 2].sum(axis=1))
    x, y, _ = corners[far_to_near].reshape(-1, 3).T
    triangles = np.arange(len(x)).reshape(-1, 3)
    ax.set(title=item.title, aspect="equal")
    ax.set_axis_off()
    values = item.values[far_to_near].ravel()
    return ax.tripcolor(x, y, triangles, values, shading="gouraud", **scale)


def write_picture(path: Path, panels: Sequence[Panel], rows: int = 1) -> None:
    """Draw the panels in a grid. Of several rows, each is a series, and has one colour scale."""
    if COMM.rank > 0:
        return
    columns = -(-len(panels) // rows)
    figure, axes = new_figure(rows, columns, 4.0 if rows == 1 else 3.4, 3.4)
    length = 1 if rows == 1 else columns
    for start in range(0, len(panels), length):
        series, its_axes = panels[start : start + length], axes[start : start + length]
        for ax, item in zip(its_axes, series, strict=False):
            image = draw_panel(ax, item, colour_scale(series))
        figure.colorbar(image, ax=list(its_axes), shrink=0.8)
    save(figure, path)
