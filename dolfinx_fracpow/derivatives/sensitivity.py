"""How K, M and the load of a problem depend on the parameters that a caller names."""

import numbers
from collections.abc import Sequence
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from dolfinx_fracpow.core.linalg.discretisation import warn_of_changes
from dolfinx_fracpow.core.linalg.load import Load
from dolfinx_fracpow.core.linalg.parallel import Array, everywhere, largest, require_same
from dolfinx_fracpow.core.linalg.pencil import Pencil
from dolfinx_fracpow.errors import ArgumentError
from dolfinx_fracpow.fem.checks import same_space
from dolfinx_fracpow.fem.form_discretisation import FormDiscretisation
from dolfinx_fracpow.fem.parameters import parameters_of, stands_in, values_of

from .form_derivatives import DiagonalDerivatives, FormDerivatives, like, owned_length
from .spectral.reverse import Part

_REMEMBERED_LOADS = 8
# Of the change in the energy of a rough vector, what rounding may leave for a null vector.
_NULL_ENERGY = 1e-11

_Derivatives = FormDerivatives | DiagonalDerivatives


class _CompiledForms:
    """The derivatives of one discretisation's forms. It must not refer to the discretisation."""

    def __init__(self, problem: FormDiscretisation) -> None:
        self._V, self._mass, self._compiler = problem.V, problem.mass, problem.compiler
        self._is_lumped = problem.is_lumped
        self.left, self.right = (fem.Function(problem.V, dtype=PETSc.ScalarType) for _ in "yx")
        self.stiffness, self.mass = self._of_form(problem.a), self._of_form(problem.mass)
        self._number = fem.Constant(self._V.mesh, np.zeros(self.left.ufl_shape, PETSc.ScalarType))
        self._loads: list[tuple[Any, _Derivatives | None]] = []

    def _of_form(self, form: ufl.Form) -> FormDerivatives:
        return FormDerivatives(form, self.left, self.right, self._compiler)

    def load(self, f: Any) -> _Derivatives | None:
        """Return the derivatives of the load of f, unless it has none."""
        if isinstance(f, numbers.Number | np.ndarray):
            self._number.value[...] = np.asarray(f).real
            f = self._number
        known = [derivatives for source, derivatives in self._loads if source is f]
        if everywhere(self._V.mesh.comm, bool(known)):
            return known[0]
        self._loads = [(f, self._of_load(f)), *self._loads[: _REMEMBERED_LOADS - 1]]
        return self._loads[0][1]

    def _of_load(self, f: Any) -> _Derivatives | None:
        if isinstance(f, Load):
            is_function = isinstance(f.b, fem.Function)
            return DiagonalDerivatives(f.b, self.left, lambda: 1.0) if is_function else None
        if isinstance(f, ufl.Form):
            return self._of_form(f)
        trial, comm = self._mass.arguments()[1], self._V.mesh.comm
        is_in_space = isinstance(f, fem.Function) and same_space(f.function_space, self._V)
        if self._is_lumped and everywhere(comm, is_in_space):
            ones = like(self.left)
            ones.x.array[:] = 1
            row_sums = self._compiler(ufl.replace(self._mass, {trial: ones}), "mass")
            return DiagonalDerivatives(f, self.left, partial(self._compiler.vector, row_sums))
        return self._of_form(ufl.replace(self._mass, {trial: f}))


_compiled: "WeakKeyDictionary[FormDiscretisation, _CompiledForms]" = WeakKeyDictionary()


def check_functional(problem: FormDiscretisation, dJ: Any) -> None:
    """Raise unless dJ is a linear form on the space, or a ``Load``."""
    arguments = list(dJ.arguments()) if isinstance(dJ, ufl.Form) else []
    is_linear = len(arguments) == 1 and same_space(arguments[0].ufl_function_space(), problem.V)
    if not (is_linear or isinstance(dJ, Load)):
        raise ArgumentError(
            "dJ is not a linear form on the space of the operator; pass ufl.derivative(J, u), "
            "for a J in which u stands, or a Load."
        )


def check_parameter(problem: FormDiscretisation, f: Any, parameter: Any, name: str) -> None:
    """Raise unless the parameter is a function or a constant in the forms, and only there."""
    if not isinstance(parameter, fem.Function | fem.Constant):
        kind = repr(parameter) if isinstance(parameter, str) else f"a {type(parameter).__name__}"
        raise ArgumentError(f"{name} is {kind}; pass a Function, a Constant or 'alpha'.")
    if any(getattr(bc.g, "_cpp_object", bc.g) is parameter._cpp_object for bc in problem.bcs):
        raise ArgumentError(
            f"{name} holds Dirichlet values, with respect to which there is no derivative. If it "
            "also stands in a form, give the condition a copy."
        )
    if not any(stands_in(parameter, source) for source in (problem.a, problem.mass, f)):
        raise ArgumentError(
            f"{name} stands in none of a, mass and f; pass the very object that the form was "
            "written with, not a copy or a sub-function."
        )


