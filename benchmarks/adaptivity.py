"""The estimate of the mesh's error, and adaptive refinement, for the Dirichlet Laplacian.

    effectivity: the estimate over the true error
    cost:        the time of an estimate over that of a first solve at rtol = 1e-8
    refinement:  the true error against time for f = 1 on the square, uniform and adaptive

The times under refinement include making the mesh, the space and the conditions.
"""

from functools import partial
from pathlib import Path
from typing import Any

import demo_path  # noqa: F401
from support import cli
from support.meshes import l_shape, zero_on_boundary
from support.output import new_figure, save
from support.problems import laplacian

from dolfinx import fem, mesh

from dolfinx_fracpow import FractionalSolver, solve_adaptively
from problems import timed
from true_solutions import checkerboard, error_against, true_error

ALPHAS = (0.1, 0.3, 0.5, 0.7, 0.9)
# For each α, the degree that refines best.
DEGREES = {0.25: 1, 0.5: 3}


def box(dimension: int, n: int, **keywords: Any) -> mesh.Mesh:
    """Return simplices on the unit square or cube."""
    create = mesh.create_unit_square if dimension == 2 else mesh.create_unit_cube
    return create(cli.COMM, *[n] * dimension, **keywords)


def build(degree: int, domain: mesh.Mesh) -> tuple[Any, float, list[fem.DirichletBC]]:
    """Return a, f and the conditions."""
    V = fem.functionspace(domain, ("Lagrange", degree))
    return laplacian(V), 1.0, [zero_on_boundary(V)]


def ratio(domain: mesh.Mesh, degree: int, alpha: float, squares: int | None) -> float:
    """Return the effectivity: on the box for so many squares, else against a finer solution."""
    a, f, bcs = build(degree, domain)
    load = checkerboard(domain, squares) if squares else f
    with FractionalSolver(a, alpha, bcs=bcs, progress=False) as solver:
        u = solver.solve(load)
        estimate = solver.estimate_error(load, u).relative
    if squares:
        return estimate / true_error(u, alpha, squares)
    tol = estimate / (3 + 10 * alpha)
    finer = solve_adaptively(partial(build, 3), domain, alpha, tol=tol, progress=False).u
    return estimate / error_against(u, finer)


