"""What a steady equation and one in time share: the solver, the residual and the weight."""

from contextlib import AbstractContextManager

from mpi4py import MPI

from dolfinx_fracpow.core import validation
from dolfinx_fracpow.core.linalg.parallel import Array, agreement, everywhere, require_same
from dolfinx_fracpow.errors import ArgumentError, FracpowError
from dolfinx_fracpow.fem.form_discretisation import FormDiscretisation
from dolfinx_fracpow.fem.parameters import number_in
from dolfinx_fracpow.fem.types import Constant, Form, Function
from dolfinx_fracpow.solver import FractionalSolver, engine_of

from .residual import Residual


def checked_weight(comm: MPI.Comm, weight: float | Constant) -> float:
    """Return the value of a weight, which must be finite, not negative and alike on all ranks."""
    with agreement(comm):
        value = validation.real("weight", number_in(weight), 0)
    require_same(comm, weight=value)
    return value


class Equation:
    """The terms weight · (A^α u, v) + F(u; v). It borrows the solver, and follows its updates."""

    def __init__(
        self,
        name: str,
        solver: FractionalSolver,
        F: Form | None,
        u: Function,
        weight: float | Constant,
        highest_alpha: float,
    ) -> None:
        self.solver, self.engine = solver, engine_of(solver)
        self.assembled = self.engine.assembled
        self.assembled.require_symmetric(name)
        discretisation = self.assembled.discretisation
        if not isinstance(discretisation, FormDiscretisation):
            raise ArgumentError(
                f"{name} needs a solver made from forms. With one from matrices, use "
                "matrix(plus=...) in a KSP, or evaluate in a time loop."
            )
        self.discretisation, self.comm = discretisation, discretisation.comm
        self._name, self._weight, self._highest_alpha = name, weight, highest_alpha
        self.alpha_and_weight()
        self.residual, self.F, self.u = Residual(discretisation, F, u), F, u

    def alpha_and_weight(self) -> tuple[float, float]:
        """Return their present values, checked."""
        with agreement(self.comm):
            alpha = validation.real(
                f"For {self._name}, the solver's alpha", self.solver.alpha, 0, self._highest_alpha
            )
        return alpha, checked_weight(self.comm, self._weight)

    @property
    def weight(self) -> float | Constant:
        """The number or ``Constant`` as it was given. Setting it is collective, and checks it."""
        return self._weight

    @weight.setter
    def weight(self, weight: float | Constant) -> None:
        checked_weight(self.comm, weight)
        self._weight = weight

    def coefficients(self) -> Array:
        """Return the values of u at the free unknowns, which must be finite."""
        if not everywhere(self.comm, abs(self.u.x.array) < float("inf")):
            raise ArgumentError("u holds NaN or inf; start from finite values.")
        return self.discretisation.coefficients(self.u)

    def lifting(self) -> Array | float:
        """Return the harmonic extension of the present Dirichlet data, on the free unknowns."""
        outcome = self.assembled.lifting()
        return 0.0 if outcome is None else outcome.vectors[0]

    def write(self, coefficients: Array) -> None:
        """Set u, with the present Dirichlet data."""
        self.discretisation.output(coefficients, self.u, True)

    def inner_work(self) -> AbstractContextManager[None]:
        """Hide the bars of the many short solves, and then free the factors that may not stay."""
        return self.assembled.operator.outer_loop()


def alive(equation: Equation | None) -> Equation:
    """Return the equation, unless its holder or its solver has been destroyed."""
    if equation is None:
        raise FracpowError("This object has been destroyed; make a new one.")
    equation.assembled.require_alive()
    return equation
