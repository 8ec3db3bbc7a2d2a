"""Two equations in time on the unit square, with A = −Δ, by FractionalEvolution.

Fractional diffusion, with u = 0 on the boundary:

    u_t + A^α u = 0.

u(0) is a sum of sine waves, so u has a closed form.

Fractional Allen–Cahn, with no flux through the boundary and interfaces of the width δ:

    u_t + δ^2α A^α u + u³ − u = 0.

The steps have the length τ, or with --rtol the integrator chooses them. No step size needs a
factorisation of its own.
"""

import argparse
from contextlib import ExitStack

from support import cli
from support.exact import integral, relative_error
from support.output import Panel, panel, write_picture
from support.problems import laplacian, unit_box

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, io

from dolfinx_fracpow import FractionalEvolution, FractionalSolver, MaternField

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

    rows, panels = [], []
    with FractionalSolver(laplacian(V), alpha, bcs=[bc]) as solver:
        u = solver.evaluate(np.ones_like, exact)  # The projection of u(0).
        evolution = FractionalEvolution(solver, None, u, rtol=1e-6)
        for t in times:
            evolution.advance(t)
            decays.value[:] = np.exp(-t * eigenvalues**alpha)
            rows.append([f"{t:.3g}", f"{relative_error(u, exact):.2e}"])
            panels.append(panel(f"Diffusion, t = {t:.2g}", u))
    cli.say("Fractional diffusion: the error is that of the mesh")
    cli.print_table(["t", "error against the closed form"], rows)
    return [panels[0], *panels[2:]]


def separate_phases(V: fem.FunctionSpace, flags: argparse.Namespace) -> list[Panel]:
    """Step the Allen–Cahn equation from a random state, and return a picture of three times."""
    with MaternField(V, 2.0, 0.03, sigma=0.1, seed=1) as field:
        u = field.sample()
    u.name = "u"
    F = ufl.inner(u**3 - u, ufl.TestFunction(V)) * ufl.dx
    weight = flags.epsilon ** (2 * flags.alpha)
    shown = {max(flags.steps // 8, 1), max(flags.steps // 3, 1), flags.steps}
    rows, panels, work = [], [], np.zeros(3, int)
    with ExitStack() as stack:
        solver = stack.enter_context(
            FractionalSolver(laplacian(V), flags.alpha, nullspace="constant", rtol=1e-6)
        )
        evolution = FractionalEvolution(solver, F, u, weight=weight, rtol=flags.rtol or 1e-2)
        if flags.output:
            series = stack.enter_context(
                io.XDMFFile(cli.COMM, flags.output / "allen_cahn.xdmf", "w")
            )
            series.write_mesh(V.mesh)
            series.write_function(u, 0.0)
        for step in range(1, flags.steps + 1):
            t = step * flags.tau
            evolution.advance(t, dt=None if flags.rtol else flags.tau)
            assert evolution.info is not None
            work += evolution.info.steps, evolution.info.solves, evolution.info.factorizations
            if flags.output:
                series.write_function(u, t)
            if step in shown | {1}:
                mixing = integral(V.mesh, (1 - u**2) ** 2 / 4)
                rows.append([work[0], f"{t:g}", f"{mixing:.5f}", *work[1:]])
            if step in shown:
                panels.append(panel(f"Allen–Cahn, t = {t:g}", u))
    cli.say("\nFractional Allen–Cahn")
    cli.print_table(["step", "t", "∫ (1 − u²)²/4", "solves", "factorisations so far"], rows)
    return panels


def main() -> None:
    """Run both equations."""
    parser = cli.Parser(__doc__)
    add = parser.add_argument
    add("--alpha", type=cli.positive, default=0.7, help="the exponent")
    add("--cells", type=cli.integer(2), default=96, help="bilinear cells along a side")
    add("--steps", type=cli.integer(1), default=96, help="the steps of Allen–Cahn")
    add("--tau", type=cli.positive, default=0.4, help="their length τ, at most ½ without --rtol")
    add("--rtol", type=cli.positive, help="choose the steps to this tolerance, and output every τ")
    add("--epsilon", type=cli.positive, default=0.01, help="the width δ of an interface")
    parser.add_output("allen_cahn.xdmf and time_evolution.png")
    flags = parser.parse()
    if flags.tau > 0.5 and not flags.rtol:
        parser.error("--tau is above ½, too long for the explicit term; shorten it, or pass --rtol")

    V, bc = unit_box(2, flags.cells)
    panels = diffuse(V, bc, flags.alpha) + separate_phases(V, flags)
    if flags.output:
        cli.say(f"Wrote {flags.output / 'allen_cahn.xdmf'}")
        write_picture(flags.output / "time_evolution.png", panels, rows=2)


if __name__ == "__main__":
    cli.run(main)
