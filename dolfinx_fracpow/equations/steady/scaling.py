"""The components of a vector or mixed space, each with a norm of its own.

One norm of the whole would let a large component hide any error in a small one. So errors are
judged by ‖e_k‖/‖u_k‖ for each component k, and iterations work in the norm √Σ ‖x_k‖²/s_k², where
the scale s_k is about ‖u_k‖.
"""

import math

import numpy as np
from dolfinx import fem

from dolfinx_fracpow.core.linalg.norms import size_of
from dolfinx_fracpow.core.linalg.parallel import Array
from dolfinx_fracpow.core.linalg.pencil import Pencil


def _component_dofs(V: fem.FunctionSpace) -> list[Array]:
    """Return the dofs of each subspace that has no subspace itself."""
    if V.num_sub_spaces == 0:
        return [np.ravel(V.dofmap.list)]
    return [dofs for i in range(V.num_sub_spaces) for dofs in _component_dofs(V.sub(i))]


def component_masks(V: fem.FunctionSpace, free: Array) -> Array:
    """Return a row for each component of V, which says which of the ``free`` dofs belong to it."""
    return np.array([np.isin(free, dofs) for dofs in _component_dofs(V)])


class Components:
    """Measures coefficients on the free unknowns, component by component.

    Args:
        pencil: It supplies the mass norm.
        masks: The result of ``component_masks``.
    """

    def __init__(self, pencil: Pencil, masks: Array) -> None:
        self._pencil, self._masks = pencil, masks

    def __len__(self) -> int:
        return len(self._masks)

    def norms(self, x: Array) -> Array:
        """Return the mass norm of each component, which is inf unless its entries are finite."""
        return np.array([size_of(self._pencil, np.where(mask, x, 0)) for mask in self._masks])

    def spread(self, values: Array) -> Array:
        """Return, at each unknown, the entry of ``values`` for its component."""
        return np.asarray(values[np.argmax(self._masks, axis=0)])

    def units(self, weights: Array) -> Array:
        """Return the factors d for which the Euclidean norm of d·x is about √Σ weights_k²‖x_k‖²."""
        return np.asarray(np.sqrt(self._pencil.M_diagonal) * self.spread(weights))


def weights_for(scales: Array) -> Array:
    """Return max(s)/s_k for each scale. One that is zero or not finite counts as the smallest."""
    is_known = (scales > 0) & np.isfinite(scales)
    if not is_known.any():
        return np.ones(len(scales))
    return np.asarray(scales[is_known].max() / np.where(is_known, scales, scales[is_known].min()))


def relative(errors: Array, sizes: Array) -> Array:
    """Return errors/sizes, with 0/0 = 0."""
    return np.divide(errors, sizes, out=np.where(errors == 0, 0, math.inf), where=sizes > 0)
