"""Σ_j w_j (K + σ_j M)⁻¹ b to a tolerance, for a block of loads.

With residuals r_j, the error is at most Σ_j |w_j| ‖r_j‖/(λ_min + σ_j) in the mass norm, where ‖r‖
is the norm of M⁻¹. The shifts go through the lanes in rising order, so that the lanes of a group
need about as many iterations as one another.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dolfinx_fracpow.core.linalg.parallel import EPS, Array, total

from .hierarchy import Hierarchy
from .iteration import Breakdown, Iteration
from .kernel import SINGLE, WIDE

# After so many steps, a group's part of the sum is near enough to its final size.
_STEPS_TO_SIZE = 2
# The last group's share of the tolerance over another's. Its shifts gain two digits in a step.
_LAST_GROUP = 0.2
# A residual of up to this many ε D|x|, for the diagonal D, is what any stable solver leaves.
_ROUNDINGS = 4
_RESTARTS = 3


class TooSlow(Exception):
    """The iteration broke down, or used up the steps that it was given."""


@dataclass(frozen=True)
class Sum:
    """The terms, and when to stop.

    Attributes:
        shifts: The σ_j, in rising order.
        weights: The w_j.
        gains: The error that a unit residual of each term can cause.
        path_gains: The same for the rounding along a unit path; see ``Iteration.path``.
        rtol: The error allowed, over the size of the result, or else of the load.
        is_relative_to_load: Which of the two.
        most_steps: The limit for each group of lanes.
    """

    shifts: Array
    weights: Array
    gains: Array
    path_gains: Array
    rtol: float
    is_relative_to_load: bool
    most_steps: float


def solve_sum(
    hierarchy: Hierarchy,
    terms: Sum,
    loads: Array,
    report: Callable[[int, int], None],
    own_shifts: Array | float = 0.0,
) -> tuple[Array, Array, Array]:
    """Return the sum for each load, Σ gain · residual, and Σ path_gain · path.

    The loads must be orthogonal to the null space, and the results are. After each group of lanes,
    ``report`` gets the number of real systems that it solved, and its steps. Each load's σ_j
    are raised by its entry of ``own_shifts``. Raises ``TooSlow``.
    """
    pencil, is_complex = hierarchy.pencil, np.iscomplexobj(loads)
    parts = np.vstack([loads.real, loads.imag]) if is_complex else loads
    own_shifts = np.resize(own_shifts, len(parts))
    results, errors = np.zeros_like(parts), np.zeros((2, len(parts)))
    wanted = np.flatnonzero(total(pencil.comm, parts.any(axis=1).astype(int)))
    while len(wanted):
        # A power of two of loads leaves no lane idle, while there are shifts to fill the rest.
        count = min(len(wanted), WIDE.lanes)
        count = count if len(terms.shifts) == 1 else 2 ** int(math.log2(count))
        rows, wanted = wanted[:count], wanted[count:]
        results[rows], errors[:, rows] = _solve_real(
            hierarchy, terms, parts[rows], own_shifts[rows], report
        )
    if is_complex:
        results = results[: len(loads)] + 1j * results[len(loads) :]
        errors = np.hypot(*np.split(errors, 2, axis=1))
    return results, errors[0], errors[1]


def solve_shifted(
    hierarchy: Hierarchy,
    shifts: Array,
    loads: Array,
    rtol: float,
    is_relative_to_load: bool,
    most_steps: float,
    report: Callable[[int, int], None],
) -> tuple[Array, Array]:
    """Return (K + σM)⁻¹b for each load and its σ, and the residual's size beyond rounding.

    That is at most ``rtol`` times the size of the load, or else of the solution. Where the rounding
    of CG's steps could matter, it restarts on the true residual.
    """
    pencil, one = hierarchy.pencil, np.ones(1)
    terms = Sum(0 * one, one, one, one, rtol, is_relative_to_load, most_steps)
    x, sizes, paths = solve_sum(hierarchy, terms, loads, report, shifts)
    target = rtol * (pencil.load_size(loads) if is_relative_to_load else pencil.norm(x))
    for _ in range(_RESTARTS):
        if np.all(_ROUNDINGS * EPS * math.sqrt(pencil.stiffness) * paths <= target):
            break
        residuals = pencil.project_load(loads - pencil.K @ x - shifts[:, None] * (pencil.M @ x))
        diagonal = pencil.K_diagonal + shifts[:, None] * pencil.M_diagonal
        floor, true = _ROUNDINGS * EPS * pencil.load_size(diagonal * x), pencil.load_size(residuals)
        sizes = np.maximum(sizes, true - floor)
        if np.all(sizes <= target):
            break
        wanted = np.min(target[true > 0] / true[true > 0])
        terms = replace(terms, rtol=wanted, is_relative_to_load=True)
        more, sizes, paths = solve_sum(hierarchy, terms, residuals, report, shifts)
        x = x + more
    return x, sizes


def _solve_real(
    hierarchy: Hierarchy,
    terms: Sum,
    loads: Array,
    own_shifts: Array,
    report: Callable[[int, int], None],
) -> tuple[Array, Array]:
    pencil, count = hierarchy.pencil, len(loads)
    width = WIDE.lanes // count
    firsts = range(0, len(terms.shifts), width)
    results, errors, round_off = np.zeros_like(loads), np.zeros(count), np.zeros(count)
    sizes = pencil.load_size(loads) if terms.is_relative_to_load else np.zeros(count)
    for done, first in enumerate(firsts):
        busy = count * len(terms.shifts[first : first + width])
        layout = SINGLE if busy == 1 else WIDE
        # Lane j has the load j mod count. An idle lane repeats the last shift, with no weight.
        lanes = np.arange(layout.lanes)
        term, is_busy = first + np.minimum(lanes, busy - 1) // count, lanes < busy
        weights, gains = terms.weights[term] * is_busy, terms.gains[term] * is_busy
        shifts = terms.shifts[term] + own_shifts[lanes % count]
        iteration = Iteration(hierarchy, layout, shifts, loads)
        u = iteration.new_sum(is_summed=count == 1)
        try:
            while True:
                bounds = np.bincount(lanes % count, gains * iteration.residuals, count)
                # What the earlier groups have left of the tolerance is shared among the others.
                sharers = max(len(firsts) - done - 1 + _LAST_GROUP, 1)
                if np.all(bounds <= (terms.rtol * sizes - errors) / sharers):
                    break
                if len(iteration.steps) >= terms.most_steps:
                    raise TooSlow
                iteration.cg_step(weights, u)
                if len(iteration.steps) == _STEPS_TO_SIZE and not terms.is_relative_to_load:
                    # With positive weights, a part of the sum is smaller than the whole.
                    partial = pencil.project(results + _by_load(u, count))
                    sizes = np.maximum(sizes, pencil.norm(partial))
        except Breakdown as error:
            raise TooSlow from error
        finally:
            report(busy, len(iteration.steps))
        results += _by_load(u, count)
        errors += bounds
        paths = terms.path_gains[term] * is_busy * iteration.path
        round_off += np.bincount(lanes % count, paths, count)
    return pencil.project(results).real, np.array([errors, round_off])


def _by_load(u: Array, count: int) -> Array:
    """Return a row for each load, with the sum of its lanes."""
    return np.asarray((np.arange(count)[:, None] == np.arange(u.shape[1]) % count) @ u.T)
