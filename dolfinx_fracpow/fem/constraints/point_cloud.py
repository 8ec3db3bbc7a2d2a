"""Nearest neighbours among points that are spread over the ranks."""

from mpi4py import MPI

import numpy as np
from scipy.spatial import KDTree

from dolfinx_fracpow.core.linalg.parallel import EPS, Array
from dolfinx_fracpow.fem.ghosts.exchange import Exchange, Numbering


def _gap(lower: Array, upper: Array, other_lower: Array, other_upper: Array) -> Array:
    """Return the distance between boxes with the given corners. A point is a box too."""
    gaps = np.maximum(0, np.maximum(lower - other_upper, other_lower - upper))
    return np.asarray(np.linalg.norm(gaps, axis=-1))


class PointCloud:
    """Points in three dimensions, which stay on their ranks. Every method is collective.

    All ranks know each rank's bounding box and one of its points. A query goes only to the ranks
    whose boxes are near enough to hold the answer.

    Attributes:
        numbering: The global indices of the points.
    """

    def __init__(self, comm: MPI.Comm, points: Array) -> None:
        self._comm, self._tree = comm, KDTree(points)
        self.numbering = Numbering(comm, len(points))
        summary = [points.min(axis=0), points.max(axis=0), points[0]] if len(points) else []
        summaries = comm.allgather(np.reshape(summary, (-1, 3, 3)))
        self._ranks = np.flatnonzero([len(each) for each in summaries])
        self._lower, self._upper, self._samples = np.concatenate(summaries).transpose(1, 0, 2)

    def nearest(self, queries: Array, radii: Array | None = None) -> Array:
        """Return the global index of the point nearest to each query; −1 if none is in its radius.

        Without ``radii``, the distance to the nearest point that this rank knows serves as one.
        """
        if radii is None:
            known = [tree.query(queries)[0] for tree in (self._tree, KDTree(self._samples))]
            # The margin is for round-off in the distances to boxes.
            radii = np.minimum(*known) * (1 + 16 * EPS)
        asked, ranks = self._routes(queries, radii)
        exchange = Exchange(self._comm, ranks)
        distances, indices = self._tree.query(exchange.send(queries[asked]))
        distances = exchange.reply(distances)
        indices = exchange.reply(indices + self.numbering.start)

        by_distance = np.argsort(distances, kind="stable")
        best = by_distance[np.unique(asked[by_distance], return_index=True)[1]]
        best = best[distances[best] <= radii[asked[best]]]
        nearest = np.full(len(queries), -1, np.int64)
        nearest[asked[best]] = indices[best]
        return nearest

    def _routes(self, queries: Array, radii: Array) -> Array:
        """Return a column (query, rank) for each rank whose box is within a query's radius."""
        routes = [np.empty((2, 0), int)]
        if len(queries):
            gaps = _gap(self._lower, self._upper, queries.min(axis=0), queries.max(axis=0))
            for k in np.flatnonzero(gaps <= radii.max()):
                near = np.flatnonzero(
                    _gap(self._lower[k], self._upper[k], queries, queries) <= radii
                )
                routes.append(np.stack([near, np.full(len(near), self._ranks[k])]))
        return np.hstack(routes)
