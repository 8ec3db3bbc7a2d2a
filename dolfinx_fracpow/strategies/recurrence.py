"""The recurrence strategy: walk the stages, and solve every shifted system."""

import numpy as np

from ..linalg.parallel import Array
from ..rational.function import RationalFunction
from ..shifted.groups import weighted_solves
from ..shifted.systems import Keep
from ..spectrum.operator import Operator
from .progress import progress_bar


def apply_recurrence(
    operator: Operator, function: RationalFunction, loads: Array, rtol: float | None, keep: Keep
) -> tuple[Array, Array]:
    """Return r(A) M⁻¹ b for each load b, and a bound of the error from inexact solves.

    ``rtol`` is the relative residual of an iterative inner solve. With ``None`` the KSP runs as
    configured, and the result is linear in the loads.
    """
    pencil, systems, lower = operator.pencil, operator.systems, operator.spectrum.lower
    U, error = None, np.zeros(len(loads))
    loads = function.scale * loads

    # Products come first, so that the solves damp their round-off.
    for _ in range(function.power):
        loads = pencil.K @ operator.mass.solve(loads)
    for _ in range(-function.power):
        U, residuals = systems.solve(0.0, loads, rtol, keep)
        loads, error = pencil.M @ U, (error + residuals) / lower
    if U is None:
        U = pencil.project(operator.mass.solve(loads))

    groups = operator.groups if function.shifts.size else None
    with progress_bar(operator, "recurrence", function.shifts.size) as bar:
        for step, (c, weights, shifts) in enumerate(function.stages()):
            if step > 0:
                loads = pencil.M @ U
            if groups is None:
                solved, added = weighted_solves(systems, weights, shifts, loads, rtol, keep, lower)
            else:
                solved, added = groups.stage(
                    step, function.weights, function.shifts, loads, rtol, keep
                )
            U = c * U + solved
            error = error * (abs(c) + np.sum(np.abs(weights) / (lower + shifts))) + added
            bar.update(len(shifts))
    return U, error / np.sqrt(operator.mass.lower)
