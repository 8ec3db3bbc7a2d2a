"""The equation G(x) = weight · M A^α (x − ℓ) + F(x) = 0 on the free unknowns, for one solve."""

import math
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from dolfinx_fracpow.core.linalg.matrix import Matrix
from dolfinx_fracpow.core.linalg.norms import size_of
from dolfinx_fracpow.core.linalg.parallel import Array, everywhere
from dolfinx_fracpow.core.rational.schemes import Scheme
from dolfinx_fracpow.equations.equation import Equation
from dolfinx_fracpow.equations.residual import Jacobian
from dolfinx_fracpow.errors import SolveError

from .fractional_term import FractionalTerm
from .preconditioner import BlockGaussSeidel, absolute_product, block_options
from .scaling import Components, relative

# The least scale of a component, as a fraction of what it would be if the terms of its equations
# did not cancel. A component that is zero by symmetry is all round-off, and GMRES could not
# converge in a norm that took that for its size.
_LEAST_SCALE = 1e-2
# The relative step of a second difference. A kink in F counts as a term of its slope over this.
_DIFFERENCE_STEP = 1e-2


@dataclass(frozen=True)
class Point:
    """An iterate x, with the two terms of G(x) as loads.

    Attributes:
        backward_error: The change in x that would explain the errors of inexact inner solves.
    """

    x: Array
    F: Array
    fractional: Array
    backward_error: float

    @property
    def residual(self) -> Array:
        """G(x)."""
        return np.asarray(self.F + self.fractional)


