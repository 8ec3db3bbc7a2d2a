"""Solve (−div a∇ + q)^α u = 1 on a Gmsh mesh, with u = 0 on the boundary.

The coefficient a takes one value in each physical group of cells, and q = q₀ (1 + |x|²). The
shipped mesh is an L-shaped bracket with a hole, and an insert of a second material. Cells that are
in no group count as the group 0. The elements have the degree of the mesh's cells.
"""

import argparse
from pathlib import Path

from support import cli
from support.exact import integral
from support.msh.reader import BRACKET, read_gmsh
from support.output import panel, write_picture, write_xdmf

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh

from dolfinx_fracpow import FractionalSolver


def main() -> None:
    """Solve, and print the mean of u in each material."""
    flags = read_flags()
    gmsh = read_gmsh(flags.mesh)
    domain, tags, dim = gmsh.domain, list(gmsh.names), gmsh.domain.topology.dim
    values = np.array(flags.diffusion or np.geomspace(1, 50, len(tags)))
    if len(values) != len(tags):
        raise cli.InputError(
            f"{flags.mesh} has the physical groups {tags}; give --diffusion one value for each."
        )
    if draws := flags.output and dim == 2:
        cli.require("matplotlib")

    V = fem.functionspace(domain, ("Lagrange", gmsh.degree))
    domain.topology.create_connectivity(dim - 1, dim)
    boundary = mesh.exterior_facet_indices(domain.topology)
    bc = fem.dirichletbc(fem.Function(V), fem.locate_dofs_topological(V, dim - 1, boundary))

    cellwise = fem.functionspace(domain, ("DG", 0))
    diffusion, cell_dofs = fem.Function(cellwise), cellwise.dofmap.list[:, 0]
    diffusion.x.array[cell_dofs] = values[np.searchsorted(tags, gmsh.tags)]
    w, phi, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    q = fem.Constant(domain, default_scalar_type(flags.reaction)) * (1 + ufl.dot(x, x))
    a = (diffusion * ufl.inner(ufl.grad(w), ufl.grad(phi)) + q * ufl.inner(w, phi)) * ufl.dx

    with FractionalSolver(a, flags.alpha, bcs=[bc], rtol=flags.rtol) as solver:
        u = solver.solve(1.0)

    rows, inside = [], fem.Function(cellwise)
    for (tag, name), value in zip(gmsh.names.items(), values, strict=True):
        inside.x.array[cell_dofs] = gmsh.tags == tag
        size = integral(domain, inside)
        mean = integral(domain, inside * u) / size
        rows.append([f"{tag} {name}", f"{value:g}", f"{size:.6g}", f"{mean:.7g}"])
    count = domain.topology.index_map(dim).size_global
    cli.say(f"Mesh: {count} cells, each a {domain.topology.cell_name()} of order {gmsh.degree}\n")
    cli.say(f"{solver.info}\n")
    cli.print_table(["group", "a", "size", "mean of u"], rows)
    if flags.output:
        write_xdmf(flags.output / "gmsh_mesh.xdmf", {"u": u})
    if draws:
        write_picture(flags.output / "gmsh_mesh.png", [panel(f"u, α = {flags.alpha:g}", u)])


def read_flags() -> argparse.Namespace:
    """Read the command line."""
    parser = cli.Parser(__doc__)
    add = parser.add_argument
    add("--mesh", type=Path, default=BRACKET, help="a 2D or 3D .msh file")
    add("--alpha", type=float, default=0.5, help="the exponent")
    add(
        "--diffusion",
        type=cli.positive,
        nargs="+",
        help="a in each physical group, in the order of their tags; or else from 1 up to 50",
    )
    add("--reaction", type=cli.non_negative, default=1.0, help="q₀")
    add("--rtol", type=float, default=1e-8, help="the relative error allowed")
    parser.add_output("gmsh_mesh.xdmf and, in 2D, gmsh_mesh.png", always_draws=False)
    return parser.parse()


if __name__ == "__main__":
    cli.run(main)
