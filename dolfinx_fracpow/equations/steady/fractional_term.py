"""The fractional term weight · M r(A) (x − ℓ), where the rational function r stands in for λ^α.

The equation may amplify the error of r by any factor, so its tolerance cannot be the solver's
``rtol``. It is an argument here, which ``accuracy.py`` tightens as far as the equation needs.
"""

from contextlib import suppress
from functools import lru_cache

import numpy as np

from dolfinx_fracpow.core.accuracy import budget
from dolfinx_fracpow.core.accuracy.load_parts import normalise
from dolfinx_fracpow.core.linalg.parallel import EPS, Array, everywhere
from dolfinx_fracpow.core.multigrid.sums import TooSlow
from dolfinx_fracpow.core.operator import Operator
from dolfinx_fracpow.core.rational.approximation import Approximation, approximate_power
from dolfinx_fracpow.core.rational.function import RationalFunction
from dolfinx_fracpow.core.rational.schemes import Scheme
from dolfinx_fracpow.core.rational.single_sum import as_single_sum
from dolfinx_fracpow.core.shifted.systems import Keep
from dolfinx_fracpow.core.strategies.multishift import apply_sum, beats_kept_factors
from dolfinx_fracpow.core.strategies.recurrence import apply_recurrence
from dolfinx_fracpow.errors import ArgumentError

# The least tolerance that a fit in double precision may reach.
TIGHTEST = 1e-14
# Of the tolerance, for writing r as one sum.
_FOR_THE_SUM = 0.1


@lru_cache(maxsize=16)
def _approximation(
    scheme: Scheme, alpha: float, lower: float, upper: float, tolerance: float, loosest: float
) -> Approximation:
    """Fit λ^α to the tolerance, or else as closely as the scheme can, down to ``loosest``."""
    while True:
        try:
            return approximate_power(scheme, -alpha, lower, upper, tolerance)
        except ArgumentError:
            if tolerance >= loosest:
                raise
            tolerance = min(10 * tolerance, loosest)


class FractionalTerm:
    """Applies weight · M r(A) to coefficients on the free unknowns.

    Args:
        operator: A, with its solvers.
        alpha: The exponent, from 0 to 2.
        weight: The factor on the term.
        boundary_load: −K times the Dirichlet values, or ``None`` if they are zero.
        scheme: The kind of rational function. Parameters that it gives are obeyed.
        tolerance: The relative error allowed to r, and to iterative solves.

    Attributes:
        scheme: The scheme with all its parameters filled in.
        error: The largest |r(λ)/λ^α − 1| on the spectrum.
        lifting: The harmonic extension ℓ of the Dirichlet values.
    """

    def __init__(
        self,
        operator: Operator,
        alpha: float,
        weight: float,
        boundary_load: Array | None,
        scheme: Scheme,
        tolerance: float,
    ) -> None:
        self._operator, self._alpha, self._weight = operator, alpha, weight
        self.scheme, self.error = scheme, 0.0
        self.lifting, self._lifting_error = np.zeros(operator.pencil.local_size), 0.0
        self._function: RationalFunction | None = None
        # The same function as one sum, for as long as the shared hierarchy serves it.
        self._sum: RationalFunction | None = None
        if weight == 0 or operator.pencil.range_dimension == 0:
            return
        lower, upper = operator.spectrum.lower, operator.spectrum.upper
        loosest = budget.for_scheme(operator.settings.rtol)
        fit = _approximation(scheme, alpha, lower, upper, max(tolerance, TIGHTEST), loosest)
        self._function, self.scheme, self.error = fit.function, fit.scheme, fit.error
        stages = len(fit.function.constants) + 1
        for_each_solve = budget.for_each_solve(tolerance, upper / lower, max(alpha, 1), stages)
        self._inner_rtol = max(for_each_solve, EPS)
        if operator.hierarchy is not None and fit.function.shifts.size:
            single = as_single_sum(
                fit.function, lower, upper, _FOR_THE_SUM * max(tolerance, TIGHTEST)
            )
            if single and beats_kept_factors(operator, single[0], self._inner_rtol):
                self._sum, self.error = single[0], fit.error + single[1]
        if boundary_load is not None:
            inverse = RationalFunction(power=-1)
            self.lifting, self._lifting_error = self._apply(inverse, boundary_load)

    @property
    def strategy(self) -> str:
        """The name of the way in which r is applied."""
        return "recurrence" if self._sum is None else "multishift"

    def _apply(self, function: RationalFunction, load: Array) -> tuple[Array, float]:
        """Return function(A) M⁻¹ load, and a bound of the error that inexact solves leave in it."""
        loads, (scale,) = normalise(self._operator.pencil, load[None])
        arguments = loads, self._inner_rtol, Keep.IF_IT_FITS
        if function is self._function and self._sum is not None:
            with suppress(TooSlow):
                result, of_steps = apply_sum(self._operator, self._sum, *arguments)
                # The model of round-off allows for as much as a solve with a factor loses.
                usual = self._operator.spectrum.round_off * self._operator.pencil.norm(
                    result.vectors
                )
                error = result.errors + np.maximum(of_steps - usual, 0)
                return scale * result.vectors[0], float(scale * error[0])
            self._operator.systems.require_room_for_a_factor()
            self._sum = None
        result = apply_recurrence(self._operator, function, *arguments)
        return scale * result.vectors[0], float(scale * result.errors[0])

    def _product_and_error(self, x: Array) -> tuple[Array, float]:
        pencil = self._operator.pencil
        if self._function is None or everywhere(pencil.comm, x == 0):
            return np.zeros_like(x), 0.0
        # A small reaction would amplify any round-off that is left in the null space.
        power, error = self._apply(self._function, pencil.M @ pencil.project(x))
        load = self._weight * pencil.project_load(pencil.M @ power)
        return load, error / self._operator.spectrum.lower**self._alpha

    def product(self, x: Array) -> Array:
        """Return the load weight · M r(A) x."""
        return self._product_and_error(x)[0]

    def load(self, x: Array) -> tuple[Array, float]:
        """Return the load weight · M r(A) (x − ℓ), and the backward error of inexact solves.

        That is a bound of the change in x, in the mass norm, that would explain their errors.
        """
        load, error = self._product_and_error(x - self.lifting)
        return load, error + self._lifting_error
