"""A problem given by UFL forms."""

from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from dolfinx_fracpow.core.linalg.discretisation import nullspace_items, nullspace_size
from dolfinx_fracpow.core.linalg.matrix import Matrix, diagonal_matrix, set_near_null_space
from dolfinx_fracpow.core.linalg.parallel import Array, agreement, everywhere, require_same
from dolfinx_fracpow.core.linalg.pencil import Pencil
from dolfinx_fracpow.errors import ArgumentError, OperatorError

from . import checks
from .compiler import Compiled, Compiler
from .constraints.multipoint import multipoint_ties
from .constraints.periodic import Periodic, periodic_ties
from .constraints.unknowns import Ties, Unknowns
from .load_assembly import LoadAssembler
from .matrix_assembly import MatrixAssembler, suits_csr
from .parameters import Snapshot, functions_behind
from .rigid_body import rigid_body_modes


def _is_p1(V: fem.FunctionSpace) -> bool:
    element = V.ufl_element()
    if element.is_mixed or not V.mesh.ufl_domain().is_piecewise_linear_simplex_domain():
        return False
    return (element.family_name, element.degree, element.discontinuous) == ("P", 1, False)


def _fill_the_same_pattern(V: fem.FunctionSpace, *forms: ufl.Form) -> bool:
    """Return whether each form couples the dofs of every cell, and no others."""
    return all(
        {integral.integral_type() for integral in form.integrals()} <= {"cell", "exterior_facet"}
        and any(i.subdomain_id() == "everywhere" for i in form.integrals_by_type("cell"))
        and form.ufl_domains() == (V.mesh.ufl_domain(),)
        for form in forms
    )


def _ties(constraints: Any, V: fem.FunctionSpace, is_dirichlet: Array) -> Ties | None:
    if constraints is None:
        return None
    read = periodic_ties if isinstance(constraints, Periodic) else multipoint_ties
    return read(constraints, V, is_dirichlet)