def effectivity(shrink: int, degrees: list[int]) -> None:
    """Print the effectivity for each problem and α."""
    rows = []
    problems: list[tuple[str, Any, tuple[int, ...], int | None]] = [
        ("square, f = 1", partial(box, 2), (64, 16, 8), 1),
        ("square, 2 × 2 board", partial(box, 2), (32, 16, 8), 2),
        ("square, 3 × 3 board", partial(box, 2), (32, 16, 8), 3),
        ("cube, f = 1", partial(box, 3), (8, 4, 2), 1),
        ("L-shape, f = 1", l_shape, (8, 4, 2), None),
    ]
    for name, make, cells, squares in problems:
        for degree in degrees:
            n = max(cells[degree - 1] // shrink, 2)
            domain = make(n)
            ratios = [f"{ratio(domain, degree, alpha, squares):.2f}" for alpha in ALPHAS]
            rows.append([name, degree, n, *ratios])
    cli.print_table(["problem", "degree", "1/h", *(f"α = {alpha}" for alpha in ALPHAS)], rows)


def seconds(dimension: int, degree: int, n: int) -> tuple[float, float]:
    """Return the times of a solve, from the form on, and of the estimate after it."""
    a, f, bcs = build(degree, box(dimension, n))
    solver, setup = timed(lambda: FractionalSolver(a, 0.5, bcs=bcs, progress=False))
    with solver:
        u, solve = timed(lambda: solver.solve(f))
        return setup + solve, timed(lambda: solver.estimate_error(f, u))[1]


def cost(shrink: int, degrees: list[int]) -> None:
    """Print what an estimate costs."""
    rows = []
    for dimension, cells in ((2, (256, 128, 64)), (3, (24, 10, 6))):
        for degree in degrees:
            n = max(cells[degree - 1] // shrink, 2)
            seconds(dimension, degree, 2)  # Compiles the forms.
            solve, estimate = seconds(dimension, degree, n)
            times = [f"{value:.2f}" for value in (solve, estimate, estimate / solve)]
            rows.append([f"{dimension}D", degree, n, *times])
    cli.print_table(["", "degree", "1/h", "solve, s", "estimate, s", "ratio"], rows)


def uniform(alpha: float, degree: int, n: int) -> fem.Function:
    """Solve on a uniform mesh."""
    a, f, bcs = build(degree, box(2, n))
    with FractionalSolver(a, alpha, bcs=bcs, progress=False) as solver:
        return solver.solve(f)


def adaptive(alpha: float, tol: float) -> fem.Function:
    """Solve adaptively, from 8² squares of four triangles each."""
    first = box(2, 8, diagonal=mesh.DiagonalType.crossed)
    return solve_adaptively(partial(build, DEGREES[alpha]), first, alpha, tol=tol, progress=False).u


def measured(alpha: float, method: Any, *arguments: Any) -> tuple[int, float, float]:
    """Return the dofs, the seconds and the true error of one run."""
    u, time = timed(lambda: method(alpha, *arguments))
    return u.function_space.dofmap.index_map.size_global, time, true_error(u, alpha)


def refinement(shrink: int, path: Path) -> None:
    """Print and draw each run. The last two columns are against the finest uniform P1."""
    sizes, rows, curves = [max(n // shrink, 2) for n in (32, 128, 512)], [], {}
    for alpha, degree in DEGREES.items():
        for compiles in (partial(uniform, alpha, 1, 2), partial(uniform, alpha, 2, 2)):
            compiles()
        adaptive(alpha, 0.5)
        runs = {"uniform P1": [measured(alpha, uniform, 1, n) for n in sizes]}
        runs["uniform P2"] = [measured(alpha, uniform, 2, max(n // 4, 2)) for n in sizes]
        dofs, time, error = runs["uniform P1"][-1]
        tols = [4 * error, error, *([1e-5 * shrink**1.5] if alpha == 0.5 else [error / 4])]
        runs[f"adaptive P{degree}"] = [measured(alpha, adaptive, min(tol, 0.5)) for tol in tols]
        for name, curve in runs.items():
            for tol, (n, t, e) in zip(tols, curve, strict=True):
                asked = f"{tol:.2e}" if name.startswith("adaptive") else "-"
                ratios = [f"{n / dofs:.3f}", f"{t / time:.2f}"]
                rows.append([name, alpha, asked, f"{e:.2e}", n, f"{t:.2f}", *ratios])
        curves[alpha] = runs
    cli.print_table(["", "α", "tol", "true error", "dofs", "seconds", "/ dofs", "/ time"], rows)
    if cli.COMM.rank == 0:
        draw(curves, path)


def draw(curves: dict[float, dict[str, list[tuple[int, float, float]]]], path: Path) -> None:
    """Plot the error against the time for each α, and give the dofs of each method's last run."""
    figure, axes = new_figure(1, len(curves), 4.8, 4.0)
    figure.suptitle("$(-\\Delta)^\\alpha u = 1$ on the unit square, with $u = 0$ on its boundary")
    figure.get_layout_engine().set(wspace=0.06)
    for ax, (alpha, runs) in zip(axes, curves.items(), strict=True):
        for marker, (name, curve) in zip("so^", runs.items(), strict=True):
            dofs, times, errors = zip(*curve, strict=True)
            ax.loglog(times, errors, f"{marker}-", label=f"{name}, up to {dofs[-1]:,} dofs")
        ax.set(title=f"α = {alpha}", xlabel="wall time, s", ylabel="true relative $L^2$ error")
        ax.xaxis.set_major_formatter("{x:g}")
        ax.xaxis.set_minor_formatter("")
        ax.grid(alpha=0.3)
        ax.legend(loc="lower left")
    save(figure, path)


def main() -> None:
    """Run the chosen parts."""
    parser, parts = cli.Parser(__doc__), ["effectivity", "cost", "refinement"]
    add = parser.add_argument
    add("--only", choices=parts, nargs="+", default=parts, help="the parts to run")
    add("--shrink", type=cli.integer(1), default=1, help="divides the cells along a side")
    add("--degrees", type=int, choices=[1, 2, 3], nargs="+", default=[1, 2, 3], help="for tables")
    parser.add_output("adaptivity.png")
    parser.set_defaults(output=Path("output"))
    flags = parser.parse()
    for part in flags.only:
        cli.say(f"\n== {part}")
        if part == "refinement":
            refinement(flags.shrink, flags.output / "adaptivity.png")
        else:
            {"effectivity": effectivity, "cost": cost}[part](flags.shrink, flags.degrees)


if __name__ == "__main__":
    cli.run(main)
