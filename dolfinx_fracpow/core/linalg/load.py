"""An assembled right-hand side."""

from dataclasses import dataclass
from typing import Any

from petsc4py import PETSc

from dolfinx_fracpow.errors import ArgumentError

from .parallel import Array


@dataclass(frozen=True, eq=False)
class Load:
    """Marks a vector as the assembled load b_i = ∫ f φ_i, to be passed in place of f.

    The vector is read at each use and never changed. As with a KSP's right-hand side, only the
    entries that a rank owns count, so add ghost contributions to their owners first. Entries on
    Dirichlet dofs are ignored; do not call ``apply_lifting``.

    Args:
        b: A ``PETSc.Vec``, with or without ghosts. For a solver from forms, also a ``Function``
            or a ``dolfinx.la.Vector`` whose entries are the b_i.
    """

    b: PETSc.Vec | Any


def owned_entries(vec: object, size: int, remedy: str) -> Array:
    """Return a copy of this rank's entries of a ``Vec``, which must have ``size`` of them."""
    if not isinstance(vec, PETSc.Vec):
        raise ArgumentError(f"Got a {type(vec).__name__} in place of a PETSc Vec. {remedy}")
    if not vec:
        raise ArgumentError(f"The Vec has been destroyed, or was never created. {remedy}")
    if vec.getLocalSize() != size:
        raise ArgumentError(
            f"The Vec has {vec.getLocalSize()} entries on a rank that owns {size} unknowns. "
            f"{remedy}"
        )
    return vec.array_r.copy()
