r"""
Kriging
=======

A Matérn field of smoothness :math:`\nu` and correlation length :math:`\ell` solves, in the plane,

.. math::

    (k^2 - \Delta)^{(\nu + 1)/2} u = \eta W, \qquad k = \sqrt{2\nu}/\ell,

where :math:`W` is white noise. Given noisy observations :math:`y_i = u(x_i) + e_i`, find the most
likely :math:`\ell`, and then the mean and the uncertainty of :math:`u`.
"""

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
from dolfinx import fem, mesh
from scipy.optimize import minimize_scalar

from dolfinx_fracpow import Load, MaternField

# %%
# The field builds its own form, :math:`\int \nabla w \cdot \nabla\varphi / k^2 + w\varphi`. One
# sample of it serves as the truth.

comm = MPI.COMM_WORLD
domain = mesh.create_unit_square(comm, 40, 40)
V = fem.functionspace(domain, ("Lagrange", 1))
nu, true_length, noise = 1.0, 0.2, 0.05
with MaternField(V, nu, true_length, seed=2) as field:
    truth = field.sample()

# %%
# Every rank holds all the observations. The load of a point, times a function's coefficients, is
# that function's value there.

owned = V.dofmap.index_map.size_local


def value_at(u: fem.Function, point: np.ndarray) -> float:
    """Return u at a point, on every rank."""
    return comm.allreduce((Load.at_points(V, point).b.x.array[:owned] @ u.x.array[:owned]).real)


rng = np.random.default_rng(0)
points = rng.random((120, 2))
points = points[np.hypot(*(points - 0.65).T) > 0.22]
values = np.array([value_at(truth, point) for point in points])
values += noise * rng.standard_normal(len(points))

# %%
# SciPy maximises the likelihood over the logarithm of the length.


def cost(log_length: float) -> float:
    """Return the negative log-likelihood."""
    with MaternField(V, nu, np.exp(log_length)) as field:
        return -field.condition(points, values, noise).log_likelihood


best = minimize_scalar(cost, bounds=np.log([0.05, 1]), method="bounded", options={"xatol": 0.03})
length = np.exp(best.x)
if comm.rank == 0:
    print(f"The most likely length is {length:.3f}, and the true one is {true_length}.")
assert abs(length - true_length) < 0.25 * true_length

# %%
# The posterior is sure of itself near the observations, and not in the gap between them.

ticks = np.linspace(0, 1, 31)
grid = np.stack(np.meshgrid(ticks, ticks), axis=2).reshape(-1, 2)
with MaternField(V, nu, length, seed=3) as field:
    posterior = field.condition(points, values, noise)
    functions = {"The truth": truth, "Mean": posterior.mean(), "A sample": posterior.sample()}
    deviation = np.sqrt(posterior.variance(grid))

# %%
# Rank 0 gathers the nodes that each rank owns, and draws.

nodes = comm.gather(V.tabulate_dof_coordinates()[:owned])
gathered = {title: comm.gather(u.x.array[:owned].real) for title, u in functions.items()}
if comm.rank == 0:
    x, y, _ = np.concatenate(nodes).T
    figure, axes = plt.subplots(1, 4, figsize=(12, 3), layout="constrained")
    colours = {"cmap": "RdBu_r", "vmin": -3, "vmax": 3, "shading": "gouraud"}
    for ax, (title, parts) in zip(axes[:3], gathered.items(), strict=True):
        image = ax.tripcolor(x, y, np.concatenate(parts), **colours)
        ax.set(title=title)
    figure.colorbar(image, ax=axes[2])
    figure.colorbar(axes[3].tripcolor(*grid.T, deviation, shading="gouraud"), ax=axes[3])
    axes[3].set(title="Standard deviation")
    for ax in axes:
        ax.plot(*points.T, "k.", markersize=3)
        ax.set(aspect="equal", xlim=(0, 1), ylim=(0, 1), xticks=[0, 1], yticks=[0, 1])
    figure.savefig("kriging.png", dpi=110)
