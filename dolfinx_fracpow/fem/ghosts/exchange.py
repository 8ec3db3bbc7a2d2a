"""Moves rows of arrays between ranks, with work that is of the order of rows + ranks."""

from mpi4py import MPI

import numpy as np

from dolfinx_fracpow.core.linalg.parallel import Array


class Exchange:
    """Sends row k of any array to the rank ``destinations[k]``. Every method is collective."""

    def __init__(self, comm: MPI.Comm, destinations: Array) -> None:
        self._comm = comm
        self._order = np.argsort(destinations, kind="stable")
        self._sent_counts = np.bincount(destinations, minlength=comm.size)
        self._received_counts = np.array(comm.alltoall(self._sent_counts.tolist()))

    def send(self, rows: Array) -> Array:
        """Return the rows that come to this rank, in the order of the ranks that sent them."""
        return self._all_to_all(rows[self._order], self._sent_counts)

    def reply(self, answers: Array) -> Array:
        """Take an answer for each row received, and return the answer to each row sent."""
        by_rank = self._all_to_all(answers, self._received_counts)
        in_order = np.empty_like(by_rank)
        in_order[self._order] = by_rank
        return in_order

    def _all_to_all(self, rows: Array, counts: Array) -> Array:
        """Send the first ``counts[0]`` rows to rank 0, the next ``counts[1]`` to rank 1, …."""
        outgoing: list[Array | None] = [None] * len(counts)
        ends = np.cumsum(counts)
        for rank in np.flatnonzero(counts):
            outgoing[rank] = rows[ends[rank] - counts[rank] : ends[rank]]
        incoming = [part for part in self._comm.alltoall(outgoing) if part is not None]
        return np.concatenate(incoming) if incoming else rows[:0]


class Numbering:
    """Global indices for items of which each rank has some, rank 0's first. Collective.

    Attributes:
        start: The index of this rank's first item.
        size: The number of items on all ranks.
    """

    def __init__(self, comm: MPI.Comm, local_size: int) -> None:
        self._comm, self._local_size = comm, local_size
        self._ends = np.cumsum(comm.allgather(local_size))
        self.start, self.size = int(self._ends[comm.rank]) - local_size, int(self._ends[-1])

    def fetch(self, rows: Array, indices: Array) -> Array:
        """Return the rows at global indices, given a row for each of this rank's items."""
        exchange = self._to_owners(indices)
        return exchange.reply(rows[exchange.send(indices) - self.start])

    def count(self, indices: Array) -> Array:
        """Return how often all ranks together list each of this rank's items."""
        listed = self._to_owners(indices).send(indices) - self.start
        return np.bincount(listed, minlength=self._local_size)

    def _to_owners(self, indices: Array) -> Exchange:
        return Exchange(self._comm, np.searchsorted(self._ends, indices, side="right"))
