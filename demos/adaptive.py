"""Solve (−div a∇)^α u = 1 to a tolerance on the true error, on an L-shape of two materials.

The coefficient a is 1, but for an insert that touches the re-entrant corner. The left side is
insulated, and u = 0 on the rest of the boundary. Tags mark the materials and the sides, as they
would on a mesh from Gmsh, and follow the refinement.
"""

from pathlib import Path
from typing import Any

from support import cli
from support.exact import integral
from support.meshes import boundary_facets, l_shape
from support.output import new_figure, save, write_xdmf

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh

from dolfinx_fracpow import solve_adaptively

PLATE, INSERT, COLD, INSULATED = 1, 2, 1, 2


def tagged_mesh() -> tuple[mesh.Mesh, list[mesh.MeshTags]]:
    """Return a coarse mesh, and the tags of its cells and of its boundary."""
    domain = l_shape(4)
    facets = boundary_facets(domain)
    domain.topology.create_connectivity(2, 2)
    cells = np.arange(domain.topology.index_map(2).size_local, dtype=np.int32)
    x, y, _ = mesh.compute_midpoints(domain, 2, cells).T
    materials = np.where((np.abs(x + 0.25) < 0.25) & (np.abs(y - 0.25) < 0.25), INSERT, PLATE)
    sides = np.where(mesh.compute_midpoints(domain, 1, facets)[:, 0] < -0.99, INSULATED, COLD)
    return domain, [
        mesh.meshtags(domain, 2, cells, materials.astype(np.int32)),
        mesh.meshtags(domain, 1, facets, sides.astype(np.int32)),
    ]


def draw(result: Any, tol: float, path: Path) -> None:
    """Draw u, the final mesh, and the error against the number of dofs."""
    V = result.u.function_space
    dofs = V.dofmap.list[: V.mesh.topology.index_map(2).size_local, :3]
    corners = np.dstack([V.tabulate_dof_coordinates()[dofs, :2], result.u.x.array.real[dofs]])
    if (parts := cli.COMM.gather(corners)) is None:
        return
    x, y, u = np.concatenate(parts).reshape(-1, 3).T
    triangles = np.arange(len(x)).reshape(-1, 3)
    figure, (left, middle, right) = new_figure(1, 3, 4.4, 4.0)
    figure.colorbar(left.tripcolor(x, y, triangles, u, shading="gouraud"), ax=left, shrink=0.8)
    middle.triplot(x, y, triangles, color="black", linewidth=0.2)
    for ax, title in ((left, "u"), (middle, f"{len(triangles):,} cells")):
        ax.set(title=title, aspect="equal")
        ax.set_axis_off()
    right.loglog(*zip(*((level.dofs, level.error) for level in result.history), strict=True), "o-")
    right.axhline(tol, color="black", linestyle=":", label="tol")
    right.set(xlabel="dofs", ylabel="estimated relative error")
    # Within two decades matplotlib labels the minor ticks too, and those labels overlap.
    right.tick_params(axis="x", which="minor", labelbottom=False)
    decades = np.log10([level.dofs for level in result.history])
    right.set_xlim(10 ** np.floor(decades.min()), 10 ** (np.floor(decades.max()) + 1))
    right.legend()
    save(figure, path)


def main() -> None:
    """Refine to the tolerance, and print each level."""
    parser = cli.Parser(__doc__)
    add = parser.add_argument
    add("--alpha", type=float, default=0.5, help="the exponent")
    add("--tol", type=float, default=1e-3, help="the relative L² error allowed")
    add("--degree", type=cli.integer(1), default=2, help="that of the Lagrange elements")
    add("--insert", type=cli.positive, default=10.0, help="a in the insert")
    add("--max-dofs", type=cli.integer(1), default=500_000, help="the most dofs of a mesh")
    parser.add_output("adaptive.xdmf and adaptive.png")
    flags = parser.parse()

    def build(domain: mesh.Mesh, materials: mesh.MeshTags, sides: mesh.MeshTags) -> tuple[Any, ...]:
        V = fem.functionspace(domain, ("Lagrange", flags.degree))
        w, phi = ufl.TrialFunction(V), ufl.TestFunction(V)
        dx = ufl.Measure("dx", domain, subdomain_data=materials)
        insert = fem.Constant(domain, default_scalar_type(flags.insert))
        energy = ufl.inner(ufl.grad(w), ufl.grad(phi))
        cold = fem.locate_dofs_topological(V, 1, sides.find(COLD))
        bc = fem.dirichletbc(default_scalar_type(0), cold, V)
        return energy * dx(PLATE) + insert * energy * dx(INSERT), 1.0, [bc]

    domain, tags = tagged_mesh()
    result = solve_adaptively(
        build, domain, flags.alpha, tol=flags.tol, max_dofs=flags.max_dofs, tags=tags
    )

    cli.print_table(
        ["", "dofs", "cells", "estimated error", "seconds"],
        [
            [
                f"level {index}",
                level.dofs,
                level.cells,
                f"{level.error:.2e}",
                f"{level.seconds:.2f}",
            ]
            for index, level in enumerate(result.history)
        ],
    )
    final = result.u.function_space.mesh
    cli.say(f"mean of u: {integral(final, result.u) / 3:.6g}")
    if flags.output:
        vertices = fem.Function(fem.functionspace(final, ("Lagrange", 1)))
        vertices.interpolate(result.u)
        write_xdmf(flags.output / "adaptive.xdmf", {"u": vertices})
        draw(result, flags.tol, flags.output / "adaptive.png")


if __name__ == "__main__":
    cli.run(main)
