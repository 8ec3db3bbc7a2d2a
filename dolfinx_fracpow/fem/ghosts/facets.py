"""Facet integrals over the facets that a serial run would take, whatever ghosts a mesh has.

Without a ghost cell, DOLFINx may take a facet between two ranks for boundary, skip it in ``dS``, or
raise on one rank alone. Such a facet is on a *seam*. A submesh of boundary facets has seams even
if its parent has ghosts.
"""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.mesh import Mesh, MeshTags, exterior_facet_indices

from dolfinx_fracpow.core.linalg.parallel import Array, agreement, everywhere
from dolfinx_fracpow.errors import ArgumentError

EXTERIOR, INTERIOR = "exterior_facet", "interior_facet"


def integration_mesh(form: ufl.Form) -> Mesh:
    """Return the mesh of a form's measures."""
    domain = form.ufl_domains()[0]
    return Mesh(domain.ufl_cargo(), domain)


class Facets:
    """Counts the cells of each facet that this rank holds, over all ranks. Collective.

    Attributes:
        index_map: That of the facets.
        of_cells: The facets of each cell, ghost cells included.
        counts: The number of cells of each facet in the whole mesh.
    """

    def __init__(self, mesh: Mesh) -> None:
        self.mesh, topology, dim = mesh, mesh.topology, mesh.topology.dim
        topology.create_connectivity(dim - 1, dim)
        topology.create_connectivity(dim, dim - 1)
        self.index_map = topology.index_map(dim - 1)
        self._cells = topology.connectivity(dim - 1, dim)
        self._counts_here = np.diff(self._cells.offsets)
        sides = mesh.ufl_cell().num_sub_entities(dim - 1)
        self.of_cells = topology.connectivity(dim, dim - 1).array.reshape(-1, sides)
        self.owned_cells = topology.index_map(dim).size_local
        self.counts = self.tally(self.of_cells[: self.owned_cells].ravel())

    def tally(self, facets: Array) -> Array:
        """Return how often all ranks together list each facet. Collective."""
        vector = la.vector(self.index_map)
        vector.array[:] = np.bincount(facets, minlength=len(vector.array))
        vector.scatter_reverse(la.InsertMode.add)
        vector.scatter_forward()
        return np.asarray(vector.array.astype(int))

    def owned(self, kind: str) -> Array:
        """Return the exterior or the interior facets that this rank owns."""
        cells = 1 if kind == EXTERIOR else 2
        return np.flatnonzero(self.counts[: self.index_map.size_local] == cells)

    def is_whole(self, facets: Array) -> Array:
        """Return whether this rank holds all the cells of each facet."""
        return np.asarray(self._counts_here[facets] == self.counts[facets])

    def dolfinx_is_right(self, kind: str) -> bool:
        """Return whether DOLFINx finds the right facets of a kind on this rank."""
        topology, size = self.mesh.topology, self.index_map.size_local
        if kind == EXTERIOR:
            return np.array_equal(exterior_facet_indices(topology), self.owned(kind))
        paired = np.flatnonzero(self._counts_here[:size] == 2)
        shared = np.asarray(topology.interprocess_facets())
        return np.array_equal(paired, self.owned(kind)) and bool(
            np.isin(shared[shared < size], paired).all()
        )

    def entities(self, facets: Array, kind: str) -> Array:
        """Return the (cell, side) pairs of whole facets, flat, as ``subdomain_data`` lists them."""
        links = self._cells.offsets[facets, None] + np.arange(1 if kind == EXTERIOR else 2)
        cells = self._cells.array[links]
        sides = np.argmax(self.of_cells[cells] == facets[:, None, None], axis=2)
        return np.stack([cells, sides], axis=2).astype(np.int32).ravel()


def _ids(integral: ufl.Integral) -> tuple[Any, ...]:
    ids = integral.subdomain_id()
    return ids if isinstance(ids, tuple) else (ids,)


def _listed(
    integrals: list[ufl.Integral], facets: Facets, kind: str
) -> tuple[list[ufl.Integral], dict[int, Array]]:
    """Return integrals of one kind with their facets listed, and the seam facets of each id."""
    given = [i.subdomain_data() for i in integrals if i.subdomain_data() is not None]
    tags = given[0] if given else None
    if any(other is not tags for other in given):
        raise ArgumentError("Two facet integrals have different subdomain_data; use one for both.")
    if isinstance(tags, MeshTags) and tags.dim != facets.mesh.topology.dim - 1:
        raise ArgumentError("The subdomain_data of ds or dS are not tags of facets; pass those.")
    ids = {id_ for integral in integrals for id_ in _ids(integral)}
    numbers = sorted(ids - {"everywhere"})
    chosen, data, seams = {}, [], {}
    if isinstance(tags, MeshTags):
        chosen = {id_: np.intersect1d(tags.find(id_), facets.owned(kind)) for id_ in numbers}
    elif tags is not None:
        # The user has listed cells and sides already.
        data = [(id_, entities) for id_, entities in tags if id_ in numbers]
    unused = max(numbers, default=0) + 1
    if "everywhere" in ids:
        chosen[unused] = facets.owned(kind)
    for id_, owned in chosen.items():
        is_whole = facets.is_whole(owned)
        data.append((id_, facets.entities(owned[is_whole], kind)))
        seams[id_] = owned[~is_whole]
    data.sort(key=lambda pair: pair[0])
    return [
        integral.reconstruct(
            subdomain_id=unused if id_ == "everywhere" else id_, subdomain_data=data
        )
        for integral in integrals
        for id_ in _ids(integral)
    ], seams


def with_true_facets(form: ufl.Form) -> tuple[ufl.Form, Facets | None, dict[int, Array]]:
    """Return a form that DOLFINx integrates rightly, but for the seams. Collective.

    Also returns the facets, and this rank's seam facets for each id of the new form's ``dS``. The
    facets are ``None`` if no rank has a seam to add.
    """
    mesh = integration_mesh(form)
    comm = mesh.comm
    integrals = {kind: list(form.integrals_by_type(kind)) for kind in (EXTERIOR, INTERIOR)}
    if comm.size == 1 or everywhere(comm, not any(integrals.values())):
        return form, None, {}
    facets = Facets(mesh)
    seams: dict[int, Array] = {}
    for kind, old in integrals.items():
        if not everywhere(comm, not old or facets.dolfinx_is_right(kind)):
            with agreement(comm):
                new, found = _listed(old, facets, kind)
            form = ufl.Form([i for i in form.integrals() if i.integral_type() != kind] + new)
            seams = found if kind == INTERIOR else seams
    has_none = everywhere(comm, not any(map(len, seams.values())))
    return form, None if has_none else facets, seams


def dS_domains(facets: Facets, chosen: dict[int, Array]) -> dict[fem.IntegralType, Any]:
    """Return the interior facets of each id, as ``dolfinx.fem.create_form`` takes them."""
    listed = [(id_, facets.entities(indices, INTERIOR)) for id_, indices in chosen.items()]
    return {fem.IntegralType.interior_facet: listed}
