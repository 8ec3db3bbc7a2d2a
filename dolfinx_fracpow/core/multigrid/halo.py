"""The ghost rows of a level's vectors, and their exchange by one PETSc star forest."""

from collections.abc import Sequence
from functools import cache

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from dolfinx_fracpow.core.linalg.parallel import Array


@cache
def _row_type(size: int) -> MPI.Datatype:
    """Return the type of a row of so many bytes, so that one message carries all lanes."""
    return MPI.INT.Create_contiguous(size // MPI.INT.size).Commit()


class Halo:
    """Numbers this rank's rows from 0, and then the other ranks' rows that it reads.

    Args:
        comm: The communicator.
        ranges: Where the rows of each rank begin, and then their total.
        columns: The global column numbers of each matrix that multiplies the level's vectors.

    Attributes:
        rows: The number of this rank's own rows.
        size: The number of rows with the ghosts.
    """

    def __init__(self, comm: MPI.Comm, ranges: Array, columns: Sequence[Array]) -> None:
        self._first, self._end = (int(end) for end in ranges[comm.rank : comm.rank + 2])
        self.size = self.rows = self._end - self._first
        self._forest: PETSc.SF | None = None
        if comm.size == 1:
            return
        self._ghosts = np.unique(np.concatenate([c[self._is_ghost(c)] for c in columns]))
        self.size += len(self._ghosts)
        owners = np.searchsorted(ranges, self._ghosts, side="right") - 1
        sources = np.column_stack([owners, self._ghosts - ranges[owners]]).astype(PETSc.IntType)
        self._forest = PETSc.SF().create(comm)
        self._forest.setGraph(self.rows, None, sources)
        # The row to which each ghost of another rank belongs, in the order in which they arrive.
        self._shared = np.repeat(np.arange(self.rows), self._forest.computeDegree())

    def _is_ghost(self, columns: Array) -> Array:
        return np.asarray((columns < self._first) | (columns >= self._end))

    def local(self, columns: Array) -> Array:
        """Return the local numbers of global columns, in 32 bits whatever PETSc's indices have."""
        if self._forest is None:
            return np.asarray(columns, np.intc)
        local, ghosts = columns - self._first, np.flatnonzero(self._is_ghost(columns))
        local[ghosts] = self.rows + np.searchsorted(self._ghosts, columns[ghosts])
        return np.asarray(local, np.intc)

    def update_ghosts(self, x: Array) -> None:
        """Copy the owners' rows into the ghost rows."""
        if self._forest is not None:
            arguments = _row_type(x.shape[1] * x.itemsize), x[: self.rows], x[self.rows :]
            self._forest.bcastBegin(*arguments, MPI.REPLACE)
            self._forest.bcastEnd(*arguments, MPI.REPLACE)

    def add_to_owners(self, x: Array) -> None:
        """Add the ghost rows to the owners' rows."""
        if self._forest is not None:
            # PETSc can move single-precision numbers, but not add them.
            received = np.empty((len(self._shared), x.shape[1]), x.dtype)
            arguments = _row_type(x.shape[1] * x.itemsize), x[self.rows :], received
            self._forest.gatherBegin(*arguments)
            self._forest.gatherEnd(*arguments)
            np.add.at(x, self._shared, received)

    def destroy(self) -> None:
        """Free the star forest."""
        if self._forest is not None:
            self._forest.destroy()
