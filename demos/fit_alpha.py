"""Recover α from noisy values d of u = (−Δ)^-α f on the unit square.

SciPy minimises the misfit J(α) = ‖u(α) − d‖²/‖d‖², with the exact derivative

    du/dα = −log(A) A^-α f.

u and du/dα come from one Krylov space, and every α shares the same factors.
"""

from typing import Any

from support import cli
from support.exact import grid_places, integral, sine_solution
from support.problems import laplacian, middle_of_box, unit_box

import numpy as np
import ufl
from scipy.optimize import minimize

from dolfinx_fracpow import FractionalSolver

START = 0.2
DIFFERENCE_STEP = 1e-4


def main() -> None:
    """Check the derivative, and fit."""
    parser = cli.Parser(__doc__)
    add = parser.add_argument
    add("--alpha", type=float, default=0.65, help="the true exponent, from 0 to 2")
    add("--cells", type=cli.integer(4), default=64, help="bilinear cells along a side")
    add("--noise", type=cli.positive, default=0.05, help="the relative noise at each node")
    flags = parser.parse()
    if not 0 <= flags.alpha <= 2:
        parser.error("--alpha is outside [0, 2], where the fit searches")

    V, bc = unit_box(2, flags.cells)
    f = middle_of_box(V.mesh)
    data = sine_solution(V, f, flags.alpha, flags.cells)
    noise = np.random.default_rng(0).standard_normal((flags.cells + 1,) * 2)
    data.x.array[:] *= 1 + flags.noise * noise[tuple(grid_places(V, flags.cells).T)]
    scale = integral(V.mesh, ufl.inner(data, data))
    records = []

    with FractionalSolver(laplacian(V), START, bcs=[bc], rtol=1e-10) as solver:

        def misfit(alpha: Any) -> tuple[float, float]:
            """Return J and dJ/dα, which all ranks agree on, so that they take the same steps."""
            u, slope = solver.evaluate(
                [lambda lam: lam**-alpha, lambda lam: -np.log(lam) * lam**-alpha], f
            )
            records.append(solver.info)
            value = integral(V.mesh, ufl.inner(u - data, u - data))
            return value / scale, 2 * integral(V.mesh, ufl.inner(u - data, slope)) / scale

        below, above = (misfit(START + sign * DIFFERENCE_STEP)[0] for sign in (-1, 1))
        exact = misfit(START)[1]
        fit = minimize(misfit, START, jac=True, bounds=[(0, 2)], method="L-BFGS-B")

    factorizations = sum(record.factorizations for record in records if record)
    cli.print_table(
        ["quantity", "value"],
        [
            [f"dJ/dα at {START}, exact", f"{exact:.7g}"],
            [f"dJ/dα at {START}, by differences", f"{(above - below) / (2 * DIFFERENCE_STEP):.7g}"],
            ["true α", f"{flags.alpha:.5f}"],
            ["fitted α", f"{fit.x[0]:.5f}"],
            ["evaluations", len(records)],
            ["factorisations", factorizations],
        ],
    )


if __name__ == "__main__":
    cli.run(main)
