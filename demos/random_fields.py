"""Draw Gaussian fields with the Matérn covariance, on a Gmsh mesh and on the unit sphere.

A field of smoothness ν and correlation length ℓ solves

    (2ν/ℓ² − Δ)^(ν/2 + d/4) u = η W,

where W is white noise and η makes the variance 1. All fields on a mesh share the same noise.
"""

import argparse
from pathlib import Path

from support import cli
from support.exact import integral
from support.meshes import sphere
from support.msh.reader import BRACKET, read_gmsh
from support.output import panel, write_picture, write_xdmf

import ufl
from dolfinx import fem

from dolfinx_fracpow import MaternField


def main() -> None:
    """Print the variance of each field, averaged over the mesh and the samples."""
    flags = read_flags()
    gmsh = read_gmsh(flags.mesh, needs_groups=False)
    spaces = {
        "mesh": fem.functionspace(gmsh.domain, ("Lagrange", gmsh.degree)),
        "sphere": fem.functionspace(sphere(flags.levels), ("Lagrange", 1)),
    }
    rows, panels = [], []
    for name, V in spaces.items():
        domain = V.mesh
        size, fields = integral(domain, 1.0), {}
        for nu in flags.nu:
            u, squares = fem.Function(V), 0.0
            with MaternField(V, nu, flags.length_scale, robin=True, seed=flags.seed) as field:
                for _ in range(flags.samples):
                    field.sample(u)
                    squares += integral(domain, ufl.inner(u, u))
            assert field.info is not None
            rows.append([name, nu, f"{squares / flags.samples / size:.3f}", field.info.solves])
            fields[f"nu_{nu:g}"] = u
            if flags.output and domain.topology.dim == 2:
                panels.append(panel(f"ν = {nu:g}", u))
        if flags.output:
            write_xdmf(flags.output / f"random_fields_{name}.xdmf", fields)
    cli.print_table(["domain", "ν", "mean variance", "solves in a sample"], rows)
    if flags.output:
        write_picture(flags.output / "random_fields.png", panels, len(panels) // len(flags.nu))


def read_flags() -> argparse.Namespace:
    """Read the command line."""
    parser = cli.Parser(__doc__)
    add = parser.add_argument
    add("--mesh", type=Path, default=BRACKET, help="a 2D or 3D .msh file")
    add("--nu", type=cli.positive, nargs="+", default=[0.5, 1.3, 4.0], help="the smoothness")
    add("--length-scale", type=cli.positive, default=0.25, help="the correlation length")
    add("--levels", type=cli.integer(1), default=6, help="the refinements of the sphere")
    add("--samples", type=cli.integer(1), default=20, help="the samples of each field")
    add("--seed", type=cli.integer(0), default=1, help="fixes the fields, on any number of ranks")
    parser.add_output("XDMF files and random_fields.png")
    return parser.parse()


if __name__ == "__main__":
    cli.run(main)
