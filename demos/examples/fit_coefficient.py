r"""
Fitting a coefficient
=====================

Recover the diffusivity :math:`e^m` in

.. math::

    \bigl(-\nabla \cdot e^m \nabla\bigr)^\alpha u = 1 \quad \text{in } \Omega,
    \qquad u = 0 \quad \text{on } \partial\Omega,

from measurements :math:`d` of :math:`u`, by minimising

.. math::

    J(m) = \frac12 \int_\Omega (u - d)^2 + \frac\gamma2 \int_\Omega |\nabla m|^2.

``solver.gradient`` gives the derivative for every node at about the cost of one solve.
"""

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import scipy.optimize
import ufl
from dolfinx import fem, la, mesh
from ufl import dx, grad, inner

from dolfinx_fracpow import FractionalSolver

# %%
# The unknown :math:`m` is a ``Function`` in the form.

comm = MPI.COMM_WORLD
domain = mesh.create_unit_square(comm, 20, 20)
V = fem.functionspace(domain, ("Lagrange", 1))
boundary = mesh.locate_entities_boundary(domain, 1, lambda x: np.full(x.shape[1], True))
bc = fem.dirichletbc(fem.Function(V), fem.locate_dofs_topological(V, 1, boundary))

m, u, data = fem.Function(V), fem.Function(V), fem.Function(V)
w, phi = ufl.TrialFunction(V), ufl.TestFunction(V)
a = ufl.exp(m) * inner(grad(w), grad(phi)) * dx

gamma = 1e-8
J = fem.form((inner(u - data, u - data) + gamma * inner(grad(m), grad(m))) / 2 * dx)
dJ_du = inner(u - data, phi) * dx
dJ_dm = fem.form(gamma * inner(grad(m), grad(phi)) * dx)  # The part that does not pass through u.

# %%
# SciPy's optimiser runs alike on every rank, on an array of all the nodes.

start, end = V.dofmap.index_map.local_range


def gathered(array):
    return np.concatenate(comm.allgather(array[: end - start].real))


def value_and_gradient(nodal_values, solver):
    m.x.array[: end - start] = nodal_values[start:end]
    m.x.scatter_forward()
    solver.update()
    solver.solve(1.0, u)
    (through_u,) = solver.gradient(1.0, dJ_du, [m])
    direct = fem.assemble_vector(dJ_dm)
    direct.scatter_reverse(la.InsertMode.add)
    value = comm.allreduce(fem.assemble_scalar(J)).real
    # The factor keeps J clear of the optimiser's absolute tolerances.
    return 1e6 * value, 1e6 * gathered(through_u.x.array + direct.array)


# %%
# The data come from a bump and a dip in :math:`m`. The fit starts from :math:`m = 0`.

m.interpolate(lambda x: 0.6 * np.sin(2 * np.pi * x[0]) * np.sin(np.pi * x[1]))
true_m = gathered(m.x.array)
with FractionalSolver(a, 0.6, bcs=[bc], rtol=1e-5) as solver:
    solver.solve(1.0, data)
    fit = scipy.optimize.minimize(
        value_and_gradient, 0 * true_m, (solver,), "L-BFGS-B", jac=True, options={"maxiter": 40}
    )

error = np.linalg.norm(fit.x - true_m) / np.linalg.norm(true_m)
if comm.rank == 0:
    print(f"After {fit.nfev} solves and gradients, m is within {error:.1%} of the true one.")
assert error < 0.15

# %%
# Rank 0 draws the true coefficient, the fitted one, and their difference. The fit is worst at
# the top of :math:`u`, where there is no flux for the diffusivity to act on.

x, y = (gathered(column) for column in V.tabulate_dof_coordinates().T[:2])
if comm.rank == 0:
    figure, axes = plt.subplots(1, 3, figsize=(10, 3.3), layout="constrained")
    fields = {"true m": true_m, "fitted m": fit.x, "difference": fit.x - true_m}
    for ax, (title, field) in zip(axes, fields.items(), strict=True):
        image = ax.tricontourf(x, y, field, np.linspace(-0.7, 0.7, 28), cmap="RdBu_r")
        ax.set(title=title, aspect="equal", xticks=[0, 1], yticks=[0, 1])
    figure.colorbar(image, ax=axes, ticks=[-0.6, 0, 0.6])
    figure.savefig("fit_coefficient.png", dpi=110)
