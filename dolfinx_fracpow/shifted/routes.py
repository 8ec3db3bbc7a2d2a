"""The ways to solve a shifted system, and the options of those that need no factor."""

from collections.abc import Mapping
from enum import Enum

from . import options


class Route(Enum):
    """A factor, or CG with a preconditioner. A solver that the user names stands in for FACTOR."""

    FACTOR = "factor"
    MULTIGRID = "multigrid"
    INCOMPLETE = "incomplete factor"
    JACOBI = "Jacobi"


# The routes that may serve K itself, in the order in which they are tried.
FOR_K = (Route.INCOMPLETE, Route.MULTIGRID)

# Hypre's defaults suit 2D only; these are the settings that its manual gives for any dimension.
_BOOMERAMG = {
    "pc_type": "hypre",
    "pc_hypre_boomeramg_coarsen_type": "HMIS",
    "pc_hypre_boomeramg_interp_type": "ext+i",
    "pc_hypre_boomeramg_P_max": 4,
}


def names_a_solver(chosen: Mapping[str, object]) -> bool:
    """Return whether a user's options say how to solve, and not just when to stop or to report."""
    return any(key == "ksp_type" or not key.startswith(("ksp_", "cg_", "mass_")) for key in chosen)


def cg_options(route: Route, ranks: int, has_near_null_space: bool) -> dict[str, object]:
    """Return the options of an iterative route."""
    chosen: Mapping[str, object] = {"pc_type": "jacobi"}
    if route is Route.INCOMPLETE:
        chosen = {"pc_type": "bjacobi", "sub_pc_type": "icc"} if ranks > 1 else {"pc_type": "icc"}
    elif route is Route.MULTIGRID:
        # Only smoothed aggregation builds its coarse spaces from the rigid-body modes.
        takes_hypre = options.has_package("hypre") and not has_near_null_space
        chosen = _BOOMERAMG if takes_hypre else {"pc_type": "gamg"}
    return {"ksp_type": "cg", **chosen}
