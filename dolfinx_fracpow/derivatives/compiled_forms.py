"""The derivatives of a solver's forms and right-hand sides, kept so that each is compiled once."""

import numbers
from functools import partial
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from dolfinx_fracpow.core.linalg.load import Load
from dolfinx_fracpow.core.linalg.parallel import everywhere
from dolfinx_fracpow.fem.checks import same_space
from dolfinx_fracpow.fem.form_discretisation import FormDiscretisation

from .form_derivatives import DiagonalDerivatives, FormDerivatives, zero_like

# Each compiled form keeps its coefficients alive, so only the latest right-hand sides are kept.
_REMEMBERED_LOADS = 8

AnyDerivatives = FormDerivatives | DiagonalDerivatives


class CompiledForms:
    """The derivatives of yᵀKx, yᵀMx and yᵀb, all of which read the same two functions.

    Attributes:
        left: The function y.
        right: The function x.
        stiffness: The derivatives of yᵀKx.
        mass: The derivatives of yᵀMx.
    """

    def __init__(self, discretisation: FormDiscretisation) -> None:
        self._discretisation, V = discretisation, discretisation.V
        self.left, self.right = (fem.Function(V, dtype=PETSc.ScalarType) for _ in "yx")
        self.stiffness = self._of_form(discretisation.a)
        self.mass = self._of_form(discretisation.mass)
        # Every number goes through this one constant, so none compiles a form of its own.
        self._number = fem.Constant(V.mesh, np.zeros(self.left.ufl_shape, PETSc.ScalarType))
        self._loads: list[tuple[Any, AnyDerivatives | None]] = []

    def _of_form(self, form: ufl.Form) -> FormDerivatives:
        return FormDerivatives(form, self.left, self.right, self._discretisation.compiler)

    def load(self, f: Any) -> AnyDerivatives | None:
        """Return the derivatives of yᵀb for the load b of f; ``None`` if b is a bare vector."""
        if isinstance(f, numbers.Number | np.ndarray):
            self._number.value[...] = np.asarray(f).real
            f = self._number
        known = [derivatives for source, derivatives in self._loads if source is f]
        if everywhere(self._discretisation.comm, bool(known)):
            return known[0]
        self._loads = [(f, self._of_load(f)), *self._loads[: _REMEMBERED_LOADS - 1]]
        return self._loads[0][1]

    def _of_load(self, f: Any) -> AnyDerivatives | None:
        if isinstance(f, Load):
            is_function = isinstance(f.b, fem.Function)
            return DiagonalDerivatives(f.b, self.left, lambda: 1.0) if is_function else None
        if isinstance(f, ufl.Form):
            return self._of_form(f)
        discretisation = self._discretisation
        mass, compiler = discretisation.mass, discretisation.compiler
        trial = mass.arguments()[1]
        is_in_space = isinstance(f, fem.Function) and same_space(f.function_space, discretisation.V)
        if discretisation.is_lumped and everywhere(discretisation.comm, is_in_space):
            ones = zero_like(self.left)
            ones.x.array[:] = 1
            row_sums = compiler(ufl.replace(mass, {trial: ones}), "mass")
            return DiagonalDerivatives(f, self.left, partial(compiler.vector, row_sums))
        return self._of_form(ufl.replace(mass, {trial: f}))
