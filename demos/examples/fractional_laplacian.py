r"""
The fractional Laplacian
========================

Solve, on the unit square and for several exponents :math:`\alpha`,

.. math::

    (-\Delta)^\alpha u = 1 \quad \text{in } \Omega, \qquad u = 0 \quad \text{on } \partial\Omega.

With :math:`\alpha = 1` this is Poisson's equation. As :math:`\alpha` falls, :math:`u` tends to 1,
and drops to its boundary value in an ever thinner layer.
"""

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, mesh

from dolfinx_fracpow import FractionalSolver

# %%
# The mesh, the space, the condition and the form are those of Poisson's equation.

comm = MPI.COMM_WORLD
domain = mesh.create_unit_square(comm, 64, 64)
V = fem.functionspace(domain, ("Lagrange", 1))
boundary = mesh.locate_entities_boundary(domain, 1, lambda x: np.full(x.shape[1], True))
bc = fem.dirichletbc(fem.Function(V), fem.locate_dofs_topological(V, 1, boundary))

w, phi = ufl.TrialFunction(V), ufl.TestFunction(V)
a = ufl.inner(ufl.grad(w), ufl.grad(phi)) * ufl.dx

# %%
# The solver takes the power of the form's operator. The right-hand side may be a number, a
# ``Function`` or a UFL expression.

solutions = {}
for alpha in (0.25, 0.5, 0.75):
    with FractionalSolver(a, alpha, bcs=[bc]) as solver:
        solutions[alpha] = solver.solve(1.0)

# %%
# The eigenfunctions of the square are sines, so the integral of the true solution is known:
#
# .. math::
#
#     \int_\Omega u = \sum_{j, k \text{ odd}}
#     \frac{64}{\pi^4 j^2 k^2} \bigl(\pi^2 (j^2 + k^2)\bigr)^{-\alpha}.

j, k = np.meshgrid(np.arange(1.0, 2000, 2), np.arange(1.0, 2000, 2))
for alpha, u in solutions.items():
    exact = np.sum(64 / (np.pi**2 * j * k) ** 2 * (np.pi**2 * (j**2 + k**2)) ** -alpha)
    computed = comm.allreduce(fem.assemble_scalar(fem.form(u * ufl.dx))).real
    if comm.rank == 0:
        print(f"α = {alpha}: the integral of u is {computed:.5f}, and the series gives {exact:.5f}")
    assert abs(computed - exact) < 0.01 * exact

# %%
# Rank 0 gathers the nodes that each rank owns, and draws.

owned = V.dofmap.index_map.size_local
nodes = comm.gather(V.tabulate_dof_coordinates()[:owned])
values = {alpha: comm.gather(u.x.array[:owned].real) for alpha, u in solutions.items()}
if comm.rank == 0:
    x, y, _ = np.concatenate(nodes).T
    figure, axes = plt.subplots(1, 3, figsize=(10, 3), layout="constrained")
    for ax, alpha in zip(axes, solutions, strict=True):
        image = ax.tricontourf(x, y, np.concatenate(values[alpha]), levels=20)
        figure.colorbar(image, ax=ax, ticks=plt.MaxNLocator(5))
        ax.set(title=f"u for α = {alpha}", aspect="equal", xticks=[0, 1], yticks=[0, 1])
    figure.savefig("fractional_laplacian.png", dpi=110)
