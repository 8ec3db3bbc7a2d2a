"""A random form that is linear in three piecewise constant coefficients, and its dense matrices.

The derivative of a matrix with respect to one cell's value is then that cell's own matrix, so the
reference needs no derivative from UFL.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_matrix

from dolfinx_fracpow import FractionalSolver, Periodic
from dolfinx_fracpow.core.linalg.parallel import Array

from ..eigenpairs import LONG
from ..forms import DIMENSIONS, diffusion_form, move_nodes, null_space, unit_mesh
from ..trial import pick
from .reference import Reference

# The cell, the kind of space and its degree.
ELEMENTS = [
    *[("interval", "scalar", degree) for degree in (1, 2)],
    *[("triangle", "scalar", degree) for degree in (1, 1, 2)],
    ("quadrilateral", "scalar", 1),
    ("tetrahedron", "scalar", 1),
    ("triangle", "vector", 1),
    ("triangle", "DG", 1),
]
# Beyond this the solver may rightly refuse: the least eigenvalue has too few digits left.
_MOST_ROUND_OFF = 1e-4


def gathered(u: fem.Function) -> Array:
    """Return all entries of a function, on every rank."""
    dofmap = u.function_space.dofmap
    owned = dofmap.index_map.size_local * dofmap.index_map_bs
    return np.concatenate(u.function_space.mesh.comm.allgather(u.x.array[:owned].real))


def filled(u: fem.Function, entries: Array) -> Any:
    """Give a function all its entries, and return it."""
    dofmap = u.function_space.dofmap
    start, end = (dofmap.index_map_bs * index for index in dofmap.index_map.local_range)
    u.x.array[: end - start] = entries[start:end]
    u.x.scatter_forward()
    return u


class Model:
    """∫ a ∇w·∇φ + q w φ with the inner product ∫ ρ w φ, or a plain or lumped one.

    Args:
        rng: Draws the mesh, the coefficients, the conditions and the units.
        comm: The communicator.
        element: One of ``ELEMENTS``; by default it is drawn.
        Function: The class of the coefficients.
        is_mild: Whether to leave out the larger meshes and contrasts, and the lumped mass.
    """

    def __init__(
        self,
        rng: np.random.Generator,
        comm: MPI.Comm,
        element: tuple[str, str, int] | None,
        Function: Callable[[fem.FunctionSpace], Any] = fem.Function,
        is_mild: bool = False,
    ) -> None:
        cell, kind, degree = element or pick(rng, *ELEMENTS)
        self._kind: str = kind
        dimension, self.comm = DIMENSIONS[cell], comm
        nodes = rng.integers(6, 16 if is_mild else 60) / {"scalar": 1, "vector": 2, "DG": 4}[kind]
        n = max(round((nodes ** (1 / dimension) - 1) / degree), 2 if dimension > 1 else 4)
        domain = unit_mesh(comm, cell, n)
        family = ("DG" if kind == "DG" else "Lagrange", degree)
        self.V = V = fem.functionspace(domain, (*family, (2,)) if kind == "vector" else family)
        self._cells = fem.functionspace(domain, ("DG", 0))
        self.a, self.q, self.rho = (Function(self._cells) for _ in range(3))
        unit_points = self._points()
        boundary = self._draw_conditions(rng, unit_points)
        shape = move_nodes(rng, domain, n, may_distort="periodic" not in boundary)
        length = comm.allreduce(domain.geometry.x.max(initial=0), MPI.MAX)
        if "periodic" in boundary:
            self._keywords["constraints"] = Periodic([length * np.eye(dimension)[-1]])

        count = len(gathered(self.a))
        contrast = 10.0 ** pick(rng, 0, 1, 2, *([] if is_mild else [4, 8]))
        unit, mass_unit = (pick(rng, 1, 1, 10 ** rng.uniform(-20, 20)) for _ in range(2))
        reaction = pick(rng, 0, 10 ** rng.uniform(-1 if is_mild else -5, 3))
        filled(self.a, unit * contrast ** rng.uniform(-0.5, 0.5, count))
        filled(self.q, unit * reaction / length**2 * rng.uniform(0.5, 2, count))
        filled(self.rho, mass_unit * pick(rng, 1, contrast) ** rng.uniform(-0.5, 0.5, count))
        self.form = diffusion_form(V, kind, self.a, self.q)
        self.plain = ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx
        may_lump = degree == 1 and not is_mild
        self.product = pick(rng, "plain", "weighted", "lumped" if may_lump else "plain")
        weighted = self.rho * ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx
        self._keywords["mass"] = {"weighted": weighted, "lumped": "lumped"}.get(self.product)

        self.K, self.L2 = self._dense(fem.form(self.form)), self._dense(fem.form(self.plain))
        self.M = self._dense(fem.form(weighted)) if self.product == "weighted" else self.L2
        if self.product == "lumped":
            self.M = np.diag(self.M.sum(axis=1))
        self._null = self._null_space(reaction, boundary)
        self._keywords["nullspace"] = [self.function(self._basis @ z) for z in self._null] or None
        self.has_null_space, self.reference = bool(len(self._null)), self.new_reference(self.K)
        if not (self.reference.round_off < _MOST_ROUND_OFF and self.reference.lam[0] > 0):
            raise np.linalg.LinAlgError("The problem is singular in double precision.")
        self.description = (
            f"{kind} degree {degree} on {cell}, {shape}, length {length:.0e}, contrast "
            f"{contrast:.0e}, units {unit:.0e} and {mass_unit:.0e}, reaction {reaction:.0e}, "
            f"{boundary}, {self.product} mass, n={len(self.K)}, nullity={len(self._null)}, "
            f"κ={self.reference.lam[-1] / self.reference.lam[0]:.0e}"
        )

    def _points(self) -> Array:
        owned = self.V.dofmap.index_map.size_local
        return np.vstack(self.comm.allgather(self.V.tabulate_dof_coordinates()[:owned]))

    def _draw_conditions(self, rng: np.random.Generator, points: Array) -> str:
        """Set the conditions, and the basis of the functions that meet them with zero data."""
        V, last = self.V, self.V.mesh.topology.dim - 1
        choices = ["Neumann", "mixed", "Dirichlet", "periodic", *["mixed periodic"] * bool(last)]
        boundary = "Neumann" if self._kind == "DG" else pick(rng, *choices)
        edge = 2.0 if boundary == "Dirichlet" else 1e-9 if "mixed" in boundary else -1.0
        facets = mesh.locate_entities_boundary(V.mesh, last, lambda x: x[0] < edge)
        self._values = fem.Function(V)
        bc = fem.dirichletbc(self._values, fem.locate_dofs_topological(V, last, facets))
        self._values.x.array[bc.dof_indices()[0]] = 1
        is_fixed = gathered(self._values) == 1
        data = pick(rng, 0, 1) * is_fixed * rng.standard_normal(len(is_fixed))
        basis, is_unknown = np.eye(len(data)), ~is_fixed
        if "periodic" in boundary:
            size = V.dofmap.index_map_bs
            gaps = np.linalg.norm(points[:, None] - points - np.eye(3)[last], axis=2)
            images, masters = np.nonzero(np.kron(gaps < 1e-9, np.eye(size)))
            basis[images, masters], data[images], is_unknown[images] = 1, data[masters], False
        self._basis, self._is_unknown, self.data = basis[:, is_unknown], is_unknown, data
        self._keywords: dict[str, Any] = {"bcs": [bc]}
        if not is_unknown.any():
            raise np.linalg.LinAlgError("There is no unknown.")
        return boundary + " with data" * bool(data.any())

    def _null_space(self, reaction: float, boundary: str) -> Array:
        if reaction or boundary not in ("Neumann", "periodic"):
            return np.empty((0, self._is_unknown.sum()))
        null = null_space(self.K, self._kind, self._points(), np.ones(len(self.K), bool))
        # A rotation is not periodic.
        null = null[: 2 if boundary == "periodic" else None, self._is_unknown]
        if len(null) >= self._is_unknown.sum():
            raise np.linalg.LinAlgError("No eigenvalue is positive.")
        return null

    def _sparse(self, form: fem.Form) -> scipy.sparse.csr_array:
        mat = assemble_matrix(form)
        mat.assemble()
        starts, columns, entries = mat.getValuesCSR()
        shape = len(starts) - 1, mat.getSize()[1]
        mat.destroy()
        return scipy.sparse.csr_array((entries.real, columns, starts), shape)

    def _dense(self, form: fem.Form) -> Array:
        return np.vstack(self.comm.allgather(self._sparse(form).toarray()))

    @cached_property
    def _cell_matrices(self) -> dict[str, scipy.sparse.csr_array]:
        """For a and for q, a row for each cell, with the flattened derivative of K."""
        a, q = fem.Function(self._cells), fem.Function(self._cells)
        form, rows = fem.form(diffusion_form(self.V, self._kind, a, q)), {}
        for name, coefficient in [("a", a), ("q", q)]:
            matrices = []
            for unit in np.eye(len(gathered(a))):
                filled(coefficient, unit)
                matrix = self._dense(form).astype(LONG)
                if name == "a" and self._kind != "vector":
                    # Rounding must not give the constants any energy.
                    matrix -= np.diag(matrix.sum(axis=1))
                matrices.append(matrix.ravel())
            coefficient.x.array[:] = 0
            rows[name] = scipy.sparse.csr_array(np.array(matrices))
        return rows

    def by_cell(self, name: str, weights: Array) -> Array:
        """Return Σ weights_ij ∂K_ij/∂c for each cell's value c of a or q. For ρ in M, pass q."""
        return np.asarray(self._cell_matrices[name] @ weights.ravel())

    def stiffness(self, a: Array) -> Array:
        """Return K for other values of a."""
        matrices = self._cell_matrices
        entries = a @ matrices["a"] + gathered(self.q) @ matrices["q"]
        return np.asarray(entries.reshape(self.K.shape), float)

    def new_reference(self, K: Array, stir: float = 0.0) -> Reference:
        """Return the reference for a stiffness matrix."""
        return Reference(K, self.M, self._basis, self._null, self.data, stir)

    def function(self, entries: Array) -> fem.Function:
        """Return a new function in the space."""
        return filled(fem.Function(self.V), entries)

    def scale_data(self, factor: float) -> None:
        """Set the Dirichlet values to a multiple of ``data``."""
        filled(self._values, factor * self.data)

    def solver(self, alpha: float, **keywords: Any) -> FractionalSolver:
        """Return a new solver."""
        return FractionalSolver(self.form, alpha, **self._keywords, **keywords)
