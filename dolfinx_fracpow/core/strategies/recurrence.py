"""The recurrence strategy: walk the stages, and solve every shifted system."""

import numpy as np

from dolfinx_fracpow.core.accuracy.power_round_off import RoundingSite
from dolfinx_fracpow.core.linalg.parallel import Array
from dolfinx_fracpow.core.operator import Operator
from dolfinx_fracpow.core.rational.function import RationalFunction
from dolfinx_fracpow.core.shifted.groups import weighted_solves
from dolfinx_fracpow.core.shifted.systems import Keep


def apply_recurrence(
    operator: Operator,
    function: RationalFunction,
    loads: Array,
    rtol: float | None,
    keep: Keep,
    sources: list[RoundingSite] | None = None,
) -> tuple[Array, Array]:
    """Return r(A) M⁻¹ b for each load b, and a bound of the error from inexact solves.

    ``rtol`` is the relative residual of an iterative inner solve. With ``None`` the KSP runs as
    configured, and the result is linear in the loads. The places where round-off arises are
    appended to ``sources``, but for those of the fraction's solves.
    """
    pencil, systems, lower = operator.pencil, operator.systems, operator.spectrum.lower
    U, error = None, np.zeros(len(loads))
    loads = function.scale * loads

    def record(matrix: str, vectors: Array, applied: int, weight: float = 1.0) -> None:
        if sources is not None:
            sources.append(RoundingSite(matrix, vectors, applied, weight / abs(function.scale)))

    # Products come first, so that the solves damp their round-off.
    for done in range(function.power):
        x = operator.mass.solve(loads)
        record("M", x, done)
        record("K", x, done + 1)
        loads = pencil.K @ x
    if function.power < 0:
        # The coefficients of these loads are never formed.
        record("M", loads / pencil.M_diagonal, 0, operator.mass.lower**-0.5)
    for done in range(-function.power):
        U, residuals = systems.solve(0.0, loads, rtol, keep)
        record("K", U, -done)
        loads, error = pencil.M @ U, (error + residuals) / lower
    if U is None:
        U = pencil.project(operator.mass.solve(loads))
    # Every stage rounds its load again.
    record("M", U, function.power, max(len(function.constants), 1) ** 0.5)

    groups = operator.groups if function.shifts.size else None
    with operator.progress_bar("recurrence", function.shifts.size) as bar:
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
