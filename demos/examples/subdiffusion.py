r"""
Subdiffusion
============

Solve an equation that is fractional in both space and time,

.. math::

    \partial_t^\beta u + (-\Delta)^\alpha u = 0, \qquad u(0) = \sin \pi x \, \sin \pi y,

on the unit square with :math:`u = 0` on the boundary. :math:`\partial_t^\beta` is the Caputo
derivative. For :math:`\beta < 1` the solution falls steeply at first, and then only like
:math:`t^{-\beta}`.
"""

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy.special import erfcx

from dolfinx_fracpow import FractionalEvolution, FractionalSolver

# %%
# The mesh, the condition and the form are those of Poisson's equation.

comm = MPI.COMM_WORLD
alpha = 0.75
domain = mesh.create_unit_square(comm, 32, 32)
V = fem.functionspace(domain, ("Lagrange", 1))
boundary = mesh.locate_entities_boundary(domain, 1, lambda x: np.full(x.shape[1], True))
bc = fem.dirichletbc(fem.Function(V), fem.locate_dofs_topological(V, 1, boundary))

w, phi = ufl.TrialFunction(V), ufl.TestFunction(V)
laplacian = ufl.inner(ufl.grad(w), ufl.grad(phi)) * ufl.dx

# %%
# The keyword ``time_order`` is :math:`\beta`. The evolution keeps its history between calls, and
# its steps grow with the time, so seven decades are cheap.

times, heights = np.geomspace(1e-4, 1e3, 22), {}
u = fem.Function(V)
with FractionalSolver(laplacian, alpha, bcs=[bc]) as solver:
    for beta in (0.25, 0.5, 0.75):
        u.interpolate(lambda x: np.sin(np.pi * x[0]) * np.sin(np.pi * x[1]))
        evolution = FractionalEvolution(solver, None, u, time_order=beta, rtol=1e-3)
        heights[beta] = [
            comm.allreduce(evolution.advance(t).x.array.real.max(initial=0), MPI.MAX) for t in times
        ]

# %%
# The initial data are an eigenfunction, with :math:`\lambda = 2\pi^2`. So the height of :math:`u`
# is the Mittag-Leffler function :math:`E_\beta(-\lambda^\alpha t^\beta)`, and
# :math:`E_{1/2}(-x) = e^{x^2} \operatorname{erfc} x`.

exact = erfcx((2 * np.pi**2) ** alpha * np.sqrt(times))
error = np.abs(heights[0.5] / exact - 1).max()
if comm.rank == 0:
    print(f"For β = ½ the height is within {error:.1e} of the exact one, at every time")
assert error < 5e-3

# %%
# Rank 0 draws.

if comm.rank == 0:
    figure, ax = plt.subplots(figsize=(6, 3.6), layout="constrained")
    for beta, values in heights.items():
        ax.loglog(times, values, "o", markersize=4, label=f"β = {beta}")
    ax.loglog(times, exact, "k", linewidth=1, label="exact for β = 0.5")
    ax.set(xlabel="t", ylabel="largest value of u")
    ax.legend()
    figure.savefig("subdiffusion.png", dpi=110)
