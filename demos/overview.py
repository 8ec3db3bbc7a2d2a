"""Draw the four results at the top of the README.

They are a solve on a bracket of two materials, a mesh that was refined to a tolerance, the
fractional Allen–Cahn equation, and a Matérn field on the sphere.
"""

from pathlib import Path
from typing import Any

from support import cli
from support.meshes import l_shape, sphere, zero_on_boundary
from support.msh.reader import BRACKET, read_gmsh
from support.output import Panel, colour_scale, draw_panel, new_figure, panel, save
from support.problems import laplacian, unit_box

import numpy as np
import ufl
from dolfinx import fem, mesh

from dolfinx_fracpow import FractionalEvolution, FractionalSolver, MaternField, solve_adaptively


def two_materials() -> Panel:
    """Solve (−div a∇)^½ u = 1, where a is 50 in the bracket's insert."""
    gmsh = read_gmsh(BRACKET)
    V = fem.functionspace(gmsh.domain, ("Lagrange", 1))
    diffusion = fem.Function(fem.functionspace(gmsh.domain, ("DG", 0)))
    diffusion.x.array[diffusion.function_space.dofmap.list[:, 0]] = np.where(gmsh.tags == 2, 50, 1)
    w, phi = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = diffusion * ufl.inner(ufl.grad(w), ufl.grad(phi)) * ufl.dx
    with FractionalSolver(a, 0.5, bcs=[zero_on_boundary(V)]) as solver:
        return panel(r"$(-\nabla \cdot a\nabla)^{1/2}\,u = 1$", solver.solve(1.0))


def refined(cells: int) -> Panel:
    """Solve (−Δ)^½ u = 1 on an L-shape, to a true error of 1/cells."""

    def build(domain: mesh.Mesh) -> tuple[Any, ...]:
        V = fem.functionspace(domain, ("Lagrange", 1))
        return laplacian(V), 1.0, [zero_on_boundary(V)]

    return panel("Adaptive refinement", solve_adaptively(build, l_shape(2), 0.5, tol=1 / cells).u)


def phases(cells: int) -> Panel:
    """Step u_t + 0.001 (−Δ)^0.7 u + u³ − u = 0 from a random state."""
    V, _ = unit_box(2, cells)
    with MaternField(V, 2.0, 0.02, sigma=0.1, seed=1) as field:
        u = field.sample()
    F = ufl.inner(u**3 - u, ufl.TestFunction(V)) * ufl.dx
    with FractionalSolver(laplacian(V), 0.7, nullspace="constant") as solver:
        FractionalEvolution(solver, F, u, weight=1e-3, rtol=1e-2).advance(8.0, dt=0.4)
    return panel("Fractional Allen–Cahn", u)


def random_field(cells: int) -> Panel:
    """Sample a Matérn field on a sphere with about that many cells from pole to pole."""
    V = fem.functionspace(sphere(round(np.log2(cells)) - 1), ("Lagrange", 1))
    with MaternField(V, 1.3, 0.25, seed=2) as field:
        return panel("A Matérn field", field.sample())


def main() -> None:
    """Solve the four problems, and draw them side by side."""
    parser = cli.Parser(__doc__)
    parser.add_argument("--cells", type=cli.integer(8), default=128, help="cells across a panel")
    parser.add_output("overview.png")
    parser.set_defaults(output=Path("output"))
    flags = parser.parse()
    panels = [two_materials(), *(make(flags.cells) for make in (refined, phases, random_field))]
    if cli.COMM.rank > 0:
        return
    figure, axes = new_figure(1, 4, 2.8, 3.2)
    for ax, item in zip(axes, panels, strict=True):
        draw_panel(ax, item, colour_scale([item]))
    axes[1].collections[0].remove()
    x, y, _ = panels[1].corners.reshape(-1, 3).T
    axes[1].triplot(x, y, np.arange(len(x)).reshape(-1, 3), color="black", linewidth=0.2)
    save(figure, flags.output / "overview.png")


if __name__ == "__main__":
    cli.run(main)
