"""Whether K needs a factor: decided by trying to bound its spectrum without one."""

import math

from dolfinx_fracpow.core.linalg.matrix import has_near_null_space
from dolfinx_fracpow.core.shifted.costs import Costs
from dolfinx_fracpow.core.shifted.iterative import MOST_ITERATIONS
from dolfinx_fracpow.core.shifted.routes import Route
from dolfinx_fracpow.core.shifted.systems import Keep, ShiftedSystems
from dolfinx_fracpow.errors import OperatorError

from .certificate import Certifier, LowEnd, PreconditionedCertifier
from .lane_certificate import LaneCertifier

# Below this size every route takes milliseconds, and a factor is the one that cannot fail.
SMALL = 2000
# The work of a usual solve by a Krylov space with factors, as factorisations and back-solves.
_FACTORS, _BACK_SOLVES = 2, 32
# The iterations of the bounds on a Laplacian, and their part of all the iterations of a solve.
_USUAL_ITERATIONS, _BOUNDS_PART = 8, 0.25
# With rigid-body modes, coarsening takes four times as long, and the bounds twice the iterations.
# This budget is that of 2D elasticity with 70,000 unknowns, from where multigrid wins.
_USUAL_WITH_MODES = 22
# The least budget if the user asks for multigrid. Gauss–Seidel alone needs less on small problems.
_ON_REQUEST = 300
# The budget without coarse levels, which is enough if a reaction term dominates.
_SMOOTHER_ALONE = 16


def _budget(costs: Costs) -> float:
    """Return the iterations of the bounds beyond which factors would solve the problem sooner."""
    by_factors = _FACTORS * costs.factor + _BACK_SOLVES * costs.back_solve
    return _BOUNDS_PART * (by_factors - costs.coarsening) / costs.step_on_all_lanes


def _certified(systems: ShiftedSystems, certifier: Certifier, route: str) -> LowEnd | None:
    try:
        return certifier.low_end()
    finally:
        systems.work.count(route, 0, certifier.iterations)


def bound_by_multigrid(systems: ShiftedSystems, is_requested: bool) -> LowEnd | None:
    """Put K on the multigrid route if that bounds λ_min in time, and else leave it to a factor."""
    shift, iterative, costs = systems.least_shift, systems.iterative, systems.costs
    if systems.pencil.size < SMALL and not is_requested:
        return None
    least = _ON_REQUEST * is_requested if systems.has_room_for_a_factor else MOST_ITERATIONS
    usual = _USUAL_WITH_MODES if has_near_null_space(systems.pencil.K.mat) else _USUAL_ITERATIONS
    if max(_budget(costs), least) < usual:
        return None
    iterative.share_a_hierarchy()
    iterative.assign(shift, Route.MULTIGRID)
    limit = math.inf if systems.pencil.suits_coarsening else _SMOOTHER_ALONE
    most = max(min(_budget(costs), limit), least)
    try:
        certifier = (
            PreconditionedCertifier(systems.pencil, iterative.solver(shift).precondition, 2 * most)
            if iterative.hierarchy is None
            else LaneCertifier(iterative.hierarchy, most)
        )
    except OperatorError:
        # PETSc's multigrid may break down on a definite matrix, too.
        low_end = None
    else:
        low_end = _certified(systems, certifier, Route.MULTIGRID.value)
    if low_end is None:
        iterative.give_up_multigrid(shift)
        systems.require_room_for_a_factor()
    else:
        costs.learn_multigrid_rate(low_end.iterations_per_digit, low_end.lowest)
    return low_end


def bound_with_named_cg(systems: ShiftedSystems) -> LowEnd | None:
    """Bound λ_min with the preconditioner that the user gave to CG, which must be symmetric."""
    if systems.pencil.size < SMALL:
        return None
    solver = systems.factor(0.0, Keep.NO)
    if not solver.meets_negative_directions:
        return None
    assert solver.ksp is not None
    certifier = PreconditionedCertifier(systems.pencil, solver.precondition, solver.ksp.max_it)
    return _certified(systems, certifier, solver.name)
