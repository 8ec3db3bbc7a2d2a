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
    failure: Exception | None = None
    try:
        yield
    except Exception as error:
        failure = error
    if everywhere(comm, failure is None):
        return
    report = None
    if failure is not None:
        report = (FracpowError, f"{type(failure).__name__}: {failure}")
        if isinstance(failure, FracpowError):
            report = (type(failure), str(failure))
    kind, message = next(filter(None, comm.allgather(report)))
    if isinstance(failure, FracpowError):
        raise failure
    raise kind(message) from failure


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
