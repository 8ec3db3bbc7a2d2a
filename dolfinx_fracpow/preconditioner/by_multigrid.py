"""The inverse of M h(A) from a fixed number of V-cycles on the shared hierarchy.

Write r(λ) = d λ + Σ w_j/(λ + σ_j), with a constant as a pole far away. If every inverse is within
1 ± ε of the exact one, the sum is within ε Σ |w_j|/(λ + σ_j) of r(λ) as a quadratic form. So a
small enough ε keeps the promise of ``rtol``, whatever the signs of the weights.
"""

from dataclasses import replace

import numpy as np

from dolfinx_fracpow.core.linalg.parallel import Array
from dolfinx_fracpow.core.multigrid.fixed_sum import FixedSum
from dolfinx_fracpow.core.multigrid.sums import TooSlow
from dolfinx_fracpow.core.operator import Operator
from dolfinx_fracpow.core.rational.approximation import Approximation
from dolfinx_fracpow.core.rational.function import RationalFunction, Reals, log_grid
from dolfinx_fracpow.core.shifted.routes import Route

# Of a preconditioner's rtol: for its rational function, and for the cycles.
FOR_THE_FUNCTION, _FOR_THE_CYCLES = 0.5, 0.4
# The far pole over λ_max, which is more than the inverse of any tolerance.
_FAR = 1e17
# Below this error of an inverse, round-off would take over.
_LEAST_ERROR = 1e-13
# The applications over which a set-up is spread: those of one or two outer solves.
_USES = 40
_MOST_STEPS, _POINTS = 200, 200


def _terms(function: RationalFunction, far: float) -> tuple[float, Reals, Reals]:
    """Return d, and the σ_j and w_j, of a function with a power of −1, 0 or 1."""
    if function.power < 0:
        return 0.0, np.zeros(1), np.array([function.scale])
    ((constant, weights, shifts),) = function.stages()
    slope = 0.0
    if function.power > 0:
        # λ w/(λ + σ) = w − w σ/(λ + σ).
        slope, constant, weights = constant, weights.sum(), -weights * shifts
    shifts, weights = np.append(shifts, far), np.append(weights, far * constant)
    order = np.argsort(shifts)
    return function.scale * slope, shifts[order], function.scale * weights[order]


class MultigridInverse:
    """Maps loads outside the null space to coefficients. ``multigrid_inverse`` makes one.

    Attributes:
        approximation: The rational function. Its error includes that of the cycles.
    """

    def __init__(
        self, operator: Operator, approximation: Approximation, slope: float, terms: FixedSum
    ) -> None:
        self._operator, self._slope, self._sum = operator, slope, terms
        self.approximation = approximation

    def apply(self, load: Array) -> Array:
        """Return r(A) M⁻¹ load."""
        operator, x = self._operator, self._sum.apply(load)
        solves = self.approximation.function.solves
        operator.systems.work.count(Route.MULTIGRID.value, solves, self._sum.steps)
        if self._slope:
            product = operator.pencil.K @ operator.mass.solve(load[None])
            x = x + self._slope * operator.pencil.project(operator.mass.solve(product)[0])
        return x


def multigrid_inverse(operator: Operator, fit: Approximation) -> MultigridInverse | None:
    """Return the preconditioner for a function of one stage, unless factors would be faster."""
    spectrum, systems, function = operator.spectrum, operator.systems, fit.function
    assert operator.hierarchy is not None
    slope, shifts, weights = _terms(function, _FAR * spectrum.upper)
    lam = log_grid(spectrum.lower, spectrum.upper, _POINTS)
    cancellation = np.max(1 / (lam[:, None] + shifts) @ np.abs(weights) / function(lam))
    allowed = _FOR_THE_CYCLES * operator.settings.rtol
    if (error := allowed / cancellation) < _LEAST_ERROR:
        return None
    try:
        terms = FixedSum(operator.hierarchy, shifts, weights, error, _MOST_STEPS)
    except TooSlow:
        return None
    systems.work.iterations += terms.set_up_steps
    if systems.factors_pay(function.solves, terms.steps, _USES):
        return None
    total = replace(fit, error=fit.error + allowed * (1 + fit.error))
    return MultigridInverse(operator, total, slope, terms)
