"""A nonlinear steady state on the unit square, by FractionalProblem.

    (−Δ)^α u + β ∂u/∂x + u³ = f,   u = 0 on the boundary.

f is chosen so that u = height · sin(πx) sin(2πy), an eigenfunction of −Δ. The error falls as h²,
while the Newton steps and the iterations of their linear solves stay as they are.
"""

import argparse

from support import cli
from support.exact import relative_error
from support.output import panel, write_picture, write_xdmf
from support.problems import laplacian, unit_box

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem

from dolfinx_fracpow import FractionalProblem, FractionalSolver


def solve(cells: int, flags: argparse.Namespace) -> tuple[fem.Function, list[object]]:
    """Return the solution on one mesh, and its row of the table."""
    V, bc = unit_box(2, cells)
    wind, height, eigenvalue = (
        fem.Constant(V.mesh, default_scalar_type(value))
        for value in (flags.wind, flags.height, (5 * np.pi**2) ** flags.alpha)
    )
    x, y = ufl.SpatialCoordinate(V.mesh)
    exact = height * ufl.sin(np.pi * x) * ufl.sin(2 * np.pi * y)
    f = eigenvalue * exact + wind * exact.dx(0) + exact**3

    u, v = fem.Function(V), ufl.TestFunction(V)
    F = ufl.inner(wind * u.dx(0) + u**3 - f, v) * ufl.dx(degree=6)
    with (
        FractionalSolver(laplacian(V), flags.alpha, bcs=[bc]) as solver,
        FractionalProblem(solver, F, u) as problem,
    ):
        problem.solve()
        counts = problem.solver.getIterationNumber(), problem.solver.getLinearSolveIterations()
    return u, [cells, f"{relative_error(u, exact):.2e}", *counts]


def main() -> None:
    """Solve on a sequence of meshes."""
    parser = cli.Parser(__doc__)
    add = parser.add_argument
    add("--alpha", type=cli.positive, default=0.6, help="the exponent, up to 2")
    add("--cells", type=cli.integer(2), nargs="+", default=[16, 32, 64], help="cells along a side")
    add("--wind", type=float, default=1.0, help="the speed β")
    add("--height", type=cli.positive, default=4.0, help="the largest value of u")
    parser.add_output("steady_state.xdmf and steady_state.png")
    flags = parser.parse()

    solutions, rows = zip(*(solve(cells, flags) for cells in flags.cells), strict=True)
    cli.print_table(["cells", "error", "Newton steps", "GMRES iterations"], rows)
    if flags.output:
        write_xdmf(flags.output / "steady_state.xdmf", {"u": solutions[-1]})
        write_picture(flags.output / "steady_state.png", [panel("u", solutions[-1])])


if __name__ == "__main__":
    cli.run(main)
