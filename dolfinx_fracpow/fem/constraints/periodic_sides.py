"""Finds the two sides of a mesh that a translation t joins, and checks that they match.

A boundary facet is on the first side if its image under t is a boundary facet that faces the other
way. The other facets are walls, unless they continue a side in its plane: then the two sides are
meshed differently, which is refused.
"""

from typing import NoReturn

from mpi4py import MPI

import numpy as np
from dolfinx import mesh

from dolfinx_fracpow.core.linalg.parallel import Array, everywhere, largest, total
from dolfinx_fracpow.errors import ArgumentError
from dolfinx_fracpow.fem.geometry import nodes_of
from dolfinx_fracpow.fem.ghosts.facets import EXTERIOR, Facets

from .point_cloud import PointCloud

# Two points are one if they are nearer than this fraction of a facet's size.
_MATCH_TOLERANCE = 1e-4
# A facet continues a side unless it turns away by more than about this angle: 10°, in radians.
_CORNER_ANGLE = 0.17
# Two facets face the same way if the cosine between their normals is at least this.
_SAME_DIRECTION = 0.5


def _first(comm: MPI.Comm, rows: Array) -> Array:
    """Return the first row of the lowest rank that has any, on every rank."""
    return np.asarray(np.concatenate(comm.allgather(rows[:1]))[0])


def _normals_and_sizes(nodes: Array, cell_nodes: Array, tdim: int) -> tuple[Array, Array]:
    """Return the outward unit normal and a short length of each facet, given rows of nodes.

    The normal is the part of the line from the cell's centre to the facet's that is orthogonal to
    the facet. So on a curve or a surface it is tangent to the cell.
    """
    outward = nodes.mean(axis=1) - cell_nodes.mean(axis=1)
    sizes = np.linalg.norm(outward, axis=1)
    if tdim > 1:
        edges = nodes[:, 1:tdim] - nodes[:, :1]
        tangents = np.linalg.qr(edges.transpose(0, 2, 1))[0]
        outward -= np.einsum("fik,fjk,fj->fi", tangents, tangents, outward)
        sizes = np.minimum(sizes, np.linalg.norm(edges, axis=2).min(axis=1))
    return outward / np.linalg.norm(outward, axis=1, keepdims=True), sizes


