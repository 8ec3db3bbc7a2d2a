"""Pins a form's quadrature rules, so that its derivative is that of the matrix as assembled.

FFCx picks a rule from the integrand's estimated degree, which differentiation changes.
"""

from collections import defaultdict
from typing import Any

import numpy as np
import ufl
from petsc4py import PETSc
from ufl.algorithms import compute_form_data, extract_elements
from ufl.utils.sorting import canonicalize_metadata


def _rule(integral: ufl.Integral) -> dict[str, Any]:
    metadata = dict(integral.metadata())
    for element in extract_elements(integral):
        if element.has_custom_quadrature:
            points, weights = element.custom_quadrature()
            custom = {"quadrature_points": points, "quadrature_weights": weights}
            return metadata | custom | {"quadrature_rule": "custom"}
    if metadata.get("quadrature_degree", -1) >= 0:
        return metadata
    data = compute_form_data(
        ufl.Form([integral]),
        do_apply_integral_scaling=True,
        complex_mode=np.iscomplexobj(PETSc.ScalarType(0)),
    )
    parts = [part for group in data.integral_data for part in group.integrals]
    degrees = [np.max(part.metadata()["estimated_polynomial_degree"]) for part in parts]
    return metadata | {"quadrature_degree": int(max(degrees, default=0))}


def with_pinned_quadrature(form: ufl.Form) -> ufl.Form:
    """Return the form with the rules that FFCx would choose for it written into its measures."""
    # Integrals over one subdomain with the same metadata are added up, and share a rule.
    groups = defaultdict(list)
    for integral in form.integrals():
        ids = integral.subdomain_id()
        metadata = canonicalize_metadata(integral.metadata())
        for subdomain in ids if isinstance(ids, tuple) else [ids]:
            key = integral.ufl_domain(), integral.integral_type(), subdomain, metadata
            groups[key].append(integral.reconstruct(subdomain_id=subdomain))
    sums = [
        first.reconstruct(sum((other.integrand() for other in others), first.integrand()))
        for first, *others in groups.values()
    ]
    return ufl.Form([integral.reconstruct(metadata=_rule(integral)) for integral in sums])
