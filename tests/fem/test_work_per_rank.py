"""What a rank holds and does for periodic sides and seams depends on its own part of the mesh."""

import tracemalloc
from types import SimpleNamespace

import numpy as np
import pytest
from dolfinx import fem, mesh
from scipy.spatial.distance import cdist

from dolfinx_fracpow import Periodic
from dolfinx_fracpow.fem.constraints.point_cloud import PointCloud
from dolfinx_fracpow.fem.ghosts.exchange import Exchange
from helpers import COMM

pytestmark = pytest.mark.three_ranks


def bytes_on_a_rank_with_few_cells(cells):
    """The peak of rank 0, which keeps four cells of a strip whose long sides are periodic."""
    strip = mesh.create_rectangle(
        COMM, [[0, 0], [cells, 1]], [cells, 1], mesh.CellType.quadrilateral
    )
    own = np.arange(strip.topology.index_map(2).size_local, dtype=np.int32)
    if COMM.rank == 0:
        own = np.sort(np.argsort(mesh.compute_midpoints(strip, 2, own)[:, 0])[:4]).astype(np.int32)
    V = fem.functionspace(mesh.create_submesh(strip, 2, own)[0], ("Lagrange", 1))
    tracemalloc.start()
    P = Periodic([(0, 1)]).prolongation(V)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    y = fem.Function(V)
    y.interpolate(lambda x: x[0] + x[1] / 2)
    filled = (P * y.x.petsc_vec).array_r.copy()
    P.destroy()
    np.testing.assert_allclose(filled, V.tabulate_dof_coordinates()[: len(filled), 0], atol=1e-9)
    return COMM.bcast(peak)


@pytest.mark.skipif(COMM.size == 1, reason="needs several ranks")
def test_periodic_holds_nothing_for_the_facets_of_other_ranks():
    small, large = map(bytes_on_a_rank_with_few_cells, (200, 20_000))
    # The other ranks have at least 20,000 boundary facets, so this is under a byte for each.
    assert large < small + 20_000


def entries_read_in_an_exchange(ranks):
    """How many entries of its destinations NumPy reads, for an exchange of 1,000 rows."""
    read = []

    class Counted(np.ndarray):
        def __array_ufunc__(self, ufunc, method, *inputs, **keywords):
            read.append(self.size)
            return getattr(ufunc, method)(*map(np.asarray, inputs), **keywords)

        def __array_function__(self, function, types, arguments, keywords):
            read.append(self.size)
            return function(*map(np.asarray, arguments), **keywords)

    # Each of these ranks sends back what it gets.
    mirror = SimpleNamespace(size=ranks, alltoall=lambda parts: parts)
    rows = np.random.default_rng(0).permutation(1000)
    exchange = Exchange(mirror, (rows % ranks).view(Counted))
    received = exchange.send(rows)
    np.testing.assert_array_equal(received % ranks, np.sort(rows % ranks))
    np.testing.assert_array_equal(exchange.reply(received), rows)
    return sum(read)


def test_the_work_for_each_row_of_a_seam_does_not_grow_with_the_ranks():
    assert 0 < entries_read_in_an_exchange(4096) == entries_read_in_an_exchange(4)


@pytest.mark.parametrize("radius", [None, 0.2])
@pytest.mark.parametrize("counts", [(40, 40, 40), (0, 60, 1), (1, 0, 0)], ids=str)
def test_the_nearest_points_are_those_of_a_search_through_all(counts, radius):
    rng = np.random.default_rng(COMM.rank)
    count = counts[COMM.rank % 3] if COMM.size > 1 else sum(counts)
    points = rng.random((count, 3)) + np.array([0.8 * COMM.rank, 0, 0])
    queries = rng.random((300 * (COMM.rank != 1), 3)) * [3, 1, 1]
    radii = None if radius is None else np.full(len(queries), radius)
    distances = cdist(queries, np.concatenate(COMM.allgather(points)))
    expected = np.where(distances.min(axis=1) <= (radius or np.inf), distances.argmin(axis=1), -1)
    np.testing.assert_array_equal(PointCloud(COMM, points).nearest(queries, radii), expected)
