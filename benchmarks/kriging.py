"""Time kriging in samples of the prior, and a first sample in 3D in Poisson solves.

Every figure is a ratio of times from this run.
"""

from functools import partial

import demo_path  # noqa: F401
from support import cli

import numpy as np
from dolfinx import fem, mesh

from dolfinx_fracpow import MaternField, SolveInfo
from dolfinx_fracpow.fem.points.evaluation import PointEvaluation
from problems import Problem, timed, timed_in_turn, warm_up

LENGTH, NOISE = 0.1, 0.05
REPEATS = 3
PREDICTIONS = 100


def kriging_row(field: MaternField, count: int, has_likelihood: bool) -> list[object]:
    """Observe a sample at random points, and return the cost of each result."""
    rng, u = np.random.default_rng(count), field.sample()
    points = rng.random((count, 2))
    values = PointEvaluation(field.function_space, points)(u).real
    values += NOISE * rng.standard_normal(count)
    unit = timed(partial(field.sample, u), 2 * REPEATS + 1)[1]
    posterior, mean = timed(partial(field.condition, points, values, NOISE))
    sample = timed(partial(posterior.sample, u))[1]
    costs = [f"{seconds / unit:.0f}" for seconds in (mean, sample, mean + sample)]
    if has_likelihood:
        likelihood = timed(lambda: posterior.log_likelihood)[1]
        variance = timed(partial(posterior.variance, rng.random((PREDICTIONS, 2))))[1]
        costs += [f"{likelihood / unit:.0f}", f"{variance / unit / PREDICTIONS:.1f}"]
    return [field.nu, count, f"{unit:.3f}", *costs, *["", ""][: 5 - len(costs)]]


def kriging(shrink: int) -> None:
    """Print the cost of the posterior on the square."""
    cells = max(256 // shrink, 4)
    V = fem.functionspace(mesh.create_unit_square(cli.COMM, cells, cells), ("Lagrange", 1))
    rows = []
    for nu in (1.0, 0.5, 1.5):
        for count in (200, 2000):
            # A field for each row, so that each mean pays for the covariance's own set-up.
            with MaternField(V, nu, LENGTH, seed=1, progress=False) as field:
                rows.append(kriging_row(field, max(count // shrink**2, 1), nu == 1))
    header = ["ν", "points", "prior sample, s", "mean", "sample", "both", "likelihood"]
    cli.say(f"== {cells}² cells, in samples of the prior")
    cli.print_table([*header, "then a variance"], rows)


def first_sample(V: fem.FunctionSpace, nu: float) -> SolveInfo:
    """Make a field and draw once, and return the record."""
    with MaternField(V, nu, LENGTH, seed=1, progress=False) as field:
        field.sample()
    assert field.info is not None
    return field.info


def sampling(shrink: int) -> None:
    """Print the cost of a first sample on the cube, from the space to the ``Function``."""
    name = f"{max(48 // shrink, 4)}x3"
    first_sample(warm_up(name).V, 1.0)
    problem, smoothnesses = Problem(name), (0.5, 1.0, 2.0)
    fastest = problem.fastest_poisson()
    samples = [partial(first_sample, problem.V, nu) for nu in smoothnesses]
    (_, unit), *results = timed_in_turn([partial(problem.poisson, fastest), *samples], REPEATS)
    rows = [
        [nu, info.strategy, ", ".join(info.routes), f"{seconds / unit:.1f}"]
        for nu, (info, seconds) in zip(smoothnesses, results, strict=True)
    ]
    cli.say(f"== {problem.name} cells, in Poisson solves of {unit:.2f} s ({fastest})")
    cli.print_table(["ν", "strategy", "routes", "first sample"], rows)


def main() -> None:
    """Run the parts that were asked for."""
    parts = {"kriging": kriging, "sampling": sampling}
    parser = cli.Parser(__doc__)
    parser.add_argument("--shrink", type=cli.integer(1), default=1, help="divides the mesh size")
    parser.add_argument("--only", nargs="+", choices=parts, default=parts, help="the parts to run")
    arguments = parser.parse()
    for name in arguments.only:
        parts[name](arguments.shrink)


if __name__ == "__main__":
    cli.run(main)
