"""Solve (−Δ)^α u = f on the unit square, with u = 0 on the boundary.

The two right-hand sides are those of Duan, Lazarov and Pasciak:

    smooth: f = x (1 − x) y (1 − y)
    rough:  f = 1 on [¼, ¾]², and 0 elsewhere

The errors are relative, in L², against the exact discrete solution from the sine transform.
"""

import argparse

from support import cli
from support.exact import relative_error, sine_solution
from support.output import panel, write_picture, write_xdmf

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

from dolfinx_fracpow import GRM, UM, FractionalSolver, Minimax


def main() -> None:
    """Solve by each strategy, and print what it took."""
    flags = read_flags()
    n, alpha = flags.cells, flags.alpha

    domain = mesh.create_unit_square(MPI.COMM_WORLD, n, n, mesh.CellType.quadrilateral)
    V = fem.functionspace(domain, ("Lagrange", 1))
    boundary = mesh.locate_entities_boundary(domain, 1, lambda x: np.full(x.shape[1], True))
    bc = fem.dirichletbc(fem.Function(V), fem.locate_dofs_topological(V, 1, boundary))

    # The form is that of −Δ itself, as for Poisson's equation. The solver takes its power.
    w, phi = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = ufl.inner(ufl.grad(w), ufl.grad(phi)) * ufl.dx
    x, y = ufl.SpatialCoordinate(domain)
    smooth = x * (1 - x) * y * (1 - y)
    rough = ufl.conditional(ufl.And(abs(x - 0.5) < 0.25, abs(y - 0.5) < 0.25), 1.0, 0.0)

    schemes: dict[str, GRM | UM | Minimax] = {
        "grm": GRM(),
        "minimax": Minimax(),
        "um": UM(N=flags.steps),
    }
    scheme, rows = schemes[flags.scheme], []
    for strategy in flags.strategy:
        with FractionalSolver(
            a,
            alpha,
            bcs=[bc],
            scheme=scheme,
            strategy=strategy,
            rtol=flags.rtol,
            shift_groups=flags.shift_groups,
        ) as solver:
            u_smooth, u_rough = solver.solve([smooth, rough])

        info = solver.info
        assert info is not None
        errors = [
            relative_error(u_smooth, sine_solution(V, smooth, alpha, n)),
            relative_error(u_rough, sine_solution(V, rough, alpha, n)),
            info.error_estimate,
        ]
        work = [info.factorizations, info.solves, f"{info.seconds:.2f}"]
        rows.append([info.strategy, *(f"{error:.1e}" for error in errors), *work])

    cli.say(
        f"α = {alpha:g}, {n}² cells, {type(scheme).__name__}, "
        f"both loads in one call, ranks: {domain.comm.size}"
    )
    header = ["error, smooth", "error, rough", "estimate", "factorisations", "solves", "seconds"]
    cli.print_table(["strategy", *header], rows)
    if flags.output:
        solutions = {"smooth": u_smooth, "rough": u_rough}
        write_xdmf(flags.output / "square.xdmf", solutions)
        panels = [panel(f"u for the {name} f, α = {alpha:g}", u) for name, u in solutions.items()]
        write_picture(flags.output / "square.png", panels)


def read_flags() -> argparse.Namespace:
    """Read the command line."""
    parser = cli.Parser(__doc__)
    add = parser.add_argument
    add("--alpha", type=float, default=0.5, help="the exponent")
    add("--cells", type=cli.integer(2), default=100, help="bilinear cells along a side")
    add("--scheme", choices=["grm", "minimax", "um"], default="grm", help="the rational function")
    add("--steps", type=cli.integer(1), default=60, help="the steps of UM, which set its error")
    add(
        "--strategy",
        choices=["auto", "recurrence", "krylov", "multishift"],
        nargs="+",
        default=["recurrence", "krylov", "multishift"],
        help="how to apply the scheme",
    )
    add("--rtol", type=float, default=1e-8, help="the relative error allowed")
    add("--shift-groups", type=int, default=1, help="groups of ranks for the recurrence")
    parser.add_output("square.xdmf and square.png")
    return parser.parse()


if __name__ == "__main__":
    cli.run(main)
