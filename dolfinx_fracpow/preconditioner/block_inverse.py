"""The inverse of M h(M⁻¹K), for a weighted sum of powers h, as a fixed linear operator."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace

import numpy as np

from dolfinx_fracpow.core.accuracy import budget
from dolfinx_fracpow.core.linalg.parallel import Array
from dolfinx_fracpow.core.operator import Operator
from dolfinx_fracpow.core.rational.approximation import Approximation, approximate_power
from dolfinx_fracpow.core.rational.function import RationalFunction
from dolfinx_fracpow.core.rational.schemes import Minimax, Scheme
from dolfinx_fracpow.core.rational.sums import (
    approximate_inverse,
    approximate_positive,
    sum_of_powers,
)
from dolfinx_fracpow.core.shifted.systems import Keep
from dolfinx_fracpow.core.strategies.recurrence import apply_recurrence
from dolfinx_fracpow.errors import ArgumentError

from .by_multigrid import FOR_THE_FUNCTION, MultigridInverse, multigrid_inverse

# A multigrid cycle errs by more than this, so a closer rational function would gain nothing.
_INEXACT_RTOL = 0.05


class BlockInverse:
    """Maps loads to coefficients, symmetrically and definitely. Makes and keeps its factors.

    It takes the shared hierarchy instead where that is cheaper. With inexact solves that the user
    named, only a sum of them with positive weights is sure to stay definite, and that decreases in
    λ. An inverse that grows is then applied as R K R, with R = (λ h(λ))^-½.
    """

    def __init__(self, operator: Operator, terms: Mapping[float, float], scheme: Scheme) -> None:
        self._operator = operator
        self._by_multigrid: MultigridInverse | None = None
        self._is_sandwich = not operator.is_direct and min(terms) < 0
        self.approximation = Approximation(RationalFunction(), scheme, 0.0)
        block = sum_of_powers(terms)
        lower = operator.spectrum.lower if operator.pencil.range_dimension else 1.0
        # Zero on the null space would hide that part of the residual from CG and MINRES.
        self._on_null_space = 1 / block(np.array([lower]))[0]
        if min(terms) == 0:
            self._on_null_space = 1 / terms[0]
        if operator.pencil.range_dimension == 0:
            return
        if operator.hierarchy is not None and isinstance(scheme, Minimax):
            with suppress(ArgumentError):
                if (fit := self._approximate(terms, scheme, FOR_THE_FUNCTION)).function.solves:
                    self._by_multigrid = multigrid_inverse(operator, fit)
        if self._by_multigrid is not None:
            self.approximation = self._by_multigrid.approximation
            return
        self.approximation = self._approximate(terms, scheme, budget.SCHEME)
        function = self.approximation.function
        for shift in [0.0] * (function.power < 0) + list(function.shifts.flat):
            operator.systems.factor(shift, Keep.YES)
        operator.systems.release_scratch()

    @property
    def strategy(self) -> str:
        """The name that ``info`` reports."""
        return "recurrence" if self._by_multigrid is None else "multishift"

    def _approximate(
        self, terms: Mapping[float, float], scheme: Scheme, part: float
    ) -> Approximation:
        """Fit the inverse of the sum of powers, to a part of ``rtol``."""
        operator = self._operator
        lower, upper = operator.spectrum.lower, operator.spectrum.upper
        rtol = part * operator.settings.rtol
        rtol *= budget.APPLIED_TWICE if self._is_sandwich else 1
        if not isinstance(scheme, Minimax) and not (len(terms) == 1 and operator.is_direct):
            raise ArgumentError(
                "GRM and UM take a single power and direct inner solves, without which their "
                "product of steps is not symmetric; use scheme=Minimax()."
            )
        block = sum_of_powers(terms)
        if len(terms) == 1:
            ((alpha, weight),) = terms.items()
            if self._is_sandwich:
                alpha, weight = (1 + alpha) / 2, weight**0.5
            power = approximate_power(scheme, alpha, lower, upper, rtol)
            result = replace(
                power, function=replace(power.function, scale=power.function.scale / weight)
            )
        elif operator.is_direct:
            assert isinstance(scheme, Minimax)
            result = approximate_inverse(block, lower, upper, rtol, scheme.poles)
        else:
            assert isinstance(scheme, Minimax)
            result = approximate_positive(
                lambda lam: (lam * block(lam)) ** -0.5 if self._is_sandwich else 1 / block(lam),
                lower,
                upper,
                max(rtol, _INEXACT_RTOL),
                scheme.poles,
            )
        return replace(result, error=(1 + result.error) ** 2 - 1) if self._is_sandwich else result

    def apply(self, load: Array) -> Array:
        """Return the coefficients for a load."""
        pencil = self._operator.pencil
        result = self._on_null_space * pencil.null_part(load)
        if pencil.range_dimension == 0:
            return np.asarray(result)
        x = self._rational(pencil.project_load(load))
        return np.asarray(result + (self._rational(pencil.K @ x) if self._is_sandwich else x))

    def _rational(self, load: Array) -> Array:
        if self._by_multigrid is not None:
            return self._by_multigrid.apply(load)
        function = self.approximation.function
        return apply_recurrence(self._operator, function, load[None], None, Keep.YES).vectors[0]
