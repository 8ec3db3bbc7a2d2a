"""Two equations in time on the unit square, with A = −Δ, by FractionalSolver.evaluate.

Fractional diffusion, with u = 0 on the boundary:

    u_t + A^α u = 0,   so that   u(t) = exp(−t A^α) u(0).

All times come from one Krylov space. u(0) is a sum of sine waves, so u has a closed form.

Fractional Allen–Cahn, with no flux through the boundary:

    u_t + ε^2α A^α u = u − u³,   by   u ← (I + τ ε^2α A^α)⁻¹ (u + τ (u − u³)).

The factors of the first step serve all the others.
"""

import argparse
from contextlib import ExitStack
from functools import partial
from typing import Any

from support import cli
from support.exact import integral, relative_error
from support.output import Panel, panel, write_picture
from support.problems import laplacian, unit_box

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, io

from dolfinx_fracpow import FractionalSolver, MaternField

WAVES = [(1, 1, 1.0), (2, 3, 0.8), (5, 2, 0.6)]


def diffuse(V: fem.FunctionSpace, bc: fem.DirichletBC, alpha: float) -> list[Panel]:
    """Print the error at four times, and return a picture of three."""
    x, y = ufl.SpatialCoordinate(V.mesh)
    decays = fem.Constant(V.mesh, np.ones(len(WAVES), default_scalar_type))
    exact = sum(
        height * decays[index] * ufl.sin(j * np.pi * x) * ufl.sin(k * np.pi * y)
        for index, (j, k, height) in enumerate(WAVES)
    )
    eigenvalues = np.pi**2 * np.array([j * j + k * k for j, k, _ in WAVES])
    times = np.array([0.0, 0.1, 0.4, 1.6]) / eigenvalues[0] ** alpha

    def decay(t: float, lam: Any) -> Any:
        return np.exp(-t * lam**alpha)

    with FractionalSolver(laplacian(V), alpha, bcs=[bc]) as solver:
        states = solver.evaluate([partial(decay, t) for t in times], exact)
    rows = []
    for t, u in zip(times, states, strict=True):
        decays.value[:] = decay(t, eigenvalues)
        rows.append([f"{t:.3g}", f"{relative_error(u, exact):.2e}"])
    cli.say("Fractional diffusion: the error is that of the mesh")
    cli.print_table(["t", "error against the closed form"], rows)
    return [panel(f"Diffusion, t = {times[i]:.2g}", states[i]) for i in (0, 2, 3)]


def separate_phases(V: fem.FunctionSpace, flags: argparse.Namespace) -> list[Panel]:
    """Step the Allen–Cahn equation from a random state, and return a picture of three times."""
    alpha, tau, epsilon = flags.alpha, flags.tau, flags.epsilon
    with MaternField(V, 2.0, 0.03, sigma=0.1, seed=1) as field:
        u = field.sample()
    u.name = "u"
    explicit = u + fem.Constant(V.mesh, default_scalar_type(tau)) * (u - u**3)
    shown = {max(flags.steps // 8, 1), max(flags.steps // 3, 1), flags.steps}
    rows, panels, factorizations = [], [], 0
    with ExitStack() as stack:
        solver = stack.enter_context(
            FractionalSolver(laplacian(V), alpha, nullspace="constant", rtol=1e-6)
        )
        if flags.output:
            series = stack.enter_context(
                io.XDMFFile(cli.COMM, flags.output / "allen_cahn.xdmf", "w")
            )
            series.write_mesh(V.mesh)
            series.write_function(u, 0.0)
        for step in range(1, flags.steps + 1):
            new = solver.evaluate(lambda lam: 1 / (1 + tau * (epsilon**2 * lam) ** alpha), explicit)
            u.x.array[:] = new.x.array
            assert solver.info is not None
            factorizations += solver.info.factorizations
            if flags.output:
                series.write_function(u, step * tau)
            if step in shown | {1}:
                mixing = integral(V.mesh, (1 - u**2) ** 2 / 4)
                rows.append([step, f"{step * tau:g}", f"{mixing:.5f}", factorizations])
            if step in shown:
                panels.append(panel(f"Allen–Cahn, t = {step * tau:g}", u))
    cli.say("\nFractional Allen–Cahn")
    cli.print_table(["step", "t", "∫ (1 − u²)²/4", "factorisations so far"], rows)
    return panels


def main() -> None:
    """Run both equations."""
    parser = cli.Parser(__doc__)
    add = parser.add_argument
    add("--alpha", type=cli.positive, default=0.7, help="the exponent")
    add("--cells", type=cli.integer(2), default=96, help="bilinear cells along a side")
    add("--steps", type=cli.integer(1), default=96, help="the steps of Allen–Cahn")
    add("--tau", type=cli.positive, default=0.4, help="their length τ, at most ½ to be stable")
    add("--epsilon", type=cli.positive, default=0.01, help="the width ε of an interface")
    parser.add_output("allen_cahn.xdmf and time_evolution.png")
    flags = parser.parse()
    if flags.tau > 0.5:
        parser.error("--tau is above ½, where the explicit term overshoots")

    V, bc = unit_box(2, flags.cells)
    panels = diffuse(V, bc, flags.alpha) + separate_phases(V, flags)
    if flags.output:
        cli.say(f"Wrote {flags.output / 'allen_cahn.xdmf'}")
        write_picture(flags.output / "time_evolution.png", panels, rows=2)


if __name__ == "__main__":
    cli.run(main)
