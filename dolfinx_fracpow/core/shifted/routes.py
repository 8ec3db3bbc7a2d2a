"""The ways to solve a shifted system, and the options of those that need no factor."""

from collections.abc import Mapping
from enum import Enum

from dolfinx_fracpow.core.linalg.matrix import has_near_null_space
from dolfinx_fracpow.core.linalg.pencil import Pencil

from . import options
from .ssor import suits_relaxation


class Route(Enum):
    """A factor, or CG with a preconditioner. A solver that the user names stands in for FACTOR."""

    FACTOR = "factor"
    MULTIGRID = "multigrid"
    INCOMPLETE = "incomplete factor"
    RELAXATION = "SSOR"
    JACOBI = "Jacobi"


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


def light_routes(pencil: Pencil) -> list[Route]:
    """Return the routes with little set-up that suit K, the best for K itself first."""
    return [Route.RELAXATION, Route.INCOMPLETE] if suits_relaxation(pencil) else [Route.INCOMPLETE]


def cg_options(route: Route, pencil: Pencil, omega: float, is_for_K: bool) -> dict[str, object]:
    """Return the options of an iterative route. ``omega`` is SSOR's parameter."""
    chosen: Mapping[str, object] = {"pc_type": "jacobi"}
    is_serial = pencil.comm.size == 1
    if route is Route.INCOMPLETE:
        chosen = {"pc_type": "icc"} if is_serial else {"pc_type": "bjacobi", "sub_pc_type": "icc"}
    elif route is Route.RELAXATION:
        # Eisenstat's form saves the product, but the bounds need a preconditioner on its own.
        kind = "eisenstat" if is_serial and not is_for_K else "sor"
        chosen = {"pc_type": kind, f"pc_{kind}_omega": omega}
    elif route is Route.MULTIGRID:
        # Only smoothed aggregation builds its coarse spaces from the rigid-body modes.
        takes_hypre = options.has_package("hypre") and not has_near_null_space(pencil.K.mat)
        chosen = _BOOMERAMG if takes_hypre else {"pc_type": "gamg"}
    return {"ksp_type": "cg", **chosen}
