"""The poles of the Krylov space, from a cost model, so that runs repeat and ranks agree.

The unit of cost is one matrix entry in a product with a vector. The constants are fitted to MUMPS
and GAMG on P1 Laplacians in 2D and 3D; a poor fit costs time, never accuracy.
"""

import math
from dataclasses import dataclass

from ...spectrum.operator import Operator

MAX_FACTORS = 3
_MAX_POLES = 6
_CALL_OVERHEAD = 2e4


@dataclass(frozen=True)
class Pole:
    """A shift, and whether it has a factor or is solved by Jacobi-preconditioned CG."""

    shift: float
    is_factored: bool


@dataclass(frozen=True)
class Costs:
    """What the steps of a solve cost on one operator."""

    factor: float
    solve: float
    product: float


def costs(operator: Operator) -> Costs:
    """Return the costs, from MUMPS's counts for the factor of K where there is one."""
    size, nonzeros = operator.pencil.size, operator.pencil.nonzeros
    product = nonzeros + 3 * size + _CALL_OVERHEAD
    if (report := operator.factor_report) is None or not operator.is_direct:
        return Costs(200 * product, (15 if operator.is_direct else 70) * product, product)
    factor = 0.075 * report.flops + 1700 * size + 30 * _CALL_OVERHEAD
    return Costs(factor, 2 * report.entries + 150 * size + 5 * _CALL_OVERHEAD, product)


def plan_poles(operator: Operator) -> tuple[list[Pole], float]:
    """Return the cheapest poles and their cost. The first is 0: the bounds have factored it."""
    spectrum, cost = operator.spectrum, costs(operator)
    # The upper bound is typically 1.2 to 2 times λ_max.
    top = max(spectrum.upper / 1.5, 2 * spectrum.lowest)
    digits = math.log(1 / operator.settings.rtol) + 1
    plans = []
    for count in range(2, _MAX_POLES + 1):
        # Evenly spaced in ln λ, with the offsets that took the fewest steps on model spectra.
        ratio = (top / spectrum.lowest) ** (1 / (count - 0.35))
        cycles = 0.14 * digits * ratio**0.25
        steps = cycles * count
        poles = [Pole(0.0, True)]
        total = cycles * cost.solve + steps * (6 * cost.product + steps * operator.pencil.size)
        for j in range(1, count):
            shift = spectrum.lowest * ratio ** (j + 0.3)
            # On average a step needs half the digits, as its tolerance relaxes.
            iterations = (
                0.28 * (digits + 6) * math.sqrt((1 + top / (3 * shift)) / operator.mass.lower**0.5)
            )
            by_cg = cycles * (iterations + 3) * cost.product
            by_factor = cost.factor + cycles * cost.solve
            may_factor = sum(pole.is_factored for pole in poles) < MAX_FACTORS
            poles.append(Pole(shift, may_factor and by_factor < by_cg))
            total += by_factor if poles[-1].is_factored else by_cg
        plans.append((poles, total))
    return min(plans, key=lambda plan: plan[1])
