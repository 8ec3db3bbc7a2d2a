"""The user's residual F(u; v) and its Jacobian, on the free unknowns."""

from typing import Any

import ufl
from dolfinx import fem
from petsc4py import PETSc
from ufl.algorithms import expand_derivatives

from dolfinx_fracpow.core.linalg.parallel import Array, agreement, require_same
from dolfinx_fracpow.errors import ArgumentError
from dolfinx_fracpow.fem import checks
from dolfinx_fracpow.fem.form_discretisation import FormDiscretisation


def _check_residual(F: Any, V: fem.FunctionSpace) -> None:
    if not isinstance(F, ufl.Form):
        raise ArgumentError(
            f"F is a {type(F).__name__}; pass a UFL linear form, not a compiled one, such as "
            "inner(u**3 - f, v) * dx."
        )
    spaces = [argument.ufl_function_space() for argument in F.arguments()]
    if len(spaces) > 1:
        raise ArgumentError("F holds a trial function; write it in the Function u instead.")
    if not (spaces and checks.same_space(spaces[0], V)):
        raise ArgumentError("F needs a test function from the space of the solver.")


class Residual:
    """Assembles F at the present values of u, unless F is ``None``, which stands for zero."""

    def __init__(self, discretisation: FormDiscretisation, F: Any, u: Any) -> None:
        self._discretisation, V = discretisation, discretisation.V
        self.is_zero = F is None
        require_same(discretisation.comm, whether_F_is_None=self.is_zero)
        with agreement(discretisation.comm):
            checks.function_in(V, u, "u")
            discretisation.check_output(u)
            if F is not None:
                _check_residual(F, V)
        self._form = None if F is None else discretisation.compiler(F, "F")

    def load(self) -> Array:
        """Return F(u; φ_i) for the free φ_i."""
        assert self._form is not None
        return self._discretisation.restrict(self._discretisation.compiler.vector(self._form))


class Jacobian:
    """Assembles the user's J, or else the derivative of F, at the present values of u.

    Attributes:
        is_constant: Whether F is known to be linear in u.
    """

    def __init__(self, discretisation: FormDiscretisation, F: ufl.Form, u: Any, J: Any) -> None:
        self._discretisation, self.is_constant = discretisation, False
        require_same(discretisation.comm, whether_J_is_None=J is None)
        with agreement(discretisation.comm):
            if J is None:
                J = self._derivative(F, u)
                self.is_constant = u not in J.coefficients()
            elif not checks.same_space(checks.space_of(J, "J"), discretisation.V):
                raise ArgumentError("J is on another function space than the solver; use its own.")
        # A mere source has an empty derivative, which DOLFINx cannot assemble.
        is_zero = len(J.arguments()) < 2 or J.empty()
        self._form = None if is_zero else discretisation.compiler(J, "the Jacobian of F")

    @staticmethod
    def _derivative(F: ufl.Form, u: fem.Function) -> ufl.Form:
        try:
            return expand_derivatives(ufl.derivative(F, u, ufl.TrialFunction(u.function_space)))
        except Exception as error:
            raise ArgumentError(f"UFL could not differentiate F: {error}. Pass J.") from error

    def matrix(self) -> PETSc.Mat | None:
        """Return a new matrix on the free unknowns, or ``None`` for zero."""
        if self._form is None:
            return None
        whole = self._discretisation.compiler.matrix(self._form)
        block = self._discretisation.restrict_matrix(whole)
        whole.destroy()
        return block
