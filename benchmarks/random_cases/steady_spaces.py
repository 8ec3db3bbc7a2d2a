"""Spaces with conditions, periodic sides and null spaces, and their dense matrices."""

from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import scipy.sparse
import ufl
from dolfinx import default_scalar_type, fem, la, mesh
from dolfinx.fem.petsc import assemble_matrix

from dolfinx_fracpow import Periodic
from dolfinx_fracpow.core.linalg.parallel import Array

from .trial import pick

# The dimension, the degree of each component, and the least and most cells along a side.
SPACES = [
    (1, (1,), 4, 60),
    (1, (2,), 4, 25),
    (1, (1, 2), 4, 16),
    (2, (1,), 3, 8),
    (2, (1,), 3, 8),
    (2, (1, 1), 3, 5),
    (2, (1, 1), 3, 5),
    (3, (1,), 2, 3),
]
Space = tuple[int, tuple[int, ...], int, int]


def _function_space(comm: MPI.Comm, dim: int, degrees: tuple[int, ...], n: int) -> Any:
    create = [mesh.create_unit_interval, mesh.create_unit_square, mesh.create_unit_cube][dim - 1]
    domain = create(comm, *[n] * dim)
    if len(set(degrees)) > 1:
        parts = [basix.ufl.element("Lagrange", domain.basix_cell(), p) for p in degrees]
        return fem.functionspace(domain, basix.ufl.mixed_element(parts))
    return fem.functionspace(domain, ("Lagrange", degrees[0], *[(2,)] * (len(degrees) - 1)))


