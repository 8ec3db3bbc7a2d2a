"""The rigid motions of a vector Lagrange space, which multigrid needs on its coarse levels."""

from itertools import combinations

import basix
import numpy as np
from dolfinx import fem

from dolfinx_fracpow.core.linalg.parallel import Array, total


def rigid_body_modes(V: fem.FunctionSpace) -> Array | None:
    """Return the translations and rotations on this rank's dofs, if V can be a displacement's."""
    element, size = V.ufl_element(), V.dofmap.index_map_bs
    if size == 1 or element.reference_value_shape != (V.mesh.geometry.dim,):
        return None
    if element.element_family != basix.ElementFamily.P or not V.element.interpolation_ident:
        return None
    index_map = V.dofmap.index_map
    x = V.tabulate_dof_coordinates()[: index_map.size_local, :size]
    x = x - total(V.mesh.comm, x.sum(axis=0)) / index_map.size_global
    planes = list(combinations(range(size), 2))
    modes = np.zeros((size + len(planes), *x.shape))
    modes[:size] = np.eye(size)[:, None]
    for rotation, (i, j) in zip(modes[size:], planes, strict=True):
        rotation[:, i], rotation[:, j] = -x[:, j], x[:, i]
    return modes.reshape(len(modes), x.size)
