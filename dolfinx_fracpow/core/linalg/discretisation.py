"""What a solver needs from a problem, whether forms or matrices gave it."""

from collections.abc import Sequence
from typing import Any, Protocol

from mpi4py import MPI

from dolfinx_fracpow.errors import ArgumentError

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
