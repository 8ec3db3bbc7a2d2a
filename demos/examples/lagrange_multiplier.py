r"""
Preconditioning a coupled problem
=================================

Impose :math:`u = g` on the boundary :math:`\Gamma` of the unit square by a Lagrange multiplier:
find :math:`u \in H^1(\Omega)` and :math:`p \in H^{-1/2}(\Gamma)` such that

.. math::

    (\nabla u, \nabla v) + (u, v) + (p, v)_\Gamma &= 0, \\
    (u, q)_\Gamma &= (g, q)_\Gamma.

MINRES needs a bounded number of iterations if its preconditioner inverts the inner products of the
two spaces. That of :math:`H^{-1/2}(\Gamma)` belongs to :math:`(1 - \Delta_\Gamma)^{-1/2}`, and
``FractionalPC`` inverts it.
"""

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_matrix, assemble_vector
from petsc4py import PETSc
from ufl import dx, grad, inner

from dolfinx_fracpow import FractionalPC

comm = MPI.COMM_WORLD

# %%
# The multiplier lives on a submesh of the boundary facets.


def square_and_boundary(n):
    square = mesh.create_unit_square(comm, n, n)
    facets = mesh.locate_entities_boundary(square, 1, lambda x: np.full(x.shape[1], True))
    boundary, to_square = mesh.create_submesh(square, 1, facets)[:2]
    if not isinstance(to_square, np.ndarray):
        return square, boundary, [to_square]
    # DOLFINx 0.9 wants the inverse map, in a dictionary.
    all_facets = square.topology.index_map(1)
    to_boundary = np.full(all_facets.size_local + all_facets.num_ghosts, -1, np.int32)
    to_boundary[to_square] = np.arange(len(to_square))
    return square, boundary, {boundary: to_boundary}


def matrix(form, entity_maps=None):
    block = assemble_matrix(fem.form(form, entity_maps=entity_maps))
    block.assemble()
    return block


# %%
# The preconditioner is a field split with two blocks. MUMPS factors both at first. Then
# ``attach`` puts ``FractionalPC`` in place of the second, whose entries it never reads.


def solve(n, fractional):
    square, boundary, entity_maps = square_and_boundary(n)
    V, Q = (fem.functionspace(domain, ("Lagrange", 1)) for domain in (square, boundary))
    w, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    r, q = ufl.TrialFunction(Q), ufl.TestFunction(Q)
    x, y = ufl.SpatialCoordinate(boundary)

    A = matrix((inner(grad(w), grad(v)) + inner(w, v)) * dx)
    B = matrix(inner(w, q) * ufl.ds(square), entity_maps)
    system = PETSc.Mat().createNest([[A, B.transpose(PETSc.Mat())], [B, None]], comm=comm)
    diagonal = PETSc.Mat().createNest([[A, None], [None, matrix(inner(r, q) * dx)]], comm=comm)
    data = assemble_vector(fem.form(inner(ufl.exp(0.6 * x + 0.8 * y), q) * dx))
    data.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)

    ksp = PETSc.KSP().create(comm)
    ksp.setOperators(system, diagonal)
    ksp.setType("minres")
    ksp.setTolerances(rtol=1e-8)
    ksp.setErrorIfNotConverged(True)
    ksp.pc.setType("fieldsplit")
    ksp.pc.setFieldSplitType(PETSc.PC.CompositeType.ADDITIVE)
    ksp.pc.setFieldSplitIS(*zip(["u", "p"], diagonal.getNestISs()[0], strict=True))
    blocks = ksp.pc.getFieldSplitSubKSP()
    for block in blocks:
        block.pc.setType("cholesky")
        block.pc.setFactorSolverType("mumps")

    u, p = fem.Function(V), fem.Function(Q)
    load = PETSc.Vec().createNest([A.createVecLeft(), data], comm=comm)
    unknowns = PETSc.Vec().createNest([u.x.petsc_vec, p.x.petsc_vec], comm=comm)
    with FractionalPC((inner(grad(r), grad(q)) + inner(r, q)) * dx, -0.5) as preconditioner:
        if fractional:
            preconditioner.attach(blocks[1].pc)
        ksp.solve(load, unknowns)
    u.x.scatter_forward()
    iterations = ksp.getIterationNumber()
    ksp.destroy()
    return u, iterations


# %%
# Compare it with the mass matrix, which is the inner product of the wrong space.

sizes, with_mass, with_power = [8, 16, 32, 64, 128], [], []
for n in sizes:
    with_mass.append(solve(n, fractional=False)[1])
    u, iterations = solve(n, fractional=True)
    with_power.append(iterations)
    if comm.rank == 0:
        print(f"{n:4}² cells: {iterations} iterations, or {with_mass[-1]} with the mass matrix")
assert max(with_power) <= 45

# %%
# The data :math:`g = e^{0.6x + 0.8y}` satisfy :math:`-\Delta g + g = 0`, so :math:`u = g`.

owned = u.function_space.dofmap.index_map.size_local
nodes = np.concatenate(comm.allgather(u.function_space.tabulate_dof_coordinates()[:owned]))
values = np.concatenate(comm.allgather(u.x.array[:owned].real))
x, y, _ = nodes.T
assert np.allclose(values, np.exp(0.6 * x + 0.8 * y), rtol=1e-4)

if comm.rank == 0:
    figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.3), layout="constrained")
    figure.colorbar(left.tricontourf(x, y, values, levels=20), ax=left, ticks=plt.MaxNLocator(5))
    left.set(title="u", aspect="equal", xticks=[0, 1], yticks=[0, 1])
    right.semilogx(sizes, with_mass, "s-", color="tab:gray", label="mass matrix")
    right.semilogx(sizes, with_power, "o-", color="tab:blue", label="FractionalPC")
    right.set(xlabel="cells along a side", ylabel="iterations of MINRES", ylim=(0, None))
    right.set_xticks(sizes, labels=sizes)
    right.minorticks_off()
    right.legend()
    figure.savefig("lagrange_multiplier.png", dpi=110)
