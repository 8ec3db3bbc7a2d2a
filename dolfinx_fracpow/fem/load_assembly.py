"""Assembles the load of each kind of right-hand side."""

import numbers
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la
from petsc4py import PETSc
from ufl.algorithms import extract_arguments
from ufl.domain import extract_domains

from ..errors import ArgumentError
from ..linalg.load import Load, owned_entries
from ..linalg.parallel import Array, agreement, everywhere, require_same
from .checks import function_in, same_space
from .compiler import Compiler

_REMEMBERED_FORMS = 8
_COMPLEX_DATA = "f is complex but PETSc is real; solve for its two parts in turn."


class LoadAssembler:
    """Turns f into the vector m(f, φ_i), where m is the inner product."""

    def __init__(self, V: fem.FunctionSpace, mass: ufl.Form, compiler: Compiler) -> None:
        self._V, self._mass, self._compiler = V, mass, compiler
        self._shape = mass.arguments()[1].ufl_shape
        # Every number goes through this one constant, so none compiles a form of its own.
        self._number = fem.Constant(V.mesh, np.zeros(self._shape, PETSc.ScalarType))
        self._compiled: list[tuple[Any, fem.Form]] = []
        self._vector = la.vector(V.dofmap.index_map, V.dofmap.index_map_bs, PETSc.ScalarType)

    def __call__(self, f: Any) -> Array:
        """Return the load, owned entries first, in an array that the next call overwrites."""
        comm = self._V.mesh.comm
        with agreement(comm):
            f = self._checked(f)
        require_same(comm, whether_f_is_a_Load=isinstance(f, Load))
        if isinstance(f, Load):
            with agreement(comm):
                entries = self._entries(f.b)
            self._vector.array[:] = 0
            self._vector.array[: len(entries)] = entries
            return np.asarray(self._vector.array)
        form = next((form for known, form in self._compiled if known is f), None)
        if not everywhere(comm, form is not None):
            form = self._compile(f)
            self._compiled = [(f, form), *self._compiled[: _REMEMBERED_FORMS - 1]]
        self._vector.array[:] = 0
        if form is not None:
            fem.assemble_vector(self._vector.array, form)
            self._vector.scatter_reverse(la.InsertMode.add)
        return np.asarray(self._vector.array)

    def _compile(self, f: Any) -> fem.Form | None:
        if not isinstance(f, ufl.Form):
            f = ufl.replace(self._mass, {self._mass.arguments()[1]: f})
        # UFL drops the test function from a form that is identically zero.
        return self._compiler(f, "f") if f.arguments() else None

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
        home = self._V.mesh.ufl_domain()
        constants = ufl.algorithms.analysis.extract_constants(f)
        if not self._compiler.entity_maps and any(
            domain != home for domain in [*extract_domains(f), *(c.ufl_domain() for c in constants)]
        ):
            raise ArgumentError(
                "f lives on another mesh than the form; interpolate it onto the form's mesh, or "
                "pass entity_maps."
            )
        return f

    def _as_constant(self, number: Any) -> fem.Constant:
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
