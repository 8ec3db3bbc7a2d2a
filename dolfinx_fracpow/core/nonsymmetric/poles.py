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
    """Return the cheapest poles, given the operator of the Hermitian part."""
    costs, size = operator.systems.costs, operator.pencil.size
    factor, back_solve = _LU_FACTOR * costs.factor, _LU_SOLVE * costs.back_solve
    low = operator.spectrum.lowest
    top = max(math.hypot(field.upper, field.height) / 1.5, 2 * low)
    # Advection keeps the field of values in a parabola, which is wider than it is long up to about
    # this modulus. Real poles do less there.
    knee = min(max(field.height**2 / (4 * field.upper), low), top)
    length = math.log(top / low) + 0.3 * math.log(knee / low)
    digits = math.log(1 / rtol) + 1
    plans = []
    for count in range(1, _MAX_POLES + 1):
        # The constants are fitted to the steps that advection–diffusion took on the unit square.
        cycles = 0.24 * digits * math.exp(length / (4 * count))
        steps = cycles * count
        poles, total = [], steps * (4 * costs.product + steps * size)
        for j in range(count):
            shift = low * (top / low) ** ((j + 0.6) / (count + 0.1))
            spread = math.sqrt((1 + top / (3 * shift)) / operator.mass.lower**0.5)
            iterations = 0.28 * (digits + 6) * (spread + field.height / shift)
            by_gmres = cycles * 2 * (iterations + 3) * costs.product
            by_factor = factor + cycles * back_solve
            is_factored = by_factor < by_gmres or iterations > MOST_ITERATIONS
            poles.append((shift, is_factored))
            total += by_factor if is_factored else by_gmres
        if sum(is_factored for _, is_factored in poles) <= _MAX_FACTORS:
            plans.append(FieldPlan(poles, steps, total / (factor + back_solve)))
    return min(plans, key=lambda candidate: candidate.cost)