class Boundary:
    """The boundary facets that this rank owns. All methods are collective, and raise alike.

    Attributes:
        facets: Their indices in the mesh.
    """

    def __init__(self, domain: mesh.Mesh) -> None:
        self._comm, self._gdim = domain.comm, domain.geometry.dim
        topology, tdim = domain.topology, domain.topology.dim
        if topology.cell_type in (mesh.CellType.prism, mesh.CellType.pyramid):
            raise ArgumentError(
                "Periodic needs cells with one kind of facet; use tetrahedra or hexahedra."
            )
        self.facets = Facets(domain).owned(EXTERIOR).astype(np.int32)
        if everywhere(self._comm, not len(self.facets)):
            raise ArgumentError("The mesh has no boundary to make periodic; leave constraints out.")
        to_cells = topology.connectivity(tdim - 1, tdim)
        cells = to_cells.array[to_cells.offsets[self.facets]]
        self._nodes, cell_nodes = (
            domain.geometry.x[nodes_of(domain, dim, entities)].astype(float)
            for dim, entities in ((tdim - 1, self.facets), (tdim, cells))
        )
        self._centres = self._nodes.mean(axis=1)
        self._normals, sizes = _normals_and_sizes(self._nodes, cell_nodes, tdim)
        extent = largest(self._comm, np.abs(self._nodes))
        round_off = 16 * np.finfo(domain.geometry.x.dtype).eps * extent
        self._tolerances = _MATCH_TOLERANCE * sizes + round_off
        self._cloud = PointCloud(self._comm, self._centres)

    def sides(self, translation: Array) -> tuple[Array, Array]:
        """Return this rank's facets on the side that the translation leaves, and on its image."""
        numbering = self._cloud.numbering
        images = self._cloud.nearest(self._centres + translation, self._tolerances)
        found = np.flatnonzero(images >= 0)
        cosines = np.sum(self._normals[found] * numbering.fetch(self._normals, images[found]), 1)
        # Where the normals agree, the mesh overlaps its image and does not adjoin it.
        first = found[cosines < _SAME_DIRECTION]
        second = np.flatnonzero(numbering.count(images[first]))
        if everywhere(self._comm, not len(first)):
            # Name a facet that most directly faces away from the translation.
            backwards = -self._normals @ translation
            most = np.flatnonzero(backwards == largest(self._comm, backwards))
            self._refuse_facet(most, translation)
        for side, shift in ((first, translation), (second, -translation)):
            unmatched = self._continuations(side)
            if not everywhere(self._comm, not len(unmatched)):
                self._refuse_facet(unmatched, shift)
        return self.facets[first], self.facets[second]

    def match(self, points: Array, shift: Array, targets: Array, rows: Array) -> Array:
        """Return, for each boundary point x, the row of the target at x + shift.

        Args:
            points: This rank's points.
            shift: The translation.
            targets: This rank's targets. That of a point may be on any rank.
            rows: A row for each of ``targets``.

        Raises:
            ArgumentError: If a point has no target, or shares it with another point.
        """
        cloud = PointCloud(self._comm, targets)
        tolerances = self._cloud.numbering.fetch(self._tolerances, self._cloud.nearest(points))
        indices = cloud.nearest(points + shift, tolerances)
        is_matched = indices >= 0
        found = indices[is_matched]
        is_matched[indices >= 0] = cloud.numbering.fetch(cloud.numbering.count(found), found) == 1
        if not everywhere(self._comm, is_matched):
            self._refuse("The point", points[~is_matched], shift)
        return cloud.numbering.fetch(rows, indices)

    def _continuations(self, side: Array) -> Array:
        """Return the other facets that lie in the plane of the side's facet nearest to them."""
        cloud = PointCloud(self._comm, self._centres[side])
        # A facet that is parallel to none of the side's need not ask for the nearest.
        mean = total(self._comm, self._normals[side].sum(axis=0)) / cloud.numbering.size
        deviations = np.linalg.norm(self._normals - mean, axis=1)
        limit = largest(self._comm, deviations[side]) + _CORNER_ANGLE
        others = np.setdiff1d(np.flatnonzero(deviations <= limit), side)

        nearest = cloud.nearest(self._centres[others])
        normals = cloud.numbering.fetch(self._normals[side], nearest)
        offsets = self._centres[others] - cloud.numbering.fetch(self._centres[side], nearest)
        is_parallel = np.linalg.norm(self._normals[others] - normals, axis=1) < _CORNER_ANGLE
        heights = np.abs(np.sum(normals * offsets, axis=1))
        is_in_plane = heights < _CORNER_ANGLE * np.linalg.norm(offsets, axis=1)
        return np.asarray(others[is_parallel & is_in_plane])

    def _refuse_facet(self, unmatched: Array, shift: Array) -> NoReturn:
        """Raise for the first unmatched facet of any rank, or for a node of it with no image."""
        nodes = _first(self._comm, self._nodes[unmatched])
        tolerances = np.full(len(nodes), _first(self._comm, self._tolerances[unmatched]))
        images = PointCloud(self._comm, self._nodes.reshape(-1, 3)).nearest(
            nodes + shift, tolerances
        )
        if not everywhere(self._comm, images >= 0):
            self._refuse("The point", nodes[images < 0], shift)
        self._refuse("The facet around the point", self._centres[unmatched], shift)

    def _refuse(self, subject: str, points: Array, shift: Array) -> NoReturn:
        point = _first(self._comm, points)
        # Adding zero turns −0 into 0.
        here, there = (
            "(" + ", ".join(f"{c + 0.0:.10g}" for c in x[: self._gdim]) + ")"
            for x in (point, point + shift)
        )
        raise ArgumentError(
            f"{subject} {here} has no partner at {there} on an opposite side. Each translation of "
            "Periodic must map a whole side onto another, node to node and facet to facet; check "
            "its length, and mesh both sides alike (in Gmsh, with setPeriodic)."
        )
