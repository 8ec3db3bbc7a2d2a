"""The poles of the Krylov space, and the route of each, from the model of their costs."""

import math
from dataclasses import dataclass
from weakref import WeakKeyDictionary

from ...shifted.routes import Route
from ...spectrum.operator import Operator

MAX_FACTORS = 3
_MAX_POLES = 6
# The digits that the last inner solve needs; each earlier one needs those still missing, too.
_LEAST_DIGITS = 2.6
# CG gives way to a factor once a solve costs this many times what it would with one, the factor's
# own share included. The first solve with a pole takes about twice the iterations of the average.
_SLOW_SOLVE = 3


@dataclass(frozen=True)
class Pole:
    """A shift, and how its systems are to be solved. A large one is in the upper half in ln λ."""

    shift: float
    route: Route
    is_large: bool = False


@dataclass(frozen=True)
class Plan:
    """The poles to cycle through, and the predicted cycles and cost of one solve."""

    poles: list[Pole]
    cycles: float
    cost: float


_plans: "WeakKeyDictionary[Operator, Plan]" = WeakKeyDictionary()


def plan_poles(operator: Operator) -> Plan:
    """Return the cheapest plan. An operator keeps its first, so later runs find their solvers."""
    if operator not in _plans:
        plans = (_plan(operator, count) for count in range(2, _MAX_POLES + 1))
        _plans[operator] = min(plans, key=lambda plan: plan.cost)
    return _plans[operator]


def _plan(operator: Operator, count: int) -> Plan:
    spectrum, costs, of_K = operator.spectrum, operator.systems.costs, operator.systems.route_of_K
    lowest, digits = spectrum.lowest, -math.log10(operator.settings.rtol)
    # The upper bound is typically 1.2 to 2 times λ_max.
    top = max(spectrum.upper / 1.5, 2 * lowest)
    # Evenly spaced in ln λ, with the offsets that took the fewest steps on model spectra.
    ratio = (top / lowest) ** (1 / (count - 0.35))
    shifts = [lowest * ratio ** (j + 0.3) for j in range(count)]
    cycles = 0.32 * (digits + 0.4) * ratio**0.25
    steps = cycles * count
    total = steps * (6 * costs.product + steps * operator.pencil.size)

    def solving(route: Route, shift: float) -> float:
        return cycles * costs.solve(route, digits / 2 + _LEAST_DIGITS, lowest + shift)

    poles = []
    if of_K in (Route.FACTOR, Route.MULTIGRID):
        # The bounds have paid for this solver, and a shift would hardly speed it up.
        poles, shifts = [Pole(0.0, of_K)], shifts[1:]
        total += solving(of_K, 0.0)
    for shift in shifts:
        routes = [Route.JACOBI]
        if operator.chooses_routes:
            routes += [Route.INCOMPLETE] + [Route.MULTIGRID] * (of_K is Route.MULTIGRID)
        factors = sum(pole.route is Route.FACTOR for pole in poles)
        if of_K is Route.FACTOR and factors < MAX_FACTORS:
            routes.append(Route.FACTOR)
        prices = {route: costs.set_up(route) + solving(route, shift) for route in routes}
        route = min(prices, key=prices.__getitem__)
        poles.append(Pole(shift, route, route is not Route.FACTOR and shift**2 > lowest * top))
        total += prices[route]
    return Plan(poles, cycles, total)


def poles_for_a_run(operator: Operator, may_factor_more: bool = True) -> list[Pole]:
    """Return the poles to cycle through, with their routes in place.

    With ``may_factor_more``, those that have been iterated on for long enough move to factors.
    """
    systems, plan = operator.systems, plan_poles(operator)
    most_cost = math.inf
    if operator.chooses_routes and systems.has_room_for_a_factor:
        most_cost = _SLOW_SOLVE * (systems.costs.factor / plan.cycles + systems.costs.back_solve)
    for pole in plan.poles:
        if pole.shift > 0:
            systems.iterative.assign(pole.shift, pole.route, most_cost)
    if operator.chooses_routes and may_factor_more:
        systems.factor_what_pays()
    return plan.poles