class Sensitivity:
    """The derivatives of the matrices and of the load of f with respect to some parameters.

    Args:
        problem: The forms.
        pencil: Their matrices.
        f: The right-hand side.
        parameters: Functions and constants that have passed ``check_parameter``.
        names: What to call each in a message.
    """

    def __init__(
        self,
        problem: FormDiscretisation,
        pencil: Pencil,
        f: Any,
        parameters: Sequence[Any],
        names: Sequence[str],
    ) -> None:
        self._problem, self._parameters = problem, parameters
        sources = parameters_of(problem.a, problem.mass, f)
        places = [next(i for i, other in enumerate(sources) if other is p) for p in parameters]
        require_same(problem.comm, the_order_of_the_parameters=places)
        if any(not everywhere(problem.comm, values_of(p).imag == 0) for p in sources):
            raise ArgumentError("A parameter has complex values; derivatives need real data.")
        if problem not in _compiled:
            _compiled[problem] = _CompiledForms(problem)
        self._forms = forms = _compiled[problem]
        self._derivatives: dict[Part, _Derivatives] = {
            Part.STIFFNESS: forms.stiffness,
            Part.LIFTING: forms.stiffness,
            Part.MASS: forms.mass,
        }
        if (of_load := forms.load(f)) is not None:
            self._derivatives[Part.LOAD] = of_load
        self.lengths = [owned_length(parameter) for parameter in parameters]
        self.users: dict[Part, list[int]] = {part: [] for part in Part}
        for part, derivatives in self._derivatives.items():
            self.users[part] = [i for i, p in enumerate(parameters) if derivatives.depends_on(p)]
        self._check(pencil, names)

    def _check(self, pencil: Pencil, names: Sequence[str]) -> None:
        for number, name in enumerate(names):
            if not any(number in users for users in self.users.values()):
                raise ArgumentError(
                    f"{name} stands only where UFL finds no derivative, as in a condition; write "
                    "the switch as a smooth function, such as tanh."
                )
        changed = self._problem.changed_coefficients()
        # The forms' derivatives would be taken at the new values, and A at the old ones.
        if changed and (self.users[Part.STIFFNESS] or self.users[Part.MASS]):
            raise ArgumentError(
                f"The operator is out of date: {' and '.join(changed)} changed after it was "
                "assembled; call update() first."
            )
        warn_of_changes(changed, "FractionalSolver")
        for number in self.users[Part.STIFFNESS] if len(pencil.null_vectors) else []:
            if self._lifts_null_space(pencil, number):
                raise ArgumentError(
                    f"A change of {names[number]} would remove the null space, where the "
                    "solution jumps and has no derivative. Start from a positive reaction term, "
                    "without nullspace."
                )

    def _lifts_null_space(self, pencil: Pencil, number: int) -> bool:
        comm = pencil.comm
        null = np.sqrt(1.0 + np.arange(len(pencil.null_vectors))) @ pencil.null_vectors
        rough = null * np.random.default_rng(comm.rank).uniform(-2, 2, len(null))
        energies = []
        for vector in (null, rough):
            self.set_pair(Part.STIFFNESS, vector, vector)
            energies.append(largest(comm, np.abs(self.term(Part.STIFFNESS, number))))
        return energies[0] > _NULL_ENERGY * energies[1]

    def set_pair(self, part: Part, left: Array | None, right: Array | None) -> None:
        """Put vectors on the free unknowns in place of the test and the trial function."""
        if left is not None:
            self._problem.output(left, self._forms.left, False)
        if right is not None:
            self._problem.output(right, self._forms.right, part is Part.LIFTING)

    def term(self, part: Part, number: int) -> Array:
        """Return the derivative of yᵀKx, yᵀMx or yᵀb with respect to one parameter."""
        return self._derivatives[part].gradient(self._parameters[number])

    def load_along(self, changes: Sequence[Array], part: Part, x: Array | None) -> Array:
        """Return dK x, dM x or db, for a change of each parameter's values."""
        self.set_pair(part, None, x)
        tangent = self._derivatives[part].tangent
        loads = [tangent(self._parameters[i], changes[i]) for i in self.users[part]]
        return self._problem.restrict(np.sum(loads, axis=0))

    def result(self, number: int, entries: Array) -> Any:
        """Return a derivative as a function in the parameter's space, or in a constant's shape."""
        parameter = self._parameters[number]
        if not isinstance(parameter, fem.Function):
            return entries.reshape(parameter.ufl_shape)
        function = like(parameter)
        function.x.array[: len(entries)] = entries
        function.x.scatter_forward()
        return function
