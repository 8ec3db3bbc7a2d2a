r"""
Refinement to a tolerance
=========================

Solve, on the unit square,

.. math::

    (-\Delta)^{1/4} u = 1 \quad \text{in } \Omega, \qquad u = 0 \quad \text{on } \partial\Omega,

to a relative :math:`L^2` error of 1 % against the continuous problem. The solution rises like the
square root of the distance from the boundary, so a uniform mesh wastes most of its cells.
"""

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, mesh

from dolfinx_fracpow import solve_adaptively

# %%
# Forms and conditions belong to one mesh, so a function builds them on each level.


def build(domain):
    V = fem.functionspace(domain, ("Lagrange", 1))
    boundary = mesh.locate_entities_boundary(domain, 1, lambda x: np.full(x.shape[1], True))
    bc = fem.dirichletbc(fem.Function(V), fem.locate_dofs_topological(V, 1, boundary))
    w, phi = ufl.TrialFunction(V), ufl.TestFunction(V)
    return ufl.inner(ufl.grad(w), ufl.grad(phi)) * ufl.dx, 1.0, [bc]


comm, alpha, tol = MPI.COMM_WORLD, 0.25, 1e-2
first = mesh.create_unit_square(comm, 8, 8, diagonal=mesh.DiagonalType.crossed)
result = solve_adaptively(build, first, alpha, tol=tol)
u = result.u

# %%
# The eigenfunctions of the square are sines, so the norm of the true solution is known:
#
# .. math::
#
#     \|u\|^2 = \sum_{j, k \text{ odd}}
#     \frac{64}{\pi^4 j^2 k^2} \bigl(\pi^2 (j^2 + k^2)\bigr)^{-2\alpha}.
#
# The computed norm cannot differ from it by more than the error.

j, k = np.meshgrid(np.arange(1.0, 2000, 2), np.arange(1.0, 2000, 2))
exact = np.sum(64 / (np.pi**2 * j * k) ** 2 * (np.pi**2 * (j**2 + k**2)) ** (-2 * alpha)) ** 0.5
computed = abs(comm.allreduce(fem.assemble_scalar(fem.form(ufl.inner(u, u) * ufl.dx)))) ** 0.5
if comm.rank == 0:
    print(result)
    print(f"The norm of u is {computed:.5f}, and the series gives {exact:.5f}")
assert result.converged
assert abs(computed - exact) < result.error.relative * exact

# %%
# Rank 0 gathers the corners of each rank's own cells, and draws the last mesh and the history.

V = u.function_space
dofs = V.dofmap.list[: V.mesh.topology.index_map(2).size_local].ravel()
corners, values = comm.gather(V.tabulate_dof_coordinates()[dofs]), comm.gather(u.x.array[dofs].real)
if comm.rank == 0:
    x, y, _ = np.concatenate(corners).T
    triangles = np.arange(len(x)).reshape(-1, 3)
    figure, (left, right) = plt.subplots(1, 2, figsize=(9.5, 4), layout="constrained")
    image = left.tripcolor(x, y, triangles, np.concatenate(values), shading="gouraud")
    left.triplot(x, y, triangles, color="black", linewidth=0.2)
    figure.colorbar(image, ax=left, label="u")
    left.set(title="The last mesh", aspect="equal", xlim=(0, 1), ylim=(0, 1))
    sizes = [level.dofs for level in result.history]
    right.loglog(sizes, [level.error for level in result.history], "o-", label="estimate")
    right.axhline(tol, color="grey", linestyle="--", label="tol")
    right.set(title="The levels", xlabel="dofs", ylabel="relative $L^2$ error")
    right.set_xticks(sizes, labels=sizes)
    right.tick_params(axis="x", which="minor", bottom=False, labelbottom=False)
    right.legend()
    figure.savefig("adaptivity.png", dpi=110)
