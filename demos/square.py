"""Solve (−Δ)^α u = f on the unit square, with u = 0 on the boundary.

The two right-hand sides are those of Duan, Lazarov and Pasciak:

    smooth: f = x (1 − x) y (1 − y)
    rough:  f = 1 on [¼, ¾]², and 0 elsewhere

The errors are relative, in L², against the exact discrete solution from the sine transform.
"""

from support import cli
from support.exact import relative_error, sine_solution
from support.output import panel, write_picture, write_xdmf
from support.problems import laplacian, square_loads, unit_box

from dolfinx_fracpow import GRM, UM, FractionalSolver, Minimax

SCHEMES: dict[str, GRM | Minimax] = {"grm": GRM(), "minimax": Minimax()}


def main() -> None:
    """Solve by each strategy, and print what it took."""
    parser = cli.Parser(__doc__)
    add = parser.add_argument
    add("--alpha", type=float, default=0.5, help="the exponent")
    add("--cells", type=cli.integer(2), default=100, help="bilinear cells along a side")
    add("--scheme", choices=[*SCHEMES, "um"], default="grm", help="the rational function")
    add("--steps", type=cli.integer(1), default=60, help="the steps of UM, which set its error")
    add(
        "--strategy",
        choices=["auto", "recurrence", "krylov"],
        nargs="+",
        default=["recurrence", "krylov"],
        help="how to apply the scheme",
    )
    add("--rtol", type=float, default=1e-8, help="the relative error allowed")
    add("--shift-groups", type=int, default=1, help="groups of ranks for the recurrence")
    parser.add_output("square.xdmf and square.png")
    flags = parser.parse()

    V, bc = unit_box(2, flags.cells)
    loads = square_loads(V.mesh)
    scheme = UM(N=flags.steps) if flags.scheme == "um" else SCHEMES[flags.scheme]
    rows = []
    for strategy in flags.strategy:
        with FractionalSolver(
            laplacian(V),
            flags.alpha,
            bcs=[bc],
            scheme=scheme,
            strategy=strategy,
            rtol=flags.rtol,
            shift_groups=flags.shift_groups,
        ) as solver:
            solutions = dict(zip(loads, solver.solve(list(loads.values())), strict=True))
        errors = [
            relative_error(u, sine_solution(V, loads[name], flags.alpha, flags.cells))
            for name, u in solutions.items()
        ]
        info = solver.info
        assert info is not None
        accuracy = [f"{error:.1e}" for error in (*errors, info.error_estimate)]
        work = [info.factorizations, info.solves, f"{info.seconds:.2f}"]
        rows.append([info.strategy, *accuracy, *work])

    cli.say(
        f"α = {flags.alpha:g}, {flags.cells}² cells, {type(scheme).__name__}, "
        f"both loads in one call, ranks: {cli.COMM.size}"
    )
    header = ["error, smooth", "error, rough", "estimate", "factorisations", "solves", "seconds"]
    cli.print_table(["strategy", *header], rows)
    if flags.output:
        write_xdmf(flags.output / "square.xdmf", solutions)
        panels = [
            panel(f"u for the {name} f, α = {flags.alpha:g}", u) for name, u in solutions.items()
        ]
        write_picture(flags.output / "square.png", panels)


if __name__ == "__main__":
    cli.run(main)