class FormDiscretisation:
    """Assembles forms on the free dofs, where no constrained row plants a false eigenvalue."""

    def __init__(
        self,
        a: Any,
        bcs: Any,
        mass: Any,
        nullspace: Any,
        compiler: Compiler,
        constraints: Any = None,
    ) -> None:
        self.V = V = checks.space_of(a, "a")
        self.comm = V.mesh.comm
        self.nullspace = nullspace
        self.is_lumped = isinstance(mass, str) and mass == "lumped"
        # Each cell's P1 mass matrix is at least half its diagonal, and so is their sum.
        is_plain = mass is None and constraints is None and not compiler.form_compiler_options
        self._mass_bound = 0.5 if is_plain and _is_p1(V) else None
        with agreement(self.comm):
            self.bcs = checks.conditions(bcs, V)
            if mass is None or self.is_lumped:
                mass = ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx(V.mesh)
            elif isinstance(mass, str):
                raise ArgumentError(f"mass is {mass!r}; pass 'lumped' or a UFL bilinear form.")
            elif not checks.same_space(checks.space_of(mass, "mass"), V):
                raise ArgumentError("mass is on another function space than a; use one for both.")
        require_same(
            self.comm,
            constraints=type(constraints).__name__,
            the_kind_of_mass=(is_plain, self.is_lumped),
            the_size_of_nullspace=nullspace_size(nullspace),
        )
        self.a, self.mass, self.compiler, self.constraints = a, mass, compiler, constraints
        self._a, self._mass = compiler(a, "a"), compiler(mass, "mass")
        self._loads = LoadAssembler(V, mass, compiler)

        index_map, block_size = V.dofmap.index_map, V.dofmap.index_map_bs
        self.owned = index_map.size_local * block_size
        self._ghosts = index_map.num_ghosts * block_size
        is_dirichlet = checks.dirichlet_mask(V, self.bcs)
        self._unknowns = Unknowns(self.comm, is_dirichlet, _ties(constraints, V, is_dirichlet))
        self.free = self._unknowns.free
        # The blocks of K and M with free rows and fixed columns.
        self._couplings: list[Matrix] = []
        self._matrices, self._is_reassembled = MatrixAssembler(), False
        self._snapshot: Snapshot | None = None

    @cached_property
    def dirichlet_functions(self) -> list[fem.Function]:
        """The functions that hold the values of the conditions. Collective at its first use."""
        return functions_behind(self.comm, self.bcs)

    def changed_coefficients(self) -> list[str]:
        """Name what differs, on any rank, from its values at the last ``assemble``. Collective."""
        return [] if self._snapshot is None else self._snapshot.changed()

    def assemble(self, kind: type[Pencil]) -> Pencil:
        """Return a new pencil, from the present values of the coefficients."""
        self._snapshot = Snapshot(self.V.mesh, {"a": self.a, "mass": self.mass})
        null = self._null_vectors()
        self.destroy()
        K = self._free_block(self._a, "a", is_lumped=False)
        shares_pattern = _fill_the_same_pattern(self.V, self.a, self.mass)
        M = self._free_block(self._mass, "a" if shares_pattern else "mass", self.is_lumped)
        # The storage is worth its memory only once a first update() suggests more.
        if not self._is_reassembled:
            self._matrices.release()
        self._is_reassembled = True
        self._prepare_for_multigrid(K)
        # The curl and the divergence vanish on rough vectors, which no coarse level of AMG holds.
        suits_coarsening = self.V.ufl_element().sobolev_space not in (ufl.HCurl, ufl.HDiv)
        return kind(K, M, null, self.V.mesh.topology.dim, self._mass_bound, suits_coarsening)

    def _prepare_for_multigrid(self, K: PETSc.Mat) -> None:
        if (size := self.V.dofmap.index_map_bs) == 1:
            return
        free_per_node = np.bincount(self.free // size)
        if everywhere(self.comm, free_per_node % size == 0):
            K.setBlockSize(size)
        if (modes := rigid_body_modes(self.V)) is not None:
            set_near_null_space(K, modes[:, self.free])

    def _lumped(self, mass: PETSc.Mat) -> PETSc.Mat:
        consistent = Matrix(mass)
        row_sums, diagonal = (consistent @ np.ones(self.owned)).real, consistent.diagonal()
        consistent.destroy()
        if not everywhere(self.comm, row_sums > 1e-8 * diagonal):
            raise OperatorError(
                "The lumped mass matrix of this element is singular or indefinite; leave mass "
                "out, or use degree 1 or quadrilaterals or hexahedra."
            )
        return diagonal_matrix(row_sums, self.comm)

    def _free_block(self, form: Compiled, pattern: str, is_lumped: bool) -> PETSc.Mat:
        """Return the free rows and columns of a matrix, and keep its fixed columns."""
        is_free = np.ones(self.owned, bool)
        # Ties and lumping need the matrix with no condition, and then both forms take that way.
        if suits_csr(form) and self.constraints is None and not self.is_lumped:
            is_free[self._unknowns.fixed] = False
            block, coupling = self._matrices(form, pattern, is_free)
        else:
            if suits_csr(form):
                whole, no_columns = self._matrices(form, pattern, is_free)
                no_columns.destroy()
            else:
                whole = self.compiler.matrix(form)
            whole = self._lumped(whole) if is_lumped else whole
            block, coupling = self._unknowns.blocks(whole, self.free, self._unknowns.fixed)
            whole.destroy()
        self._couplings.append(Matrix(coupling))
        return block

    def restrict(self, load: Array) -> Array:
        """Return the load on the free unknowns, from an assembled one with owned entries first."""
        return self._unknowns.restrict(load)

    def restrict_matrix(self, whole: PETSc.Mat) -> PETSc.Mat:
        """Return the matrix on the free unknowns, from one that was assembled with no condition."""
        return self._unknowns.blocks(whole, self.free)[0]

    def coefficients(self, u: fem.Function) -> Array:
        """Return a function's values at the free unknowns."""
        return np.asarray(u.x.array[self.free])

    def _null_vectors(self) -> Array | None:
        if self.nullspace is None:
            return None
        with agreement(self.comm):
            items = nullspace_items(self.nullspace)
            functions = [
                checks.function_in(self.V, z, "An entry of nullspace") for z in items or []
            ]
        if items is None:
            functions = self._constants()
        block = np.array([self.coefficients(z) for z in functions], PETSc.ScalarType)
        return block.reshape(len(functions), len(self.free))

    def _constants(self) -> list[fem.Function]:
        """Return one constant function for each component."""
        if self.V.ufl_element().is_mixed:
            raise ArgumentError("nullspace='constant' is unclear in a mixed space; pass Functions.")
        size, shape = self.V.dofmap.index_map_bs, ufl.TestFunction(self.V).ufl_shape
        # A symmetric tensor has fewer components than entries, and a block holds just those.
        is_blocked = size > 1 and self.V.element.interpolation_ident
        units = np.eye(size if is_blocked else int(np.prod(shape)))
        constants = [fem.Function(self.V, dtype=PETSc.ScalarType) for _ in units]
        for constant, unit in zip(constants, units, strict=True):
            if is_blocked:
                constant.x.array.reshape(-1, size)[:] = unit
            else:
                constant.interpolate(lambda x, unit=unit: np.outer(unit, np.ones(x.shape[1])))
        return constants

    def _boundary_values(self) -> Array:
        values = np.zeros(self.owned + self._ghosts, PETSc.ScalarType)
        for bc in self.bcs:
            bc.set(values)
        return values[self._unknowns.fixed]

    def load(self, pencil: Pencil, f: Any, minus_boundary_data: bool = False) -> Array:
        """Return the load of f, or of f less the function that has only the Dirichlet values."""
        count = len(self._unknowns.fixed)
        fixed = -self._boundary_values() if minus_boundary_data else np.zeros(count)
        is_in_space = isinstance(f, fem.Function) and checks.same_space(f.function_space, self.V)
        if everywhere(self.comm, is_in_space and np.can_cast(f.dtype, PETSc.ScalarType)):
            free, rest = self._unknowns.split(f.x.array)
            load, fixed = pencil.M @ free, fixed + rest
        else:
            load = self.restrict(self._loads(f))
        return np.asarray(load + self._couplings[1] @ fixed)

    def boundary_load(self) -> Array | None:
        """Return −K times the Dirichlet values, or ``None`` if they are all zero."""
        values = self._boundary_values()
        if everywhere(self.comm, values == 0):
            return None
        if not everywhere(self.comm, np.isfinite(values)):
            raise ArgumentError("The values in bcs hold NaN or inf; pass finite data.")
        return -(self._couplings[0] @ values)

    def check_output(self, u: Any) -> None:
        """Raise unless ``u`` is a function in the space, of PETSc's scalar type."""
        if checks.function_in(self.V, u, "The output").dtype != PETSc.ScalarType:
            raise ArgumentError(f"The output has the dtype {u.dtype}; use that of PETSc.")

    def output(self, coefficients: Array, u: Any, with_boundary_data: bool) -> fem.Function:
        """Return a function with the coefficients, and its tied dofs and ghosts current."""
        fixed = self._boundary_values() if with_boundary_data else 0
        u = fem.Function(self.V, dtype=PETSc.ScalarType) if u is None else u
        self._unknowns.join(coefficients, fixed, u.x.array)
        u.x.scatter_forward()
        return u

    def destroy(self) -> None:
        """Free the PETSc objects."""
        self._unknowns.destroy()
        while self._couplings:
            self._couplings.pop().destroy()
