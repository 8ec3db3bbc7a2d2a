"""A sparse matrix B ≤ S. It bounds the error of an iterate, and is singular where S is.

No mode of the prior has a variance below λ_max^-2s, and M is at most k diag(M), with k dofs to a
cell. So S ≥ R + G, with G = λ_max^-2s HD (k diag M)⁻¹ DHᵀ, which couples only points that share a
dof. The error of the weights w, with the residual r, is then ‖δw‖²_S = rᵀS⁻¹r ≤ rᵀB⁻¹r.
"""

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import splu

from dolfinx_fracpow.core.linalg.parallel import EPS, Array, agreement, total
from dolfinx_fracpow.errors import ArgumentError
from dolfinx_fracpow.matern.prior import Prior

from .sites import Sites

# Of a diagonal entry, the pivot that rounding may leave of a row that depends on the others.
_DEPENDENT = 500 * EPS


class LowerBound:
    """Holds B: R alone where the noise outweighs G, and otherwise the factors of R + G.

    Raises:
        ArgumentError: If the observations' covariance is singular.
    """

    def __init__(self, prior: Prior, sites: Sites, noise: Array) -> None:
        operator, comm = prior.assembled.operator, sites.comm
        # A variance under ε² of the largest is lost in rounding, and may underflow.
        least = np.fmax(
            operator.spectrum.upper ** (-2 * prior.forms.exponent),
            (EPS * prior.largest_deviation) ** 2,
        )
        variances = least / (prior.forms.V.dofmap.list.shape[1] * operator.pencil.M_diagonal)
        root = sites.matrix.multiply(np.sqrt(variances)[None]).tocsr()
        own = total(comm, root.multiply(root) @ np.ones(root.shape[1]))
        self._diagonal, self._factors = noise**2, None
        # A point on a Dirichlet boundary has only rounding errors for its weights on free dofs, so
        # its noise is compared with the entry of G that it would have with weights of sum 1.
        weights = total(comm, abs(sites.matrix) @ (1 / prior.scale)) ** 2
        is_pinned = (weights <= _DEPENDENT) & (noise**2 <= EPS * own / np.maximum(weights, EPS**2))
        _refuse_dependent(is_pinned)
        if (own <= self._diagonal).all():
            return
        self._diagonal = self._diagonal + own
        # B is scaled to a unit diagonal. A few ε more keep a singular one from stopping SuperLU.
        unit = root.multiply(self._diagonal[:, None] ** -0.5).tocsr()
        B = comm.allreduce(unit @ unit.T) + scipy.sparse.diags(noise**2 / self._diagonal + 10 * EPS)
        with agreement(comm):
            self._factors = splu(
                B.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
            )
            _refuse_dependent(self._factors.U.diagonal()[self._factors.perm_c] <= _DEPENDENT)

    def __call__(self, residuals: Array) -> Array:
        """Return √(rᵀB⁻¹r) for each row r."""
        scaled = residuals / np.sqrt(self._diagonal)
        solved = scaled if self._factors is None else self._factors.solve(scaled.T).T
        return np.asarray(np.sqrt(np.abs((scaled * solved).sum(axis=1))))


def _refuse_dependent(is_dependent: Array) -> None:
    if is_dependent.any():
        raise ArgumentError(
            f"The value at row {np.argmax(is_dependent)} of points is already fixed, and has too "
            "little noise to differ. The point is repeated, or is on a Dirichlet boundary, or its "
            "cells hold more points than dofs. Leave it out, raise its noise, or refine the mesh."
        )
