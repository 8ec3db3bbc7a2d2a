"""The derivatives of one form with respect to its functions and constants, compiled once."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from ufl.algorithms import expand_derivatives, extract_arguments
from ufl.algorithms.map_integrands import map_integrands
from ufl.corealg.map_dag import map_expr_dag

from dolfinx_fracpow.core.linalg.parallel import Array
from dolfinx_fracpow.fem.compiler import Compiled, Compiler
from dolfinx_fracpow.fem.parameters import stands_in, values_of

from .quadrature import with_pinned_quadrature


def owned_length(parameter: Any) -> int:
    """Return the number of a function's entries that this rank owns, or of all of a constant's."""
    if isinstance(parameter, fem.Function):
        return int(parameter.x.index_map.size_local * parameter.x.block_size)
    return int(np.size(parameter.value))


def zero_like(parameter: Any) -> Any:
    """Return a zero function in the same space, or a zero constant of the same shape."""
    if isinstance(parameter, fem.Function):
        return fem.Function(parameter.function_space, dtype=PETSc.ScalarType)
    return fem.Constant(parameter.ufl_domain(), np.zeros(parameter.ufl_shape, PETSc.ScalarType))


def _derivative(form: ufl.Form, parameter: Any, direction: Any) -> ufl.Form:
    """Return d/ds form(parameter + s · direction) at s = 0."""
    if isinstance(parameter, fem.Function):
        return expand_derivatives(ufl.derivative(form, parameter, direction))
    # UFL cannot differentiate with respect to a Constant, but can along a line through it.
    step = ufl.variable(fem.Constant(parameter.ufl_domain(), PETSc.ScalarType(0)))
    moved = ufl.replace(form, {parameter: parameter + step * direction})
    return expand_derivatives(map_integrands(lambda integrand: ufl.diff(integrand, step), moved))


def _antilinear(integrand: Any) -> Any:
    """Return the same real integrand with its test function conjugated, as complex builds need."""

    def without_conjugates(node: Any, *operands: Any) -> Any:
        if isinstance(node, ufl.classes.Conj | ufl.classes.Real) and extract_arguments(node):
            return operands[0]
        return node._ufl_expr_reconstruct_(*operands) if operands else node

    return ufl.conj(map_expr_dag(without_conjugates, integrand))


class FormDerivatives:
    """Differentiates a form, with ``left`` as its test function and ``right`` as its trial one."""

    def __init__(
        self, form: ufl.Form, left: fem.Function, right: fem.Function, compiler: Compiler
    ) -> None:
        self._form, self._left, self._right, self._compiler = form, left, right, compiler
        # The form keeps its parameters alive, so their ids are safe as keys.
        self._gradients: dict[int, Callable[[], Array] | None] = {}
        self._tangents: dict[int, tuple[Compiled, Any]] = {}

    @cached_property
    def _linear(self) -> ufl.Form:
        """The form with its quadrature fixed, and ``right`` in place of any trial function."""
        pinned = with_pinned_quadrature(self._form)
        return ufl.replace(pinned, dict.fromkeys(self._form.arguments()[1:], self._right))

    def _compile(self, form: ufl.Form) -> Compiled:
        return self._compiler(form, "the derivative of a form")

    def depends_on(self, parameter: Any) -> bool:
        """Return whether UFL finds a derivative; it finds none in a ``conditional``'s test."""
        if not stands_in(parameter, self._form):
            return False
        if id(parameter) not in self._gradients:
            self._gradients[id(parameter)] = self._new_gradient(parameter)
        return self._gradients[id(parameter)] is not None

    def _new_gradient(self, parameter: Any) -> Callable[[], Array] | None:
        """Compile the gradient, and return what assembles it; ``None`` if it is zero."""
        scalar = ufl.replace(self._linear, {self._form.arguments()[0]: self._left})
        if isinstance(parameter, fem.Function):
            form = _derivative(scalar, parameter, ufl.TestFunction(parameter.function_space))
            if form.empty():
                return None
            vector_form = self._compile(map_integrands(_antilinear, form))
            return lambda: self._compiler.vector(vector_form)[: owned_length(parameter)]
        direction = zero_like(parameter)
        form = _derivative(scalar, parameter, direction)
        if form.empty():
            return None
        scalar_form = self._compile(form)

        def by_components() -> Array:
            components = []
            for unit in np.eye(owned_length(parameter)):
                direction.value[...] = unit.reshape(parameter.ufl_shape)
                components.append(self._compiler.scalar(scalar_form))
            return np.array(components)

        return by_components

    def gradient(self, parameter: Any) -> Array:
        """Return the form's derivative with respect to each owned entry of a parameter."""
        assemble = self._gradients[id(parameter)]
        assert assemble is not None
        return assemble().real

    def tangent(self, parameter: Any, change: Array) -> Array:
        """Return the owned entries of dW x or db, for a change of the parameter's local values."""
        if id(parameter) not in self._tangents:
            direction = zero_like(parameter)
            form = self._compile(_derivative(self._linear, parameter, direction))
            self._tangents[id(parameter)] = form, direction
        form, direction = self._tangents[id(parameter)]
        values_of(direction)[...] = change
        return self._compiler.vector(form)[: owned_length(self._left)]


class DiagonalDerivatives:
    """Differentiates the load b_i = weight_i · f_i of a ``Load``, or of f under a lumped mass."""

    def __init__(
        self, f: fem.Function, left: fem.Function, weights: Callable[[], Array | float]
    ) -> None:
        self._f, self._left, self._weights = f, left, weights

    def _weighted(self, values: Array) -> Array:
        return np.asarray((self._weights() * values)[: owned_length(self._f)])

    def depends_on(self, parameter: Any) -> bool:
        """Return whether the parameter is the function."""
        return parameter is self._f

    def gradient(self, parameter: Any) -> Array:
        """Return the derivative of leftᵀb."""
        return self._weighted(self._left.x.array).real

    def tangent(self, parameter: Any, change: Array) -> Array:
        """Return the change of the load."""
        return self._weighted(change)
