"""The error of a root, with the conditioning of the whole equation, and how it is brought to rtol.

The error of x is J⁻¹ times the true residual, which is G(x) plus the errors made in evaluating G:
that of the rational function, of inexact solves, and round-off. Near a resonance ‖J⁻¹‖ is large,
and the preconditioner P does not show it. There are two estimates.

* A bound: ‖J⁻¹P‖ times the sizes of P⁻¹ of all these. GMRES on a random vector gives the norm, as
  the reciprocal of the least singular value of its Hessenberg matrix. This needs no new factor.
* If the bound is above rtol, a measurement: G(x) is evaluated again with a closer rational
  function, and J⁻¹ is applied to it and to samples of the round-off.

If the measured error is above rtol too, Newton's method goes on with tighter tolerances.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from dolfinx_fracpow.core.accuracy.power_round_off import power_round_off
from dolfinx_fracpow.core.accuracy.retry import tighten_and_retry
from dolfinx_fracpow.core.accuracy.rounding import against_exact
from dolfinx_fracpow.core.linalg.norms import size, size_of
from dolfinx_fracpow.core.linalg.parallel import EPS, Array
from dolfinx_fracpow.core.rational.schemes import Minimax, Scheme
from dolfinx_fracpow.errors import SolveError

from .fractional_term import TIGHTEST, FractionalTerm
from .gmres import Gmres
from .newton import Newton, Root
from .scaling import relative, weights_for
from .snes import Snes
from .system import Point, System

# Of rtol, the first tolerance of the fractional term. Newton's method stops at 3 times that.
_FIRST_TOLERANCE, _NEWTON_OVER_TERM = 0.1, 3
# The error ratio at which a further pass aims.
_AIM = 0.1
# The tolerance of the measuring term over that of the term that it judges.
_CLOSER = 1e-2
# The relative change in a row of J that is not worth new factors for the estimate.
_JACOBIAN_CHANGE = 1e-2
# The error of the rational function changes sign along the spectrum, so J⁻¹ may amplify it more
# than it does the fractional term itself. The bound allows this factor, and a measurement the next.
_BOUND_SAFETY, _MEASUREMENT_SAFETY = 2, 1.2
# The most by which the estimate of ‖J⁻¹P‖ is raised. It has been seen 3 times too low.
_MOST_NORM_SAFETY = 10
# In units of ε, the rounding errors of a load that agree in sign, as on a uniform mesh, and those
# that are random.
_COHERENT_ROUNDING, _RANDOM_ROUNDING = 0.5, 2


@dataclass(frozen=True)
class Solution:
    """A root and its error.

    Attributes:
        root: The result of Newton's method.
        term: The fractional term with which it was found.
        errors: The estimated relative error of each component.
        is_intended: Whether the user's own tolerances or scheme ask for no smaller error.
    """

    root: Root
    term: FractionalTerm
    errors: Array
    is_intended: bool


def solve_to_rtol(snes: Snes, system: System, scheme: Scheme, x: Array) -> Solution:
    """Solve from x, tightening the tolerances until each component meets the solver's rtol."""
    rtol = system.operator.settings.rtol
    passes: list[Solution] = []

    def attempt(tolerance: float) -> tuple[Solution, float]:
        if passes:
            # A power of ten is likely to find its factors kept from an earlier solve.
            tolerance = 10.0 ** math.floor(math.log10(tolerance))
        term = system.fractional_term(scheme, tolerance)
        newton = Newton(snes, system, term, _NEWTON_OVER_TERM * tolerance)
        start = passes[-1].root.point.x if passes else x
        if system.is_linear and not passes and not snes.has_users_test:
            start = newton.nearer_of_zero_and(start)
        try:
            root = newton.solve(start, continues=bool(passes))
        except SolveError:
            if not passes:
                raise
            # Round-off may defeat a tighter pass. The last root stands, with its estimate.
            return passes[-1], 0.0
        is_intended = snes.has_users_test or term.error > rtol
        errors = _estimate(system, term, root, tolerance, math.inf if is_intended else rtol)
        passes.append(Solution(root, term, errors, is_intended))
        # With 'ksponly', a further pass would be a Newton step that the user did not want.
        may_go_on = not is_intended and (root.is_tested or system.is_linear)
        return passes[-1], errors.max() / rtol if may_go_on else 0.0

    first = _FIRST_TOLERANCE * rtol / math.sqrt(len(system.components))
    tighten_and_retry(attempt, first, _AIM, tightest=TIGHTEST)
    # Once round-off decides, as at a double root, a later pass may be less certain than an earlier.
    best = min(reversed(range(len(passes))), key=lambda index: passes[index].errors.max())
    if not system.is_linear:
        return passes[best]
    # With one Jacobian for all passes, their estimates sample the same noise. The least is too low.
    return replace(passes[best], errors=np.max([later.errors for later in passes[best:]], axis=0))


