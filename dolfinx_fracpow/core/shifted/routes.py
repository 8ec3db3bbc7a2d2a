"""The ways to solve a shifted system, and PETSc's options for those that need no factor."""

from collections.abc import Mapping
from enum import Enum

from dolfinx_fracpow.core.linalg.pencil import Pencil
from dolfinx_fracpow.core.multigrid.coarsening import BOOMERAMG, takes_boomeramg


class Route(Enum):
    """A factor, or CG with a preconditioner. A solver that the user names stands in for FACTOR.

    MULTIGRID is the hierarchy that all shifts share. Where there is none, as when options are meant
    for a KSP, it is PETSc's own multigrid, set up for each shift.
    """

    FACTOR = "factor"
    MULTIGRID = "multigrid"
    JACOBI = "Jacobi"


def names_a_solver(chosen: Mapping[str, object]) -> bool:
    """Return whether a user's options say how to solve, and not just when to stop or to report."""
    return any(key == "ksp_type" or not key.startswith(("ksp_", "cg_", "mass_")) for key in chosen)


def cg_options(route: Route, pencil: Pencil) -> dict[str, object]:
    """Return the options of a KSP on an iterative route."""
    if route is Route.JACOBI:
        return {"ksp_type": "cg", "pc_type": "jacobi"}
    if not takes_boomeramg(pencil.K.mat):
        return {"ksp_type": "cg", "pc_type": "gamg"}
    hypre = {f"pc_hypre_boomeramg_{key}": value for key, value in BOOMERAMG.items()}
    return {"ksp_type": "cg", "pc_type": "hypre", **hypre}