class DenseSpace:
    """A random operator A on a small space, with the map from its free unknowns to all dofs.

    Attributes:
        points: The position of each dof in the unit box, before the mesh is graded and scaled.
        labels: The component of each dof.
        T: The matrix that maps the free unknowns to all dofs.
        free: The dofs that are the free unknowns.
        keywords: Those of the ``FractionalSolver``.
    """

    def __init__(self, rng: np.random.Generator, comm: MPI.Comm, space: Space) -> None:
        dim, degrees, least, most = space
        self.comm, self.count = comm, len(degrees)
        self.V = V = _function_space(comm, dim, degrees, int(rng.integers(least, most + 1)))
        size, domain = V.dofmap.index_map_bs, V.mesh
        self._owned = slice(*(size * end for end in V.dofmap.index_map.local_range))
        self.labels = self.values(self._interpolated(lambda x, k: k + 0 * x[0])).round()
        self.points = np.column_stack(
            [self.values(self._interpolated(lambda x, k, i=i: x[i])) for i in range(dim)]
        ).round(12)
        self.cells = fem.functionspace(domain, ("DG", 0))
        diffusion, self.patch = fem.Function(self.cells), fem.Function(self.cells)
        contrast = 10.0 ** pick(rng, 0, 0, -3, 3)
        diffusion.interpolate(lambda x: np.where(x[dim - 1] < 0.45, contrast, 1))
        self.patch.interpolate(lambda x: 1.0 * (np.abs(x[0] - 0.4) < 0.25))
        grading, self.length = pick(rng, 1, 1, 2), pick(rng, 1, 1, 10 ** rng.uniform(-6, 6))
        domain.geometry.x[:] = self.length * domain.geometry.x**grading

        is_periodic = dim < 3 and rng.random() < 0.35
        is_elastic = degrees == (1, 1) and rng.random() < 0.4
        walls = "none" if is_periodic and dim == 1 else pick(rng, "none", "one", "two")
        height = self.points[:, -1]
        self.fixed = (height == 0) & (walls != "none") | (height == 1) & (walls == "two")
        if self.count > 1 and not is_elastic and rng.random() < 0.3:
            self.fixed &= self.labels == 0
        self._tie(is_periodic)
        self._set_forms(
            diffusion, is_elastic, degrees == (1, 1), rng.random() < 0.2 and degrees == (1,)
        )
        self.null = self._null_space(is_elastic and not is_periodic)
        labels = self.labels[self.free]
        self.masks = np.array([labels == k for k in range(self.count)])
        self.groups = self.masks.any(axis=0)[None] if is_elastic else self.masks

        self.data = fem.Function(V)
        dofs = np.flatnonzero(self.function(1.0 * self.fixed).x.array).astype(np.int32)
        self.keywords |= {
            "bcs": [fem.dirichletbc(self.data, [dofs, dofs], V)] if self.fixed.any() else [],
            "nullspace": [self.function(self.T @ z) for z in self.null] or None,
            "constraints": Periodic([(self.length, 0)[:dim]]) if is_periodic else None,
        }
        self.description = (
            f"degrees {degrees} in {dim}D, {len(labels)} unknowns, walls {walls}, nullity "
            f"{len(self.null)}, contrast {contrast:g}, grading {grading}, length {self.length:.0e}"
            + ", periodic" * is_periodic
            + ", elastic" * is_elastic
        )

    def _interpolated(self, formula: Any) -> fem.Function:
        u = fem.Function(self.V)
        for k in range(self.count):
            (u.sub(k) if self.count > 1 else u).interpolate(lambda x, k=k: formula(x, k))
        return u

    def _tie(self, is_periodic: bool) -> None:
        """Make each dof at x = 1 a copy of that at x = 0, if the sides are periodic."""
        keys = np.column_stack([self.labels, self.points])
        keys[:, 1] = np.where(is_periodic & (keys[:, 1] == 1), 0, keys[:, 1])
        is_copy = keys[:, 1] != self.points[:, 0]
        self.free = np.flatnonzero(~self.fixed & ~is_copy)
        self.T = 1.0 * (keys[:, None] == keys[self.free]).all(axis=2)

    def _set_forms(self, diffusion: Any, is_elastic: bool, is_vector: bool, lumps: bool) -> None:
        w, phi = ufl.TrialFunction(self.V), ufl.TestFunction(self.V)
        density = ufl.inner(ufl.grad(w), ufl.grad(phi))
        if is_vector:
            density += self.constant(is_elastic) * ufl.inner(ufl.grad(w).T, ufl.grad(phi))
        self.a = diffusion * density * ufl.dx
        self.whole_K, self.whole_M = self.matrix(self.a), self.matrix(ufl.inner(w, phi) * ufl.dx)
        mass = np.diag(self.whole_M.sum(axis=1)) if lumps else self.whole_M
        self.K, self.M = self.T.T @ self.whole_K @ self.T, self.T.T @ mass @ self.T
        self.keywords: dict[str, Any] = {"mass": "lumped" if lumps else None}

    def _null_space(self, turns: bool) -> Array:
        null = [1.0 * (self.labels == k) for k in range(self.count)]
        if turns:
            x, y = (self.values(self._interpolated(lambda x, k, i=i: x[i])) for i in range(2))
            null.append(np.where(self.labels == 0, -y, x))
        kept = [z[self.free] for z in null if not z[self.fixed].any()]
        return np.reshape(kept, (len(kept), len(self.free)))

    def constant(self, value: Any) -> fem.Constant:
        """Return a ``Constant`` on the mesh."""
        return fem.Constant(self.V.mesh, np.array(value, default_scalar_type))

    def values(self, u: Any) -> Array:
        """Return the entries of a function or a vector at all dofs, on every rank."""
        array = u.x.array if isinstance(u, fem.Function) else u.array
        return np.concatenate(
            self.comm.allgather(array[: self._owned.stop - self._owned.start].real)
        )

    def function(self, values: Array, u: fem.Function | None = None) -> fem.Function:
        """Return a function with these values at all dofs."""
        u = fem.Function(self.V) if u is None else u
        u.x.array[: self._owned.stop - self._owned.start] = values[self._owned]
        u.x.scatter_forward()
        return u

    def vector(self, form: Any) -> Array:
        """Assemble a linear form on all dofs."""
        load = fem.assemble_vector(fem.form(form))
        load.scatter_reverse(la.InsertMode.add)
        return self.values(load)

    def matrix(self, form: Any) -> Array:
        """Assemble a bilinear form on all dofs."""
        mat = assemble_matrix(fem.form(form))
        mat.assemble()
        starts, columns, entries = mat.getValuesCSR()
        rows = scipy.sparse.csr_array(
            (entries, columns, starts), (len(starts) - 1, len(self.labels))
        )
        mat.destroy()
        return np.vstack(self.comm.allgather(rows.toarray().real))
