"""Reductions, and errors that reach every rank."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from dolfinx_fracpow.errors import ArgumentError, FracpowError

Array = NDArray[Any]
EPS = float(np.finfo(float).eps)


def total(comm: MPI.Comm, local: Any) -> Array:
    """Sum a number or an array over the ranks."""
    values = np.array(local, order="C")
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, values.reshape(-1))
    return values


def largest(comm: MPI.Comm, local: Array) -> float:
    """Return the largest entry on any rank, where some ranks may hold none."""
    return float(comm.allreduce(float(np.max(local, initial=-np.inf)), MPI.MAX))


def everywhere(comm: MPI.Comm, holds: Any) -> bool:
    """Return whether a condition, or each of an array of them, holds on all ranks."""
    return bool(comm.allreduce(bool(np.all(holds)), MPI.LAND))


def inner(comm: MPI.Comm, x: Array, y: Array) -> Array:
    """Return Re xᴴy for two vectors, or for each row of two blocks."""
    if x.ndim == 1:
        return total(comm, np.vdot(x, y).real)
    return total(comm, [np.vdot(left, right).real for left, right in zip(x, y, strict=True)])


def components(comm: MPI.Comm, block: Array, x: Array) -> Array:
    """Return the inner product of each row of ``block`` with the vector, or the rows, ``x``."""
    return total(comm, (x.conj() @ block.T).conj())


@contextmanager
def agreement(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank what the body raised on any.

    One of our errors keeps its class; any other becomes a ``FracpowError``. A body that may raise
    on some ranks alone must not communicate on ``comm`` after that point, or the others would wait.
    """
    try:
        yield
    except Exception as error:
        # The error is kept in no variable. That would make a cycle with its traceback, and each
        # rank's garbage collector would free the PETSc objects in those frames at another time.
        everywhere(comm, False)
        if isinstance(error, FracpowError):
            _first_error(comm, type(error), str(error))
            raise
        raise _first_error(comm, FracpowError, f"{type(error).__name__}: {error}") from error
    if not everywhere(comm, True):
        raise _first_error(comm)


def _first_error(
    comm: MPI.Comm, kind: type[FracpowError] | None = None, message: str = ""
) -> FracpowError:
    """Return the error of the lowest rank that has one."""
    return next(its(text) for its, text in comm.allgather((kind, message)) if its is not None)


def require_same(comm: MPI.Comm, **arguments: object) -> None:
    """Refuse arguments that differ between ranks, which would take other branches and hang."""
    first = comm.bcast(arguments)
    with agreement(comm):
        for name, value in arguments.items():
            if value != first[name]:
                raise ArgumentError(
                    f"{name} is {first[name]!r} on rank 0 and {value!r} on rank {comm.rank}; "
                    "pass the same on every rank."
                )
