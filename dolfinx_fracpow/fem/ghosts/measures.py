"""Gives ``ds`` the exterior facets and ``dS`` the interior ones, on any partition and DOLFINx."""

from typing import Any

import numpy as np
import ufl
from dolfinx.mesh import Mesh, MeshTags, exterior_facet_indices, meshtags

from dolfinx_fracpow.core.linalg.parallel import Array, agreement, everywhere
from dolfinx_fracpow.errors import ArgumentError

from .facets import EXTERIOR, INTERIOR, Facets


def integration_mesh(form: ufl.Form) -> Mesh:
    """Return the mesh of a form's measures."""
    domain = form.ufl_domains()[0]
    return Mesh(domain.ufl_cargo(), domain)


def with_true_facets(form: ufl.Form) -> tuple[ufl.Form, Facets | None, dict[int, Array]]:
    """Return a form that DOLFINx integrates rightly, but for the seams. Collective.

    Returns:
        The new form; the mesh's facets, or ``None`` if no rank has a seam to add; and for each id
        of the new form's ``dS``, the seam facets that this rank owns.
    """
    mesh = integration_mesh(form)
    comm = mesh.comm
    integrals = {kind: list(form.integrals_by_type(kind)) for kind in (EXTERIOR, INTERIOR)}
    if comm.size == 1 or everywhere(comm, not any(integrals.values())):
        return _without_interior_tags(form, mesh), None, {}
    facets = Facets(mesh)
    seams: dict[int, Array] = {}
    for kind, old in integrals.items():
        if not everywhere(comm, not old or facets.dolfinx_is_right(kind)):
            with agreement(comm):
                new, found = _with_listed_facets(old, facets, kind)
            form = ufl.Form([i for i in form.integrals() if i.integral_type() != kind] + new)
            seams = found if kind == INTERIOR else seams
    has_no_seam = everywhere(comm, not any(map(len, seams.values())))
    return _without_interior_tags(form, mesh), None if has_no_seam else facets, seams


def _without_interior_tags(form: ufl.Form, mesh: Mesh) -> ufl.Form:
    """Return the form with the tags of its ``ds`` cut down to the exterior facets.

    DOLFINx 0.10 integrates ``ds(tag)`` over tagged interior facets too, from a side that depends on
    the partition. The other versions pass over them.
    """
    dim = mesh.topology.dim - 1
    given = [integral.subdomain_data() for integral in form.integrals_by_type(EXTERIOR)]
    distinct = {id(tags): tags for tags in given if isinstance(tags, MeshTags) and tags.dim == dim}
    cut = {}
    for key, tags in distinct.items():
        mesh.topology.create_connectivity(dim, dim + 1)
        is_exterior = np.isin(tags.indices, exterior_facet_indices(mesh.topology))
        if not is_exterior.all():
            cut[key] = meshtags(mesh, dim, tags.indices[is_exterior], tags.values[is_exterior])
    if not cut:
        return form
    # Given None, reconstruct keeps an integral's own data.
    new = [
        integral.reconstruct(subdomain_data=cut.get(id(integral.subdomain_data())))
        for integral in form.integrals_by_type(EXTERIOR)
    ]
    return ufl.Form([i for i in form.integrals() if i.integral_type() != EXTERIOR] + new)


def _with_listed_facets(
    integrals: list[ufl.Integral], facets: Facets, kind: str
) -> tuple[list[ufl.Integral], dict[int, Array]]:
    """Return integrals of one kind with explicit lists of facets, and the seam facets of each id.

    An integral over all facets gets a new id, since DOLFINx takes lists only for those with one.
    """
    tags = _subdomain_data(integrals, facets.mesh)
    ids = {id_ for integral in integrals for id_ in _ids(integral)}
    numbers = sorted(ids - {"everywhere"})
    new_id = max(numbers, default=0) + 1
    chosen, lists, seams = {}, [], {}
    if isinstance(tags, MeshTags):
        chosen = {id_: np.intersect1d(tags.find(id_), facets.owned(kind)) for id_ in numbers}
    elif tags is not None:
        # The user has listed cells and sides already.
        lists = [(id_, entities) for id_, entities in tags if id_ in numbers]
    if "everywhere" in ids:
        chosen[new_id] = facets.owned(kind)
    for id_, owned in chosen.items():
        is_on_seam = facets.is_on_seam(owned)
        lists.append((id_, facets.entities(owned[~is_on_seam], kind)))
        seams[id_] = owned[is_on_seam]
    lists.sort(key=lambda pair: pair[0])
    return [
        integral.reconstruct(
            subdomain_id=new_id if id_ == "everywhere" else id_, subdomain_data=lists
        )
        for integral in integrals
        for id_ in _ids(integral)
    ], seams


def _subdomain_data(integrals: list[ufl.Integral], mesh: Mesh) -> Any:
    """Return the tags or lists that integrals of one kind share, or ``None``."""
    given = [i.subdomain_data() for i in integrals if i.subdomain_data() is not None]
    tags = given[0] if given else None
    if any(other is not tags for other in given):
        raise ArgumentError("Two facet integrals have different subdomain_data; use one for both.")
    if isinstance(tags, MeshTags) and tags.dim != mesh.topology.dim - 1:
        raise ArgumentError("The subdomain_data of ds or dS are not tags of facets; pass those.")
    return tags


def _ids(integral: ufl.Integral) -> tuple[Any, ...]:
    ids = integral.subdomain_id()
    return ids if isinstance(ids, tuple) else (ids,)
