"""Poles for a Krylov space that needs no factorisation of its own."""

import math

from dolfinx_fracpow.core.operator import Operator
from dolfinx_fracpow.core.shifted.routes import Route
from dolfinx_fracpow.core.strategies.krylov.planning import Pole, prepare_poles

# A shift serves nearly as well as one that is this many times larger or smaller.
_NEAR = 5.0
# A route belongs to a shift, and the planned one has to keep its own.
_ASIDE = 1.01


def prepare_poles_without_factoring(operator: Operator) -> list[Pole]:
    """Return the planned poles, with each missing factor replaced by a near one or by CG.

    CG is too slow for the pole 0. If no factor is near that, the plan stays as it is.
    """
    systems, lowest = operator.systems, operator.spectrum.lowest
    planned, poles = prepare_poles(operator, may_factor_more=False), []
    for pole in planned:
        shift = max(pole.shift, systems.least_shift)
        if systems.iterative.route(shift) is not Route.FACTOR or shift in systems.factored_shifts:
            poles.append(pole)
            continue
        gaps = {s: abs(math.log((s + lowest) / (shift + lowest))) for s in systems.factored_shifts}
        if gaps and min(gaps.values()) <= math.log(_NEAR):
            poles.append(Pole(min(gaps, key=gaps.__getitem__), Route.FACTOR))
        elif pole.shift == 0:
            return planned
        else:
            route = Route.JACOBI if systems.iterative.hierarchy is None else Route.MULTIGRID
            is_large = shift**2 > lowest * operator.spectrum.upper
            poles.append(Pole(_ASIDE * shift, route, is_large))
            systems.iterative.assign(_ASIDE * shift, route)
    return poles
