"""What MUMPS reports about a factorisation. The codes are from its users' guide."""

from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

WORKSPACE_TOO_SMALL = (-8, -9, -14, -15, -17, -20)
OUT_OF_MEMORY = (-5, -7, -13, -19)
SINGULAR = (-6, -10, -40)


@dataclass(frozen=True)
class Report:
    """The outcome of a factorisation, the same on every rank."""

    status: int
    entries: float
    flops: float
    extra_workspace_percent: int
    negative_pivots: int | None


def report(pc: PETSc.PC) -> Report | None:
    """Return MUMPS's report, or ``None`` if the preconditioner is something else."""
    if pc.getType() not in ("cholesky", "lu") or pc.getFactorSolverType() != "mumps":
        return None
    factor = pc.getFactorMatrix()
    entries = factor.getMumpsInfog(29)
    has_inertia = pc.getType() == "cholesky" and not np.iscomplexobj(PETSc.ScalarType(0))
    result = Report(
        status=factor.getMumpsInfog(1),
        entries=entries if entries >= 0 else -1e6 * entries,
        flops=factor.getMumpsRinfog(3),
        extra_workspace_percent=factor.getMumpsIcntl(14),
        negative_pivots=factor.getMumpsInfog(12) if has_inertia else None,
    )
    # Our reference would otherwise keep the factor until PETSc next collects garbage.
    factor.destroy()
    return result
