r"""
Your own mesh, with two materials
=================================

Read a mesh and its materials from a file, and solve

.. math::

    \bigl(-\nabla \cdot a \nabla\bigr)^\alpha u = 1 \quad \text{in } \Omega,
    \qquad u = 0 \quad \text{on } \partial\Omega.

The domain is the unit disc. The coefficient :math:`a` is 20 in a core of radius ½, and 1 in the
shell around it. It stands inside the power, as it stands in the form.
"""

from mpi4py import MPI

import basix.ufl
import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, io, mesh
from scipy.linalg import eigh
from scipy.spatial import Delaunay

from dolfinx_fracpow import FractionalSolver

comm = MPI.COMM_WORLD
CORE, SHELL = 1, 2
alpha, a_core, a_shell = 0.6, 20.0, 1.0

# %%
# This block stands in for a mesh generator: it writes ``disc.xdmf``. Leave it out if you have a
# file of your own.

rings = 32
circles = [k / rings * np.exp(2j * np.pi * np.arange(6 * k) / (6 * k)) for k in range(1, rings + 1)]
points = np.concatenate([[0], *circles]).view(float).reshape(-1, 2)
if comm.rank == 0:
    element = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
    triangles = Delaunay(points).simplices.astype(np.int64)
    disc = mesh.create_mesh(MPI.COMM_SELF, cells=triangles, x=points, e=element)
    cells = np.arange(len(triangles), dtype=np.int32)
    disc.topology.create_connectivity(2, 2)
    in_core = np.linalg.norm(mesh.compute_midpoints(disc, 2, cells), axis=1) < 0.5
    tags = mesh.meshtags(disc, 2, cells, np.where(in_core, CORE, SHELL).astype(np.int32))
    tags.name = "materials"
    with io.XDMFFile(MPI.COMM_SELF, "disc.xdmf", "w") as file:
        file.write_mesh(disc)
        file.write_meshtags(tags, disc.geometry)
comm.barrier()

# %%
# Read the mesh and the tags of its cells. DOLFINx's Gmsh reader gives the same two objects.

with io.XDMFFile(comm, "disc.xdmf", "r") as file:
    domain = file.read_mesh(name="mesh")
    materials = file.read_meshtags(domain, name="materials")

V = fem.functionspace(domain, ("Lagrange", 1))
domain.topology.create_connectivity(1, 2)
boundary = mesh.exterior_facet_indices(domain.topology)
bc = fem.dirichletbc(fem.Function(V), fem.locate_dofs_topological(V, 1, boundary))

w, phi = ufl.TrialFunction(V), ufl.TestFunction(V)
dx = ufl.Measure("dx", domain, subdomain_data=materials)
energy = ufl.inner(ufl.grad(w), ufl.grad(phi))
a = a_core * energy * dx(CORE) + a_shell * energy * dx(SHELL)

with FractionalSolver(a, alpha, bcs=[bc]) as solver:
    u = solver.solve(1.0)

# %%
# The solution depends on the radius alone. Finite volumes on 400 thin rings, and all the
# eigenvectors of their matrix, give it independently.

edges = np.linspace(0, 1, 401)
radii, areas = (edges[1:] + edges[:-1]) / 2, np.pi * np.diff(edges**2)
half_ring = edges[1] / 2 / np.where(radii < 0.5, a_core, a_shell)
conductances = 2 * np.pi * edges[1:] / (half_ring + np.append(half_ring[1:], 0))
jumps = np.eye(400) - np.eye(400, k=1)
eigenvalues, modes = eigh(jumps.T * conductances @ jumps, np.diag(areas))
profile = modes @ (eigenvalues**-alpha * (areas @ modes))

computed = comm.allreduce(fem.assemble_scalar(fem.form(u * dx))).real
if comm.rank == 0:
    print(f"The integral of u is {computed:.4f}, and the rings give {areas @ profile:.4f}")
assert abs(computed - areas @ profile) < 0.005 * computed

# %%
# The core conducts well, so :math:`u` is nearly flat in it.

owned = V.dofmap.index_map.size_local
nodes = comm.gather(V.tabulate_dof_coordinates()[:owned])
values = comm.gather(u.x.array[:owned].real)
if comm.rank == 0:
    (x, y, _), values = np.concatenate(nodes).T, np.concatenate(values)
    figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.3), layout="constrained")
    figure.colorbar(left.tricontourf(x, y, values, levels=20), ax=left, ticks=plt.MaxNLocator(5))
    left.add_patch(plt.Circle((0, 0), 0.5, fill=False, linestyle="--"))
    left.set(title="u, and the edge of the core", aspect="equal")
    left.set_axis_off()
    right.plot(radii, profile, color="black", label="finite volumes")
    right.plot(np.hypot(x, y), values, ".", color="tab:orange", label="nodes of the mesh")
    right.set(xlabel="radius", ylabel="u")
    right.legend()
    figure.savefig("two_materials.png", dpi=110)
