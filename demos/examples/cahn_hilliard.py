r"""
Cahn–Hilliard
=============

Let a mixture separate into two phases, :math:`u = \pm 1`, by

.. math::

    u_t + (-\Delta)^s \mu = 0, \qquad \mu = (-\delta^2 \Delta)^\alpha u + u^3 - u,

on the unit square with no flux through the boundary. For any :math:`s > 0` the amount of each
phase is conserved.
"""

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, mesh

from dolfinx_fracpow import FractionalEvolution, FractionalSolver

# %%
# The start is a mixture near u = −0.2, and ripples of many wavelengths.

comm = MPI.COMM_WORLD
s, alpha, delta = 0.5, 0.8, 0.025
V = fem.functionspace(mesh.create_unit_square(comm, 40, 40), ("Lagrange", 1))
waves = np.random.default_rng(0).uniform(-30, 30, (40, 3))
u = fem.Function(V)
u.interpolate(lambda x: -0.2 + 0.03 * np.cos(waves[:, :2] @ x[:2] + waves[:, 2:]).sum(axis=0))

w, phi = ufl.TrialFunction(V), ufl.TestFunction(V)
laplacian = ufl.inner(ufl.grad(w), ufl.grad(phi)) * ufl.dx
F = ufl.inner(u**3 - u, phi) * ufl.dx
mean = fem.form(u * ufl.dx)

# %%
# The keyword ``mobility`` is the exponent :math:`s`. There is no need for a second unknown.

owned = V.dofmap.index_map.size_local
snapshots, means = {}, []
with FractionalSolver(laplacian, alpha, nullspace="constant") as solver:
    evolution = FractionalEvolution(
        solver, F, u, weight=delta ** (2 * alpha), mobility=s, rtol=1e-2
    )
    for t in (0.0, 0.4, 1.2):
        evolution.advance(t)
        means.append(comm.allreduce(fem.assemble_scalar(mean)).real)
        snapshots[t] = comm.gather(u.x.array[:owned].real.copy())

# %%
# The mean is conserved to round-off, whatever ``rtol`` is.

if comm.rank == 0:
    print(f"The mean is {means[0]:.6f}, and has changed by {np.ptp(means):.0e}")
assert np.ptp(means) < 1e-12

# %%
# Rank 0 gathers the nodes that each rank owns, and draws.

nodes = comm.gather(V.tabulate_dof_coordinates()[:owned])
if comm.rank == 0:
    x, y, _ = np.concatenate(nodes).T
    figure, axes = plt.subplots(1, 3, figsize=(9.5, 3.2), layout="constrained")
    for ax, (t, values) in zip(axes, snapshots.items(), strict=True):
        levels = np.linspace(-1.1, 1.1, 23)
        image = ax.tricontourf(x, y, np.concatenate(values), levels=levels, cmap="RdBu_r")
        ax.set(title=f"u at t = {t}", aspect="equal", xticks=[0, 1], yticks=[0, 1])
    figure.colorbar(image, ax=axes, ticks=[-1, 0, 1])
    figure.savefig("cahn_hilliard.png", dpi=110)
