"""Chooses the poles of the Krylov space, and the route of each, for the least predicted cost.

Candidates have two to six shifts, evenly spaced in ln λ. Potential theory predicts the steps that
each needs, and ``shifted.costs`` what their solves cost.
"""

import math

import numpy as np

from dolfinx_fracpow.core.operator import Operator
from dolfinx_fracpow.core.rational.function import Reals
from dolfinx_fracpow.core.shifted.poles import Plan, Pole
from dolfinx_fracpow.core.shifted.routes import Route
from dolfinx_fracpow.core.shifted.systems import MAX_FACTORS, Keep

# A second factor saves a small part of a solve, which is not worth this many bytes on each rank.
_HUGE_FACTOR = 1e9
_MAX_POLES = 6
# Solving with K's factor more than once in a cycle lets the next shift be large enough for CG.
_MOST_USES_OF_K = 3
# The first shift over λ_min; where that is 0, its place in the spacing; the last shift over λ_max.
_FIRSTS, _ANCHORS, _LASTS = (0.6, 1, 2, 5), (1, 3, 10, 30), (0.02, 0.06, 0.15, 0.3)
# The part of the predicted steps that model spectra needed. Loads have less weight high up.
_AT_THE_LOW_END, _AT_THE_HIGH_END = 0.9, 0.5
# The digits that the last inner solve needs; each earlier one needs those still missing, too.
_LEAST_DIGITS = 3
# CG gives way to a factor once a solve costs this many times what it would with one, the factor's
# own cost included. The first solve with a pole takes about twice the iterations of the average.
_SLOW_SOLVE = 3
# Gershgorin's bound is typically 1.2 to 2 times λ_max.
_UPPER_OVER_LARGEST = 1.5
# No step is trusted to cut an error by more than this factor, even at its own pole.
_BEST_CUT = 1e-3


def plan_poles(operator: Operator) -> Plan:
    """Return the cheapest plan. An operator keeps its first, so later runs find their solvers."""
    if operator.krylov_plan is None:
        plans = (_plan(operator, count) for count in range(2, _MAX_POLES + 1))
        operator.krylov_plan = min(plans, key=lambda plan: plan.cost)
    return operator.krylov_plan


def _candidates(
    count: int, kappa: float, starts_at_zero: bool, most_uses: int
) -> tuple[Reals, Reals]:
    """Return rows of shifts, in units of λ_min and even in ln λ, and their uses in a cycle."""
    firsts = np.array(_ANCHORS if starts_at_zero else _FIRSTS)[:, None, None]
    lasts = np.maximum(kappa * np.array(_LASTS)[:, None], 2 * firsts)
    spacings = (firsts * (lasts / firsts) ** np.linspace(0, 1, count)).reshape(-1, count)
    spacings[:, 0] *= not starts_at_zero
    shifts = np.tile(spacings, (most_uses, 1))
    uses = np.ones_like(shifts)
    uses[:, 0] = np.repeat(np.arange(1, most_uses + 1), len(spacings))
    return shifts, uses


def _cycles(shifts: Reals, uses: Reals, kappa: float, rtol: float) -> Reals:
    """Predict, from potential theory, the cycles through each row of shifts with their ``uses``.

    λ^-α is a mean of resolvents 1/(λ + t). A step with the shift σ cuts the error in one of them by
    |w(t) − w(σ)|/(w(t) + w(σ)), where w(t) = √((t + 1)/(t + κ)). The slowest t decides.
    """
    t = np.append(0, np.geomspace(0.5, 30 * kappa, 24))
    w, at_shifts = (np.sqrt((x + 1) / (x + kappa)) for x in (t, shifts[:, :, None]))
    cuts = np.abs(w - at_shifts) / (w + at_shifts) + _BEST_CUT
    gains = -(uses[:, :, None] * np.log(cuts)).sum(axis=1)
    needed = _AT_THE_LOW_END + (_AT_THE_HIGH_END - _AT_THE_LOW_END) * w**0.25
    return np.asarray(math.log(1.5 / rtol) * np.max(needed / np.maximum(gains, 1e-3), axis=1))


def _plan(operator: Operator, count: int) -> Plan:
    spectrum, costs, of_K = operator.spectrum, operator.systems.costs, operator.systems.route_of_K
    lowest, rtol = spectrum.lowest, operator.settings.rtol
    kappa = max(spectrum.upper / _UPPER_OVER_LARGEST / lowest, 2)
    is_shared = operator.systems.iterative.hierarchy is not None
    # If the bounds have paid for a solver that serves K alone, the first pole should use it.
    starts_at_zero = of_K is Route.FACTOR or not is_shared
    repeats_K = of_K is Route.FACTOR and operator.chooses_routes
    most_uses = min(_MOST_USES_OF_K, count - 1) if repeats_K else 1
    shifts, uses = _candidates(count, kappa, starts_at_zero, most_uses)
    cycles = _cycles(shifts, uses, kappa, rtol)
    solves, digits = cycles[:, None] * uses, _LEAST_DIGITS - math.log10(rtol) / 2

    routes = [Route.MULTIGRID if is_shared else Route.JACOBI, *[of_K] * starts_at_zero]
    solving = [solves * costs.solve(route, digits, lowest * (1 + shifts)) for route in routes]
    prices = np.array([costs.set_up(r) + price for r, price in zip(routes, solving, strict=True)])
    if starts_at_zero:
        prices[:-1, :, 0], prices[-1, :, 0] = np.inf, solving[-1][:, 0]
        is_huge = operator.chooses_routes and costs.factor_bytes > _HUGE_FACTOR
        prices[-1, :, 1 if is_huge else MAX_FACTORS :] = np.inf
    totals = prices.min(axis=0).sum(axis=1) + costs.krylov_steps(solves.sum(axis=1))
    best = int(np.argmin(totals))
    poles = []
    for shift, choice in zip(shifts[best], prices[:, best].argmin(axis=0), strict=True):
        is_large = routes[choice] is not Route.FACTOR and shift**2 > kappa
        poles.append(Pole(float(lowest * shift), routes[choice], bool(is_large)))
    for use in range(1, int(uses[best, 0])):
        poles.insert(2 * use, poles[0])
    return Plan(poles, float(cycles[best]), float(totals[best]))


def prepare_poles(operator: Operator, may_factor_more: bool = True) -> list[Pole]:
    """Give the planned poles their routes, and return them.

    With ``may_factor_more``, those that have been iterated on for long enough move to factors.
    """
    systems, plan = operator.systems, plan_poles(operator)
    most_cost = math.inf
    if operator.chooses_routes and systems.has_room_for_a_factor:
        most_cost = _SLOW_SOLVE * (systems.costs.factor / plan.cycles + systems.costs.back_solve)
        if systems.costs.factor_bytes > _HUGE_FACTOR:
            most_cost *= _SLOW_SOLVE
    if plan.poles[0].shift == 0 and systems.least_shift in systems.factored_shifts:
        # The bounds left it as the scratch factor, which another pole's would overwrite.
        systems.factor(0.0, Keep.YES)
    for pole in plan.poles:
        if pole.shift > 0:
            systems.iterative.assign(pole.shift, pole.route, most_cost)
    if operator.chooses_routes and may_factor_more:
        systems.factor_what_pays()
    return plan.poles
