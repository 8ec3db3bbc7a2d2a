"""Whether K needs a factor: decided by trying to bound its spectrum without one."""

import math
from collections.abc import Callable

from dolfinx_fracpow.core.linalg.parallel import Array
from dolfinx_fracpow.core.shifted.routes import Route
from dolfinx_fracpow.core.shifted.systems import Keep, ShiftedSystems
from dolfinx_fracpow.errors import OperatorError

from .certificate import Certifier, LowEnd

# Below this size every route takes milliseconds, and a factor is the one that cannot fail.
SMALL = 3000
# The work on K and on the lowest poles in a usual solve, as back-solves or as digits of CG, and
# the share of those digits that the bounds take.
_BACK_SOLVES, _DIGITS, _BOUNDS_SHARE = 16, 40, 0.35
# CG must be predicted to beat a factor by this much, since it is the less sure of the two.
_HANDICAP = 1.8
# An earlier route needs far less memory than the next, so it is tried even if somewhat slower.
_LEANER = 1.5
# Of a solve with a factor, what each attempt may waste. Two stay within a third of the whole.
_WASTE = 0.2
# A factor that would not fit in the memory counts as this much dearer.
_LAST_RESORT = 20
# On two ranks a product is twice as fast, and MUMPS 1.4 times.
_FACTOR_IN_PARALLEL = 1.4


def _budgets(systems: ShiftedSystems) -> dict[Route, float]:
    """Return the routes that are worth a try, and the iterations that each may take."""
    if systems.pencil.size < SMALL:
        return {}
    costs = systems.costs
    by_factor = costs.factor + _BACK_SOLVES * costs.back_solve
    if systems.pencil.comm.size > 1:
        by_factor *= _FACTOR_IN_PARALLEL
    if not systems.has_room_for_a_factor:
        by_factor *= _LAST_RESORT
    candidates = costs.light_routes[0], Route.MULTIGRID
    predicted = {
        route: costs.set_up(route)
        + costs.iterating(route, _DIGITS * costs.rate(route, costs.levels))
        for route in candidates
    }
    budgets = {}
    for index, route in enumerate(candidates):
        next_best = min((predicted[later] for later in candidates[index + 1 :]), default=math.inf)
        if _HANDICAP * predicted[route] < by_factor and predicted[route] < _LEANER * next_best:
            most = min(_WASTE * by_factor - costs.set_up(route), 2 * _BOUNDS_SHARE * next_best)
            # An attempt that cannot finish even if the prediction holds is not worth starting.
            needed = _BOUNDS_SHARE * (predicted[route] - costs.set_up(route))
            if most > 0.5 * needed:
                budgets[route] = max(most, 1.5 * needed) / costs.iterating(route, 1)
    return budgets


def _certified(
    systems: ShiftedSystems, precondition: Callable[[Array], Array], name: str, most: float
) -> LowEnd | None:
    certifier = Certifier(systems.pencil, precondition, most)
    try:
        return certifier.low_end()
    finally:
        systems.work.count(name, 0, certifier.iterations)


def bound_without_factor(systems: ShiftedSystems) -> LowEnd | None:
    """Give K the first iterative route that bounds λ_min in time, or leave it to a factor."""
    shift, iterative = systems.least_shift, systems.iterative
    for route, most in _budgets(systems).items():
        iterative.assign(shift, route)
        try:
            solver = iterative.solver(shift)
        except OperatorError:
            # An incomplete factor may break down on a definite matrix, too.
            low_end = None
        else:
            low_end = _certified(systems, solver.precondition, route.value, most)
        if low_end is not None:
            systems.costs.learn_rate(route, low_end.iterations_per_digit, low_end.lowest)
            return low_end
        iterative.withdraw(shift)
    return None


def bound_with_named_cg(systems: ShiftedSystems) -> LowEnd | None:
    """Bound λ_min with the preconditioner that the user gave to CG, which must be symmetric."""
    if systems.pencil.size < SMALL:
        return None
    solver = systems.factor(0.0, Keep.NO)
    if not solver.meets_negative_directions:
        return None
    assert solver.ksp is not None
    return _certified(systems, solver.precondition, solver.name, solver.ksp.max_it)
