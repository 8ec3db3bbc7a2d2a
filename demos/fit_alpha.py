"""Recover a(x) and α together from noisy values of u = (−∇·a∇)^-α f on the unit square.

Two loads f are observed at the nodes, as d. L-BFGS minimises

    J = Σ ‖u − d‖²/‖d‖² + γ |z|²,     ln a = Σ z_k ψ_k,

where the ψ_k are cosines, scaled down as they get finer. solver.gradient gives the derivatives
with respect to α and to every nodal value of ln a, with no new factorisation.
"""

from typing import Any

from support import cli, output
from support.exact import grid_places, integral, relative_error
from support.problems import middle_of_box, unit_box

import numpy as np
import ufl
from dolfinx import fem
from scipy.optimize import minimize

from dolfinx_fracpow import FractionalSolver

START = 0.2
DIFFERENCE_STEP = 1e-4
WAVES = 6


def truth(x: Any) -> Any:
    """Return the true ln a: a hill and a hollow."""
    hill, hollow = ((x[0] - p) ** 2 + (x[1] - q) ** 2 for p, q in [(0.3, 0.65), (0.7, 0.3)])
    return np.exp(-hill / 0.05) - 0.7 * np.exp(-hollow / 0.05)


def cosines(V: fem.FunctionSpace) -> Any:
    """Return the nodal values of each ψ_k, in a column."""
    x, y, _ = np.pi * V.tabulate_dof_coordinates().T
    waves = np.ndindex(WAVES, WAVES)
    return np.column_stack([np.cos(i * x) * np.cos(j * y) / (1 + i + j) ** 0.5 for i, j in waves])


def main() -> None:
    """Make the data, check a derivative, and fit."""
    parser = cli.Parser(__doc__)
    add = parser.add_argument
    add("--alpha", type=float, default=0.65, help="the true exponent, from 0 to 2")
    add("--cells", type=cli.integer(4), default=64, help="bilinear cells along a side")
    add("--noise", type=cli.non_negative, default=0.05, help="the relative noise at each node")
    add("--iterations", type=cli.integer(1), default=60, help="the most steps of L-BFGS")
    parser.add_output("fit_alpha.png")
    flags = parser.parse()
    if not 0 <= flags.alpha <= 2:
        parser.error("--alpha is outside [0, 2], where the fit searches")

    V, bc = unit_box(2, flags.cells)
    comm, (x, y) = V.mesh.comm, ufl.SpatialCoordinate(V.mesh)
    w, phi = ufl.TrialFunction(V), ufl.TestFunction(V)
    log_a, u, d = fem.Function(V), fem.Function(V), fem.Function(V)
    a = ufl.exp(log_a) * ufl.inner(ufl.grad(w), ufl.grad(phi)) * ufl.dx
    loads = [middle_of_box(V.mesh), ufl.sin(3 * ufl.pi * x) * ufl.sin(2 * ufl.pi * y)]
    misfit = fem.form(ufl.inner(u - d, u - d) * ufl.dx)
    d_misfit = 2 * ufl.inner(u - d, phi) * ufl.dx

    log_a.interpolate(truth)
    true_a, basis, owned = fem.Function(V), cosines(V), V.dofmap.index_map.size_local
    true_a.x.array[:] = np.exp(log_a.x.array)
    gamma = (flags.noise / flags.cells) ** 2

    with FractionalSolver(a, flags.alpha, bcs=[bc], rtol=1e-7) as solver:
        data, random = solver.solve(loads), np.random.default_rng(0)
        for observed in data:
            noise = random.standard_normal((flags.cells + 1,) * 2)
            observed.x.array[:] *= 1 + flags.noise * noise[tuple(grid_places(V, flags.cells).T)]
        scales = [integral(V.mesh, ufl.inner(observed, observed)) for observed in data]

        def objective(unknowns: Any) -> tuple[float, Any]:
            """Return J and its gradient, which all ranks agree on, and so take the same steps."""
            alpha, z = unknowns[0], unknowns[1:]
            log_a.x.array[:] = basis @ z
            solver.update(alpha)
            J, slope = gamma * z @ z, np.append(0, 2 * gamma * z)
            for f, observed, scale in zip(loads, data, scales, strict=True):
                d.x.array[:] = observed.x.array
                solver.solve(f, u)
                J += comm.allreduce(fem.assemble_scalar(misfit).real) / scale
                results: list[Any] = solver.gradient(f, d_misfit, ["alpha", log_a])
                in_alpha, in_log_a = results
                in_z = comm.allreduce(in_log_a.x.array[:owned].real @ basis[:owned])
                slope += np.append(in_alpha, in_z) / scale
            return J, slope

        start, step = np.outer([START, DIFFERENCE_STEP], np.eye(1 + WAVES**2)[0])
        by_differences = (objective(start + step)[0] - objective(start - step)[0]) / (2 * step[0])
        exact = objective(start)[1][0]
        # The bounds keep the trial steps of the line search to a moderate contrast.
        bounds = [(0, 2)] + [(-1, 1)] * WAVES**2
        options = {"maxiter": flags.iterations, "maxcor": 40, "ftol": 1e-10, "gtol": 1e-7}
        fit = minimize(
            objective, start, jac=True, bounds=bounds, method="L-BFGS-B", options=options
        )

    fitted_a = fem.Function(V)
    fitted_a.x.array[:] = np.exp(basis @ fit.x[1:])
    cli.print_table(
        ["quantity", "value"],
        [
            [f"dJ/dα at {START}, exact", f"{exact:.7g}"],
            [f"dJ/dα at {START}, by differences", f"{by_differences:.7g}"],
            ["true α", f"{flags.alpha:.5f}"],
            ["fitted α", f"{fit.x[0]:.5f}"],
            ["relative error of a", f"{relative_error(fitted_a, true_a):.3g}"],
            ["evaluations", fit.nfev],
        ],
    )
    if flags.output:
        panels = [
            output.panel("noisy data, first load", data[0]),
            output.panel(f"true a, α = {flags.alpha:.3f}", true_a),
            output.panel(f"fitted a, α = {fit.x[0]:.3f}", fitted_a),
        ]
        output.write_picture(flags.output / "fit_alpha.png", panels)


if __name__ == "__main__":
    cli.run(main)
