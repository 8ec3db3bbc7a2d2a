"""Assembles the load b_i = m(f, φ_i) of each kind of right-hand side; m is the inner product.

A number, ``Constant``, ``Function`` or expression takes the place of the trial function in m. A
linear form is assembled as it stands, and a ``Load`` already holds b.
"""

import numbers
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem, la
from petsc4py import PETSc
from ufl.algorithms import extract_arguments

from dolfinx_fracpow.core.linalg.load import Load, owned_entries
from dolfinx_fracpow.core.linalg.parallel import Array, agreement, everywhere, require_same
from dolfinx_fracpow.errors import ArgumentError

from .checks import domains_of, function_in, same_space
from .compiler import Compiled, Compiler
from .traces import ANOTHER_MESH, Copy, bulk_domains, with_traces

# The right-hand sides whose compiled forms are kept, so that a loop over a few compiles each once.
_REMEMBERED_FORMS = 8
_COMPLEX_DATA = "f is complex but PETSc is real; solve for its two parts in turn."


class _CompiledLoad(NamedTuple):
    """A right-hand side, its form (``None`` if that is 0), and its traces from other meshes."""

    source: Any
    form: Compiled | None
    copies: list[Copy]


class LoadAssembler:
    """Turns f into the vector m(f, φ_i), on all the dofs of V.

    Args:
        V: The space.
        mass: The form of the inner product m.
        compiler: Compiles and assembles with the user's options.
    """

    def __init__(self, V: fem.FunctionSpace, mass: ufl.Form, compiler: Compiler) -> None:
        self._V, self._mass, self._compiler = V, mass, compiler
        self._shape = mass.arguments()[1].ufl_shape
        # Every number goes through this one constant, so none compiles a form of its own.
        self._number = fem.Constant(V.mesh, np.zeros(self._shape, PETSc.ScalarType))
        self._compiled: list[_CompiledLoad] = []

    def __call__(self, f: Any) -> Array:
        """Return the load from the present values in f, owned entries first. Collective."""
        comm, dofmap = self._V.mesh.comm, self._V.dofmap
        with agreement(comm):
            f = self._checked(f)
        require_same(comm, whether_f_is_a_Load=isinstance(f, Load))
        size = (dofmap.index_map.size_local + dofmap.index_map.num_ghosts) * dofmap.index_map_bs
        load = np.zeros(size, PETSc.ScalarType)
        if isinstance(f, Load):
            with agreement(comm):
                entries = self._entries(f.b)
            load[: len(entries)] = entries
            return load
        compiled = self._remembered(f)
        for copy in compiled.copies:
            copy.refresh()
        return load if compiled.form is None else self._compiler.vector(compiled.form)

    def _remembered(self, f: Any) -> _CompiledLoad:
        """Return the compiled form of this very object. If any rank lacks it, all compile it."""
        known = [entry for entry in self._compiled if entry.source is f]
        if everywhere(self._V.mesh.comm, bool(known)):
            return known[0]
        self._compiled = [self._compile(f), *self._compiled[: _REMEMBERED_FORMS - 1]]
        return self._compiled[0]

    def _compile(self, source: Any) -> _CompiledLoad:
        mesh = self._V.mesh
        f, copies = with_traces(source, mesh)
        if not isinstance(f, ufl.Form):
            f = ufl.replace(self._mass, {self._mass.arguments()[1]: f})
        # UFL drops the test function from a form that is identically zero.
        require_same(mesh.comm, whether_f_is_a_literal_zero=not f.arguments())
        return _CompiledLoad(source, self._compiler(f, "f") if f.arguments() else None, copies)

    def _entries(self, b: Any) -> Array:
        """Return the owned entries of the vector in a ``Load``."""
        dofmap = self._V.dofmap
        owned = dofmap.index_map.size_local * dofmap.index_map_bs
        remedy = "Load takes a Vec, la.Vector or Function in the layout of the form's space."
        if isinstance(b, fem.Function):
            b = function_in(self._V, b, "The Function in a Load").x
        if not isinstance(b, la.Vector):
            return owned_entries(b, owned, remedy)
        if b.index_map.size_local * b.block_size != owned:
            raise ArgumentError(f"The vector in a Load has the wrong size. {remedy}")
        if not np.can_cast(b.array.dtype, PETSc.ScalarType):
            raise ArgumentError(_COMPLEX_DATA)
        return np.asarray(b.array[:owned])

    def _checked(self, f: Any) -> Any:
        """Return f as a ``Load``, a linear form or a UFL expression, or say what is wrong."""
        if isinstance(f, Load):
            return f
        if isinstance(f, PETSc.Vec | la.Vector):
            raise ArgumentError(
                f"f is a {type(f).__name__}; pass Load(b) if it is an assembled load, or a "
                "Function if it holds coefficients."
            )
        if isinstance(f, ufl.Form):
            spaces = [argument.ufl_function_space() for argument in f.arguments()]
            if len(spaces) != 1 or not same_space(spaces[0], self._V):
                raise ArgumentError(
                    "f is a form, but not a linear form on the space of the operator; write it "
                    "as inner(g, phi) * dx with the same test function."
                )
            return f
        if isinstance(f, np.ndarray) and f.ndim == 0:
            f = f.item()
        if isinstance(f, numbers.Complex):
            return self._as_constant(f)
        if not isinstance(f, ufl.core.expr.Expr) or extract_arguments(f):
            raise ArgumentError(
                f"f is a {type(f).__name__}; pass a number, Constant, Function, UFL expression, "
                "UFL linear form, or a Load. Write a formula in ufl.SpatialCoordinate."
            )
        self._check_shape(f.ufl_shape)
        known = [self._V.mesh.ufl_domain(), *bulk_domains(f, self._V.mesh)]
        if not self._compiler.entity_maps and any(domain not in known for domain in domains_of(f)):
            raise ArgumentError(f"{ANOTHER_MESH}, or pass entity_maps.")
        return f

    def _as_constant(self, number: Any) -> fem.Constant:
        """Return the shared constant with this value. Only 0 may stand for a vector or tensor."""
        if number != 0:
            self._check_shape(())
        if number.imag != 0 and not np.iscomplexobj(self._number.value):
            raise ArgumentError(_COMPLEX_DATA)
        self._number.value[...] = number if number.imag else number.real
        return self._number

    def _check_shape(self, shape: tuple[int, ...]) -> None:
        if shape != self._shape:
            raise ArgumentError(
                f"f has the shape {shape}, but the space has {self._shape}; pass a Constant or "
                "ufl.as_vector of that shape."
            )
