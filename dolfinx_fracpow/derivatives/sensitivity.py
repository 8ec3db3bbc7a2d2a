"""How K, M and the load depend on the parameters that a caller names."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_fracpow.core.linalg.discretisation import warn_of_changes
from dolfinx_fracpow.core.linalg.load import Load
from dolfinx_fracpow.core.linalg.parallel import Array, everywhere, largest, require_same
from dolfinx_fracpow.core.linalg.pencil import Pencil
from dolfinx_fracpow.errors import ArgumentError
from dolfinx_fracpow.fem.checks import same_space
from dolfinx_fracpow.fem.form_discretisation import FormDiscretisation
from dolfinx_fracpow.fem.parameters import parameters_of, stands_in, values_of
from dolfinx_fracpow.fem.traces import bulk_domains

from .compiled_forms import AnyDerivatives, CompiledForms
from .form_derivatives import owned_length, zero_like
from .parts import Part

# dK removes the null space if |zᵀ dK z| > 1e-11 |rᵀ dK r|, for a null vector z and a random r.
_NULL_ENERGY = 1e-11


def check_functional(discretisation: FormDiscretisation, dJ: Any) -> None:
    """Raise unless dJ is a linear form on the space, or a ``Load``."""
    spaces = [v.ufl_function_space() for v in dJ.arguments()] if isinstance(dJ, ufl.Form) else []
    is_linear = len(spaces) == 1 and same_space(spaces[0], discretisation.V)
    if not (is_linear or isinstance(dJ, Load)):
        raise ArgumentError(
            "dJ is not a linear form on the space of the operator; pass ufl.derivative(J, u), "
            "for a J in which u stands, or a Load."
        )


def check_parameter(discretisation: FormDiscretisation, f: Any, parameter: Any, name: str) -> None:
    """Raise unless the parameter is a function or a constant in the forms, and only there."""
    if not isinstance(parameter, fem.Function | fem.Constant):
        kind = repr(parameter) if isinstance(parameter, str) else f"a {type(parameter).__name__}"
        raise ArgumentError(f"{name} is {kind}; pass a Function, a Constant or 'alpha'.")
    boundary_values = [getattr(bc.g, "_cpp_object", bc.g) for bc in discretisation.bcs]
    if any(values is parameter._cpp_object for values in boundary_values):
        raise ArgumentError(
            f"{name} holds Dirichlet values, with respect to which there is no derivative. If it "
            "also stands in a form, give the condition a copy."
        )
    if not any(parameter is p for p in parameters_of(discretisation.a, discretisation.mass, f)):
        raise ArgumentError(
            f"{name} stands in none of a, mass and f; pass the very object that the form was "
            "written with, not a copy or a sub-function."
        )
    is_in_f = not isinstance(f, Load) and stands_in(parameter, f)
    if is_in_f and bulk_domains(f, discretisation.V.mesh):
        raise ArgumentError(
            f"{name} stands in an f that takes a trace from a mesh of higher dimension, and that "
            "has no derivative. Write f with functions on the form's own mesh."
        )


class Sensitivity:
    """The derivatives of the matrices and of the load of f with respect to some parameters.

    It is the ``Pullback`` of ``parts.py``, and also gives the loads that the tangent needs.

    Args:
        discretisation: The forms.
        forms: Their compiled derivatives.
        pencil: Their matrices.
        f: The right-hand side.
        named: Parameters that have passed ``check_parameter``, by their names in messages.

    Raises:
        ArgumentError: If a parameter is complex or has no derivative, or if it stands in matrices
            that are out of date.
    """

    def __init__(
        self,
        discretisation: FormDiscretisation,
        forms: CompiledForms,
        pencil: Pencil,
        f: Any,
        named: Mapping[str, Any],
    ) -> None:
        self._discretisation, self._forms = discretisation, forms
        self._parameters = parameters = list(named.values())
        sources = parameters_of(discretisation.a, discretisation.mass, f)
        places = [next(i for i, other in enumerate(sources) if other is p) for p in parameters]
        require_same(discretisation.comm, the_order_of_the_parameters=places)
        if any(not everywhere(discretisation.comm, values_of(p).imag == 0) for p in sources):
            raise ArgumentError("A parameter has complex values; derivatives need real data.")
        self._derivatives: dict[Part, AnyDerivatives] = {
            Part.STIFFNESS: forms.stiffness,
            Part.LIFTING: forms.stiffness,
            Part.MASS: forms.mass,
        }
        if (of_load := forms.load(f)) is not None:
            self._derivatives[Part.LOAD] = of_load
        self.lengths = [owned_length(parameter) for parameter in parameters]
        self.parameters_in: dict[Part, list[int]] = {part: [] for part in Part}
        for part, derivatives in self._derivatives.items():
            self.parameters_in[part] = [
                i for i, p in enumerate(parameters) if derivatives.depends_on(p)
            ]
        self._check(pencil, list(named))

    def _check(self, pencil: Pencil, names: Sequence[str]) -> None:
        for index, name in enumerate(names):
            if not any(index in indices for indices in self.parameters_in.values()):
                raise ArgumentError(
                    f"{name} stands only where UFL finds no derivative, as in a condition; write "
                    "the switch as a smooth function, such as tanh."
                )
        changed = self._discretisation.changed_coefficients()
        # The forms' derivatives would be taken at the new values, and A at the old ones.
        if changed and (self.parameters_in[Part.STIFFNESS] or self.parameters_in[Part.MASS]):
            raise ArgumentError(
                f"The operator is out of date: {' and '.join(changed)} changed after it was "
                "assembled; call update() first."
            )
        warn_of_changes(changed, "FractionalSolver")
        for index in self.parameters_in[Part.STIFFNESS] if len(pencil.null_vectors) else []:
            if self._removes_null_space(pencil, index):
                raise ArgumentError(
                    f"A change of {names[index]} would remove the null space, where the "
                    "solution jumps and has no derivative. Start from a positive reaction term, "
                    "without nullspace."
                )

    def _removes_null_space(self, pencil: Pencil, index: int) -> bool:
        """Return whether a change of one parameter gives a null vector some energy."""
        comm = pencil.comm
        # Unequal weights, so that the changes along several null vectors do not cancel.
        null = np.sqrt(1.0 + np.arange(len(pencil.null_vectors))) @ pencil.null_vectors
        rough = null * np.random.default_rng(comm.rank).uniform(-2, 2, len(null))
        energies = []
        for vector in (null, rough):
            self.set_pair(Part.STIFFNESS, vector, vector)
            energies.append(largest(comm, np.abs(self.term(Part.STIFFNESS, index))))
        return energies[0] > _NULL_ENERGY * energies[1]

    def set_pair(self, part: Part, left: Array | None, right: Array | None) -> None:
        """Put vectors on the free unknowns in place of the test and the trial function."""
        if left is not None:
            self._discretisation.output(left, self._forms.left, False)
        if right is not None:
            self._discretisation.output(right, self._forms.right, part is Part.LIFTING)

    def term(self, part: Part, index: int) -> Array:
        """Return the derivative of yᵀKx, yᵀMx or yᵀb with respect to one parameter."""
        return self._derivatives[part].gradient(self._parameters[index])

    def load_along(self, changes: Sequence[Array], part: Part, x: Array | None) -> Array:
        """Return dK x, dM x or db, for a change of each parameter's values."""
        self.set_pair(part, None, x)
        tangent = self._derivatives[part].tangent
        loads = [tangent(self._parameters[i], changes[i]) for i in self.parameters_in[part]]
        return self._discretisation.restrict(np.sum(loads, axis=0))

    def result(self, index: int, entries: Array) -> Any:
        """Return a derivative as a function in the parameter's space, or in a constant's shape."""
        parameter = self._parameters[index]
        if not isinstance(parameter, fem.Function):
            return entries.reshape(parameter.ufl_shape)
        function = zero_like(parameter)
        function.x.array[: len(entries)] = entries
        function.x.scatter_forward()
        return function