class System:
    """Evaluates G, its Jacobian J = weight · M A^α + C, and the preconditioner P⁻¹ ≈ J⁻¹.

    The methods that need A^α take it as a ``FractionalTerm``, of whatever accuracy is wanted.

    Args:
        equation: The solver, F, u and the weight.
        jacobian: Assembles C.
        masks: Which free unknowns belong to each component.
        prefix: The options prefix of the preconditioner's blocks.
        options: The user's PETSc options.
    """

    def __init__(
        self,
        equation: Equation,
        jacobian: Jacobian,
        masks: Array,
        prefix: str,
        options: Mapping[str, object],
    ) -> None:
        self._equation, self._jacobian, self._prefix = equation, jacobian, prefix
        self.is_linear = jacobian.is_constant
        self.operator = equation.assembled.operator
        self.pencil = self.operator.pencil
        self.components = Components(self.pencil, masks)
        self.alpha, self.weight = equation.alpha_and_weight()
        self._options = block_options(self.operator, prefix, options)
        noise = np.random.default_rng(self.pencil.comm.rank).standard_normal(self.pencil.local_size)
        self._noise = noise.astype(PETSc.ScalarType)
        self._linearisation: tuple[Matrix, BlockGaussSeidel] | None = None
        self._resources = ExitStack()

    def fractional_term(self, scheme: Scheme, tolerance: float) -> FractionalTerm:
        """Return the fractional term, to a relative tolerance."""
        boundary_load = self._equation.discretisation.boundary_load()
        return FractionalTerm(
            self.operator, self.alpha, self.weight, boundary_load, scheme, tolerance
        )

    def is_finite(self, x: Array) -> bool:
        """Return whether a vector has no NaN or inf on any rank."""
        return everywhere(self.pencil.comm, np.isfinite(x))

    def evaluate(self, term: FractionalTerm, x: Array) -> Point:
        """Return the terms of G(x), which are inf unless x and F(x) are finite. This sets u."""
        self._equation.write(x)
        F = self._equation.residual.load()
        if self.is_finite(F) and size_of(self.pencil, x) < math.inf:
            return Point(x, F, *term.load(x))
        return Point(x, np.full_like(F, math.inf), np.zeros_like(F), 0.0)

    def linearise(self, x: Array, allowed_change: float = 0.0) -> None:
        """Assemble C = F′(x), and factor the preconditioner's blocks. This sets u.

        The last C and its factors stay if no row of J changes by more than ``allowed_change``.
        """
        if self._linearisation is not None and self.is_linear:
            return
        self._equation.write(x)
        mat = self._jacobian.matrix()
        C = Matrix(self.pencil.M.mat.duplicate() if mat is None else mat)
        if self._linearisation is not None and self._is_near(C, allowed_change):
            C.destroy()
            return
        self.destroy()
        self._resources.callback(C.destroy)
        sweep = BlockGaussSeidel(
            self.operator, self.alpha, self.weight, C, self._prefix, self._options
        )
        self._resources.callback(sweep.destroy)
        self._linearisation = C, sweep

    def _is_near(self, C: Matrix, allowed_change: float) -> bool:
        """Return whether each absolute row sum of C − self.C is small beside that of J."""
        ones, change = np.ones(self.pencil.local_size), Matrix(C.mat.copy())
        change.mat.axpy(-1, self.C.mat)
        changes, row_sums = absolute_product(change, ones), absolute_product(self.C, ones)
        change.destroy()
        if self.pencil.range_dimension == self.pencil.size > 0:
            least_eigenvalue = self.weight * self.operator.spectrum.lower**self.alpha
            row_sums = row_sums + least_eigenvalue * self.pencil.M_diagonal
        return everywhere(self.pencil.comm, changes <= allowed_change * row_sums)

    @property
    def C(self) -> Matrix:
        """The Jacobian of F, from the last ``linearise``."""
        assert self._linearisation is not None
        return self._linearisation[0]

    def product(self, term: FractionalTerm, x: Array) -> Array:
        """Return J x, as a load."""
        if not self.is_finite(x):
            raise SolveError("the linear iteration overflowed; the Jacobian may be singular")
        return np.asarray(term.product(x) + self.C @ x)

    def transposed_product(self, term: FractionalTerm, x: Array) -> Array:
        """Return Jᵀx, as a load."""
        return np.asarray(term.product(x) + self.C.call(self.C.mat.multTranspose, x))

    def precondition(self, load: Array) -> Array:
        """Return P⁻¹ load, which approximates J⁻¹ load."""
        assert self._linearisation is not None
        return self._linearisation[1].apply(load)

    def distances(self, point: Point) -> Array:
        """Return the norms of the components of P⁻¹G(x), which estimate those of x's error."""
        if not self.is_finite(point.residual):
            return np.full(len(self.components), math.inf)
        return self.components.norms(self.precondition(point.residual))

    def term_sizes(self, point: Point) -> Array:
        """Return the sum of the absolute values of the terms in each entry of G(x).

        F is split as C x + (F − C x). Rounding changes each entry by about ε times the result.
        """
        source = point.F - self.C @ point.x
        return np.asarray(
            absolute_product(self.C, point.x) + np.abs(source) + np.abs(point.fractional)
        )

    def quadratic_terms(self, point: Point) -> Array:
        """Return |F″(x)[x, x]|, by a second difference. This sets u.

        At a fold both F and C are small, and only this shows the size of the terms that cancel.
        """
        difference = -2 * point.F
        for factor in (1 + _DIFFERENCE_STEP, 1 - _DIFFERENCE_STEP):
            self._equation.write(factor * point.x)
            difference = difference + self._equation.residual.load()
        # One of the two points may lie outside the domain of F.
        return np.where(np.isfinite(difference), np.abs(difference) / _DIFFERENCE_STEP**2, 0)

    def with_random_signs(self, x: Array) -> Array:
        """Return a vector times standard normal numbers, which are the same at every call."""
        return np.asarray(self._noise * x)

    def scales(self, point: Point) -> Array:
        """Return each component's norm, or more if it results from cancellation."""
        pencil, norms, x = self.pencil, self.components.norms, self.with_random_signs(point.x)
        uncancelled = [
            self.precondition(self.with_random_signs(self.term_sizes(point))),
            # What K and M carry over from other components.
            pencil.K @ x / pencil.K_row_sums,
            pencil.M @ x / pencil.M_row_sums,
        ]
        return np.asarray(
            np.max([norms(point.x), *(_LEAST_SCALE * norms(y) for y in uncancelled)], axis=0)
        )

    def vanishing(self, point: Point) -> Array:
        """Return, for each component, whether it is zero and so is its part of G(x)."""
        norms = self.components.norms
        return np.asarray((norms(point.x) == 0) & (norms(point.residual) == 0))

    def relative_errors(self, point: Point, errors: Array) -> Array:
        """Divide the error of each component by its norm. One that vanishes has no error."""
        return np.where(self.vanishing(point), 0, relative(errors, self.components.norms(point.x)))

    def destroy(self) -> None:
        """Free C and the preconditioner."""
        self._resources.close()
        self._linearisation = None
