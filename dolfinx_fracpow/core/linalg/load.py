"""An assembled right-hand side."""

from dataclasses import dataclass
from typing import Any

from petsc4py import PETSc

from dolfinx_fracpow.errors import ArgumentError

from .parallel import Array


@dataclass(frozen=True, eq=False, repr=False)
class Load:
    """Marks a vector as the assembled load b_i = ∫ f φ_i.

    Users hold the subclass in ``fem/points/load.py``, which needs DOLFINx for its point sources.
    """

    b: PETSc.Vec | Any

    def __repr__(self) -> str:
        name = getattr(self.b, "name", None) if hasattr(self.b, "function_space") else None
        return f"Load(<{type(self.b).__name__}{f' {name!r}' if name else ''}>)"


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
