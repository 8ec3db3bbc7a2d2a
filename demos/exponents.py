"""Show how α changes the solution of (−Δ)^α u = 1 on the unit square, with u = 0 on the boundary.

α = 1 is Poisson's equation. As α falls, u tends to 1, and drops to 0 in an ever thinner layer.
"""

import argparse
from pathlib import Path

from support import cli
from support.output import Panel, new_figure, panel, save

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

from dolfinx_fracpow import FractionalSolver


def main() -> None:
    """Print the value of u at the centre for each α."""
    flags = read_flags()
    domain = mesh.create_unit_square(MPI.COMM_WORLD, flags.cells, flags.cells)
    V = fem.functionspace(domain, ("Lagrange", 1))
    boundary = mesh.locate_entities_boundary(domain, 1, lambda x: np.full(x.shape[1], True))
    bc = fem.dirichletbc(fem.Function(V), fem.locate_dofs_topological(V, 1, boundary))
    w, phi = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = ufl.inner(ufl.grad(w), ufl.grad(phi)) * ufl.dx

    centre = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[:2], 0.5).all(axis=0))
    rows, curves = [], []
    for alpha in flags.alpha:
        with FractionalSolver(a, alpha, bcs=[bc]) as solver:
            u = solver.solve(1.0)
        value = domain.comm.allreduce(u.x.array.real[centre].max(initial=0), MPI.MAX)
        rows.append([f"{alpha:g}", f"{value:.6f}"])
        if flags.output:
            curves.append(panel(f"α = {alpha:g}", u))

    cli.print_table(["α", "u(½, ½)"], rows)
    if flags.output and domain.comm.rank == 0:
        draw(flags.output / "exponents.png", curves)


def draw(path: Path, curves: list[Panel]) -> None:
    """Draw u along the line y = ½, as it is and divided by its value at the centre."""
    figure, (left, right) = new_figure(1, 2, 4.0, 3.0)
    for curve in curves:
        on_line = np.isclose(curve.corners[..., 1], 0.5)
        x, first = np.unique(curve.corners[on_line][:, 0], return_index=True)
        u = curve.values[on_line][first]
        left.plot(x, u, label=curve.title)
        right.plot(x, u / np.interp(0.5, x, u))
    left.set(title="Size", xlabel="x", ylabel="u(x, ½)")
    right.set(title="Shape", xlabel="x", ylabel="u(x, ½) / u(½, ½)")
    figure.legend(loc="outside right center")
    save(figure, path)


def read_flags() -> argparse.Namespace:
    """Read the command line."""
    parser = cli.Parser(__doc__)
    add = parser.add_argument
    add("--alpha", type=cli.positive, nargs="+", default=[0.25, 0.5, 0.75, 1], help="the exponents")
    add("--cells", type=cli.integer(2, 2), default=128, help="cells along a side")
    parser.add_output("exponents.png")
    return parser.parse()


if __name__ == "__main__":
    cli.run(main)
