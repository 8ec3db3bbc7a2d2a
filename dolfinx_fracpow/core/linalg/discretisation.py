"""What a solver needs from a problem, whether forms or matrices gave it."""

import inspect
import warnings
from collections.abc import Sequence
from typing import Any, Protocol

from mpi4py import MPI

from dolfinx_fracpow.errors import ArgumentError, FracpowWarning

from .parallel import Array
from .pencil import Pencil


class Discretisation(Protocol):
    """Translates between the user's objects and arrays over this rank's free unknowns.

    Attributes:
        comm: The communicator.
        owned: The number of this rank's unknowns, constrained ones included.
        free: The positions of the free ones among them.
    """

    comm: MPI.Comm
    owned: int
    free: Array

    def assemble(self, kind: type[Pencil]) -> Pencil:
        """Return a new pencil, from the present state of the user's objects."""

    def changed_coefficients(self) -> list[str]:
        """Name what differs, on any rank, from its values at the last ``assemble``. Collective."""

    def load(self, pencil: Pencil, f: Any, minus_boundary_data: bool = False) -> Array:
        """Return the load of f, or of f less the function that has only the Dirichlet values."""

    def boundary_load(self) -> Array | None:
        """Return −K times the Dirichlet values, or ``None`` if they are all zero."""

    def check_output(self, u: Any) -> None:
        """Raise unless ``u`` can hold a result."""

    def output(self, coefficients: Array, u: Any, with_boundary_data: bool) -> Any:
        """Write a result into ``u``, or into a new object if that is ``None``."""

    def destroy(self) -> None:
        """Free the PETSc objects."""


def warn_of_changes(changed: Sequence[str], owner: str) -> None:
    """Warn that an object of the class ``owner`` uses old values of the named coefficients."""
    if changed:
        warnings.warn(
            f"The operator is out of date: {' and '.join(changed)} changed after the {owner} "
            "assembled it, and the old values are used. Call its update() after such a change.",
            FracpowWarning,
            stacklevel=_level_of_user(),
        )


def _level_of_user() -> int:
    """Return the ``stacklevel``, for the caller, of the nearest code outside this package."""
    package, frame, level = __name__.partition(".")[0], inspect.currentframe(), 0
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] == package:
        frame, level = frame.f_back, level + 1
    return level


def nullspace_items(nullspace: object) -> Sequence[Any] | None:
    """Return the vectors that the user listed, or ``None`` for ``"constant"``."""
    if isinstance(nullspace, str) and nullspace == "constant":
        return None
    if isinstance(nullspace, list | tuple):
        return nullspace
    raise ArgumentError(
        f"nullspace is {nullspace!r}; pass 'constant', or a list of the vectors that span it."
    )


def nullspace_size(nullspace: object) -> int | str:
    """Return what all ranks must agree on: the length of a list, or else the argument's type."""
    return len(nullspace) if isinstance(nullspace, list | tuple) else type(nullspace).__name__
