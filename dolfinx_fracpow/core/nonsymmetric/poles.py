"""The poles of the Krylov space of an accretive operator. A poor choice costs only time."""

import math
from dataclasses import dataclass

from dolfinx_fracpow.core.operator import Operator
from dolfinx_fracpow.core.rational.field_of_values import Rectangle

# A shift that is predicted to need more iterations of GMRES gets a factor, whatever that costs.
MOST_ITERATIONS = 100
_MAX_POLES = 12
_MAX_FACTORS = 6
# LU has twice the arithmetic and the entries of a Cholesky factor, but the same overheads.
_LU_FACTOR, _LU_SOLVE = 2.0, 1.3
# The upper bound of the spectrum is typically so many times λ_max.
_UPPER_OVER_TOP = 1.5
# These are fitted to the steps that advection–diffusion took on the unit square. n poles take
# _CYCLES · ln(e/rtol) · exp(length/4n) cycles, where length is ln κ with the part below the knee
# counted 1 + _BELOW_THE_KNEE times. Pole j lies (j + _FIRST_POLE)/(n + _LAST_POLE) of the way from
# ln λ_min to ln λ_max. GMRES takes _GMRES_RATE · (ln(e/rtol) + _GMRES_EXTRA) iterations for each
# unit of √(condition of the shifted system) + height/shift.
_CYCLES, _BELOW_THE_KNEE = 0.24, 0.3
_FIRST_POLE, _LAST_POLE = 0.6, 0.1
_GMRES_RATE, _GMRES_EXTRA = 0.28, 6


@dataclass(frozen=True)
class FieldPlan:
    """The poles of a Krylov space, and what a first solve is predicted to take.

    Attributes:
        poles: Each shift, and whether it has a factor.
        steps: The dimension of the space.
        cost: The whole cost, counted in shifts of the recurrence.
    """

    poles: list[tuple[float, bool]]
    steps: float
    cost: float


def plan_for_field(operator: Operator, field: Rectangle, rtol: float) -> FieldPlan:
    """Return the plan that is predicted to cost least. ``operator`` is the Hermitian part's."""
    costs, size = operator.systems.costs, operator.pencil.size
    factor, back_solve = _LU_FACTOR * costs.factor, _LU_SOLVE * costs.back_solve
    low = operator.spectrum.lowest
    top = max(math.hypot(field.upper, field.height) / _UPPER_OVER_TOP, 2 * low)
    # Advection keeps the field of values in a parabola, which is wider than it is long up to about
    # this modulus. Real poles do less there.
    knee = min(max(field.height**2 / (4 * field.upper), low), top)
    length = math.log(top / low) + _BELOW_THE_KNEE * math.log(knee / low)
    digits = math.log(1 / rtol) + 1
    plans = []
    for count in range(1, _MAX_POLES + 1):
        cycles = _CYCLES * digits * math.exp(length / (4 * count))
        steps = cycles * count
        poles, total = [], steps * (4 * costs.product + steps * size)
        for j in range(count):
            shift = low * (top / low) ** ((j + _FIRST_POLE) / (count + _LAST_POLE))
            spread = math.sqrt((1 + top / (3 * shift)) / operator.mass.lower**0.5)
            iterations = _GMRES_RATE * (digits + _GMRES_EXTRA) * (spread + field.height / shift)
            by_gmres = cycles * 2 * (iterations + 3) * costs.product
            by_factor = factor + cycles * back_solve
            is_factored = by_factor < by_gmres or iterations > MOST_ITERATIONS
            poles.append((shift, is_factored))
            total += by_factor if is_factored else by_gmres
        if sum(is_factored for _, is_factored in poles) <= _MAX_FACTORS:
            plans.append(FieldPlan(poles, steps, total / (factor + back_solve)))
    return min(plans, key=lambda candidate: candidate.cost)
