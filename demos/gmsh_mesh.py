"""Solve (−div a∇ + q)^α u = 1 on a Gmsh mesh, with u = 0 on the boundary.

The coefficient a takes one value in each physical group of cells, and q = q₀ (1 + |x|²). The
shipped mesh is an L-shaped bracket with a hole, and an insert of a second material.
"""

from pathlib import Path

from support import cli
from support.exact import integral
from support.gmsh import BRACKET, read_gmsh
from support.meshes import zero_on_boundary
from support.output import panel, write_picture, write_xdmf

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem

from dolfinx_fracpow import FractionalSolver


def main() -> None:
    """Solve, and print the mean of u in each material."""
    parser = cli.Parser(__doc__)
    add = parser.add_argument
    add("--mesh", type=Path, default=BRACKET, help="a 2D or 3D file in format 2.2 or 4.1")
    add("--alpha", type=float, default=0.5, help="the exponent")
    add(
        "--diffusion",
        type=cli.positive,
        nargs="+",
        default=[1.0, 50.0],
        help="a in each physical group, in the order of their tags",
    )
    add("--reaction", type=cli.positive, default=1.0, help="q₀")
    add("--rtol", type=float, default=1e-8, help="the relative error allowed")
    parser.add_output("gmsh_mesh.xdmf and, in 2D, gmsh_mesh.png")
    flags = parser.parse()

    gmsh = read_gmsh(flags.mesh)
    domain, tags = gmsh.domain, list(gmsh.names)
    if len(flags.diffusion) != len(tags):
        raise cli.InputError(
            f"{flags.mesh} has the physical groups {tags}; give --diffusion one value for each."
        )
    cellwise = fem.functionspace(domain, ("DG", 0))
    diffusion, inside = fem.Function(cellwise), fem.Function(cellwise)
    cell_dofs = cellwise.dofmap.list[:, 0]
    diffusion.x.array[cell_dofs] = np.array(flags.diffusion)[np.searchsorted(tags, gmsh.tags)]

    V = fem.functionspace(domain, ("Lagrange", 1))
    w, phi, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    q = fem.Constant(domain, default_scalar_type(flags.reaction)) * (1 + ufl.dot(x, x))
    a = (diffusion * ufl.inner(ufl.grad(w), ufl.grad(phi)) + q * ufl.inner(w, phi)) * ufl.dx
    with FractionalSolver(a, flags.alpha, bcs=[zero_on_boundary(V)], rtol=flags.rtol) as solver:
        u = solver.solve(1.0)

    rows = []
    for (tag, name), value in zip(gmsh.names.items(), flags.diffusion, strict=True):
        inside.x.array[cell_dofs] = gmsh.tags == tag
        size = integral(domain, inside)
        mean = integral(domain, inside * u) / size
        rows.append([f"{tag} {name}", f"{value:g}", f"{size:.6g}", f"{mean:.7g}"])
    cli.say(f"{solver.info}\n")
    cli.print_table(["group", "a", "size", "mean of u"], rows)
    if flags.output:
        write_xdmf(flags.output / "gmsh_mesh.xdmf", {"u": u})
        if domain.topology.dim == 2:
            write_picture(flags.output / "gmsh_mesh.png", [panel(f"u, α = {flags.alpha:g}", u)])


if __name__ == "__main__":
    cli.run(main)
