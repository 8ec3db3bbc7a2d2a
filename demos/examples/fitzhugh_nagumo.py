r"""
A system: FitzHugh–Nagumo
=========================

Send a pulse along a fibre, in which the voltage :math:`u` diffuses and its inhibitor :math:`v`
does not:

.. math::

    u_t + (-\delta^2 \Delta)^\alpha u = u (1 - u) (u - a) - v, \qquad
    v_t = \epsilon \, (u / 2 - v).

No current passes through the ends.
"""

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, mesh

from dolfinx_fracpow import FractionalEvolution, FractionalSolver

# %%
# Each species has a ``Function`` and a form, which holds the negative of its reaction.

comm = MPI.COMM_WORLD
delta, a, epsilon = 0.01, 0.1, 0.005
V = fem.functionspace(mesh.create_unit_interval(comm, 200), ("Lagrange", 1))
u, v = fem.Function(V), fem.Function(V)
w, phi = ufl.TrialFunction(V), ufl.TestFunction(V)
laplacian = ufl.inner(ufl.grad(w), ufl.grad(phi)) * ufl.dx
Fu = ufl.inner(v - u * (1 - u) * (u - a), phi) * ufl.dx
Fv = ufl.inner(epsilon * (v - u / 2), phi) * ufl.dx

owned = V.dofmap.index_map.size_local
nodes = np.concatenate(comm.allgather(V.tabulate_dof_coordinates()[:owned, 0]))
order = np.argsort(nodes)


def along_the_fibre(function):
    """Return the values at all nodes, from left to right."""
    return np.concatenate(comm.allgather(function.x.array[:owned].real))[order]


# %%
# A system is given by lists. The inhibitor has no solver, since it has no fractional term.

times, voltages = np.linspace(0, 140, 36), {}
for alpha in (1.0, 0.75):
    u.interpolate(lambda x: 1 / (1 + np.exp((x[0] - 0.08) / delta)))
    v.x.array[:] = 0
    with (
        FractionalSolver(laplacian, alpha, nullspace="constant") as solver,
        FractionalEvolution(
            [solver, None], [Fu, Fv], [u, v], weight=delta ** (2 * alpha), rtol=1e-2
        ) as evolution,
    ):
        voltages[alpha] = np.array([along_the_fibre(evolution.advance(t)[0]) for t in times])

# %%
# For :math:`\alpha = 1` and :math:`\epsilon \to 0`, the front of the pulse moves at the speed
# :math:`\delta (1 - 2a) / \sqrt 2`. The inhibitor slows it a little.

x = nodes[order]
early, late = (x[voltages[1.0][row] > 0.5].max() for row in (10, 35))
speed, limit = (late - early) / (times[35] - times[10]), delta * (1 - 2 * a) / np.sqrt(2)
if comm.rank == 0:
    print(f"The pulse moves at {speed:.5f}; without the inhibitor it would at {limit:.5f}")
assert 0.85 * limit < speed < limit

# %%
# With a fractional power the pulse is faster and wider, since u reaches far ahead of its front.

if comm.rank == 0:
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained", sharey=True)
    for ax, (alpha, rows) in zip(axes, voltages.items(), strict=True):
        image = ax.contourf(x, times, rows, levels=np.linspace(-0.325, 1.025, 28))
        ax.set(title=f"u for α = {alpha}", xlabel="x")
    axes[0].set_ylabel("t")
    figure.colorbar(image, ax=axes, ticks=[0, 0.5, 1])
    figure.savefig("fitzhugh_nagumo.png", dpi=110)