def _estimate(
    system: System, term: FractionalTerm, root: Root, tolerance: float, target: float
) -> Array:
    """Return each component's relative error: the bound, or if that misses the target, measured."""
    point, for_rate = root.point, 1 / (1 - root.rate)
    if system.vanishing(point).all() and not system.components.norms(term.lifting).any():
        return np.zeros(len(system.components))
    system.linearise(point.x, _JACOBIAN_CHANGE)
    solver = Gmres(system, term, weights_for(system.scales(point)))
    try:
        errors = system.relative_errors(point, for_rate * _bound(system, term, point, solver))
        if not errors.max() <= target:
            closer = system.fractional_term(Minimax(), _CLOSER * tolerance)
            measured = for_rate * _measure(system, closer, point, solver)
            errors = system.relative_errors(point, measured)
    finally:
        solver.destroy()
    return against_exact(np.where(np.isnan(errors), math.inf, errors))


def _round_off(system: System) -> float:
    """Return the relative error in A^α x from rounding; x is multiplied by A up to twice."""
    if system.weight == 0 or system.pencil.range_dimension == 0:
        return 0.0
    return power_round_off(system.operator.rounding, max(system.alpha, 1))


def _rounding_loads(system: System, term: FractionalTerm, point: Point) -> list[Array]:
    """Return samples of the error in G(x): from rounding its terms, and from rounding x − ℓ."""
    sizes = EPS * (system.term_sizes(point) + system.quadratic_terms(point)).astype(point.F.dtype)
    entries = EPS * (np.abs(point.x) + np.abs(term.lifting))
    return [
        _COHERENT_ROUNDING * sizes,
        _RANDOM_ROUNDING * system.with_random_signs(sizes),
        _RANDOM_ROUNDING * term.product(system.with_random_signs(entries)),
    ]


def _bound(system: System, term: FractionalTerm, point: Point, solver: Gmres) -> Array:
    """Bound the norm of each component's error by way of ‖J⁻¹P‖."""
    pencil, norms, weights = system.pencil, system.components.norms, solver.weights
    # What P⁻¹ can make of a relative error of 1 in the fractional term g. That error need not lie
    # where g does, nor in the same component, so it may meet the least eigenvalue.
    x_size = size_of(pencil, point.x)
    reach = max(x_size, _BOUND_SAFETY * size_of(pencil, system.precondition(point.fractional)))
    if g_size := size_of(pencil, point.fractional, is_load=True):
        least_eigenvalue = system.weight * system.operator.spectrum.lowest**system.alpha
        reach = max(reach, g_size / least_eigenvalue)
    backward_error = float(relative(np.array(point.backward_error), np.array(x_size)))
    of_term = (term.error + _round_off(system) + backward_error) * reach
    loads = [point.residual, *_rounding_loads(system, term, point)]
    preconditioned = of_term + np.sum([norms(system.precondition(b)) for b in loads], axis=0)
    # The estimate of the norm is from below, and the further off the further P⁻¹J is from I.
    norm = solver.inverse_norm()
    norm *= min(max(norm, 1), _MOST_NORM_SAFETY)
    return np.asarray(norm * size(weights * preconditioned) / weights)


def _measure(system: System, closer: FractionalTerm, point: Point, solver: Gmres) -> Array:
    """Return the norm of each component's error, by solves with J."""
    point = system.evaluate(closer, point.x)
    unseen = _BOUND_SAFETY * closer.error + _round_off(system)
    loads = [
        _MEASUREMENT_SAFETY * point.residual,
        unseen * point.fractional,
        _round_off(system) * closer.product(closer.lifting.astype(point.x.dtype)),
        *_rounding_loads(system, closer, point),
    ]
    return np.asarray(np.sum([solver.solution_norms(load) for load in loads], axis=0))
