"""Finds the two sides of a mesh that a translation joins, and checks that they match."""

from typing import NoReturn

from mpi4py import MPI

import numpy as np
from dolfinx import mesh
from scipy.spatial import KDTree

from dolfinx_fracpow.core.linalg.parallel import Array
from dolfinx_fracpow.errors import ArgumentError
from dolfinx_fracpow.fem.geometry import nodes_of
from dolfinx_fracpow.fem.ghosts.facets import EXTERIOR, Facets

# Two points are one if they are nearer than this share of a facet's size.
_SLACK = 1e-4
# A facet continues a side unless it turns away by more than about this angle, in radians.
_CORNER = 0.17


def gathered(comm: MPI.Comm, local: Array) -> Array:
    """Return the rows of all ranks, on every rank."""
    return np.concatenate(comm.allgather(local))


def _text(point: Array, dimension: int) -> str:
    return "(" + ", ".join(f"{x + 0.0:.10g}" for x in point[:dimension]) + ")"


class Boundary:
    """The boundary facets of a whole mesh, on every rank, so that all ranks raise alike."""

    def __init__(self, domain: mesh.Mesh) -> None:
        comm, topology, tdim = domain.comm, domain.topology, domain.topology.dim
        if topology.cell_type in (mesh.CellType.prism, mesh.CellType.pyramid):
            raise ArgumentError(
                "Periodic needs cells with one kind of facet; use tetrahedra or hexahedra."
            )
        self.facets = Facets(domain).owned(EXTERIOR).astype(np.int32)
        to_cells = topology.connectivity(tdim - 1, tdim)
        cells = to_cells.array[to_cells.offsets[self.facets]]
        self._dimension = domain.geometry.dim
        self._mine = sum(comm.allgather(len(cells))[: comm.rank]) + np.arange(len(cells))

        x = domain.geometry.x.astype(float)
        self._nodes, cell_nodes = (
            gathered(comm, x[nodes_of(domain, dim, entities)])
            for dim, entities in ((tdim - 1, self.facets), (tdim, cells))
        )
        if not len(self._nodes):
            raise ArgumentError("The mesh has no boundary to make periodic; leave constraints out.")
        self._centres = self._nodes.mean(axis=1)
        outward = self._centres - cell_nodes.mean(axis=1)
        sizes = np.linalg.norm(outward, axis=1)
        if tdim > 1:
            edges = self._nodes[:, 1:tdim] - self._nodes[:, :1]
            tangents = np.linalg.qr(edges.transpose(0, 2, 1))[0]
            outward -= np.einsum("fik,fjk,fj->fi", tangents, tangents, outward)
            sizes = np.minimum(sizes, np.linalg.norm(edges, axis=2).min(axis=1))
        self._normals = outward / np.linalg.norm(outward, axis=1, keepdims=True)
        round_off = 16 * np.finfo(domain.geometry.x.dtype).eps * np.abs(self._nodes).max()
        self._tolerances = _SLACK * sizes + round_off
        self._tree = KDTree(self._centres)

    def sides(self, translation: Array) -> tuple[Array, Array]:
        """Return this rank's facets on the side that the translation leaves, and on its image."""
        distances, images = self._tree.query(self._centres + translation)
        # Where the normals agree, the mesh overlaps its image and does not adjoin it.
        is_opposed = np.sum(self._normals * self._normals[images], axis=1) < 0.5
        first = np.flatnonzero((distances <= self._tolerances) & is_opposed)
        if not len(first):
            self._refuse_facet(int(np.argmin(self._normals @ translation)), translation)
        for side, shift in ((first, translation), (images[first], -translation)):
            for facet in self._continuations(side)[:1]:
                self._refuse_facet(facet, shift)
        return self._own(first), self._own(images[first])

    def _own(self, side: Array) -> Array:
        return np.asarray(self.facets[np.isin(self._mine, side)])

    def _continuations(self, side: Array) -> Array:
        """Return the other facets that are in line with a side, and so cannot be a wall."""
        others = np.setdiff1d(np.arange(len(self._centres)), side)
        distances, nearest = KDTree(self._centres[side]).query(self._centres[others])
        normals, centres = self._normals[side[nearest]], self._centres[side[nearest]]
        heights = np.abs(np.sum(normals * (self._centres[others] - centres), axis=1))
        turns = np.linalg.norm(self._normals[others] - normals, axis=1)
        return np.asarray(others[(turns < _CORNER) & (heights < _CORNER * distances)])

    def partners(self, points: Array, candidates: Array, shift: Array) -> Array:
        """Return the index of the candidate at the image of each boundary point."""
        distances, indices = KDTree(candidates).query(points + shift)
        is_alone = distances > self._tolerances[self._tree.query(points)[1]]
        is_alone |= np.bincount(indices)[indices] > 1
        for point in points[is_alone][:1]:
            self._refuse("The point", point, shift)
        return np.asarray(indices)

    def _refuse_facet(self, facet: int, shift: Array) -> NoReturn:
        self.partners(self._nodes[facet], self._nodes.reshape(-1, 3), shift)
        self._refuse("The facet around the point", self._centres[facet], shift)

    def _refuse(self, subject: str, point: Array, shift: Array) -> NoReturn:
        here, there = (_text(x, self._dimension) for x in (point, point + shift))
        raise ArgumentError(
            f"{subject} {here} has no partner at {there} on an opposite side. Each translation of "
            "Periodic must map a whole side onto another, node to node and facet to facet; check "
            "its length, and mesh both sides alike (in Gmsh, with setPeriodic)."
        )
