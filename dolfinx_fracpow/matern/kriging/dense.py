"""The dense triangular W with WWᵀ = S⁻¹, from one product with S for each observation.

The entries of S itself have errors of rtol σ², which may exceed its least eigenvalues. So S is
formed in a basis that makes it nearly the identity: T = W₀ᵀSW₀ = UᵀU gives W = W₀U⁻¹. There the
errors are small beside every eigenvalue. The first W₀ is Vecchia's. If T turns out far from the
identity, and its asymmetry shows errors that matter, then W is the basis of another pass.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from dolfinx_fracpow.core.accuracy.outcome import Outcome
from dolfinx_fracpow.core.linalg.parallel import EPS, Array, everywhere
from dolfinx_fracpow.errors import SolveError
from dolfinx_fracpow.matern.prior import BLOCK, Prior

Product = Callable[[Array], tuple[Array, Outcome]]

_PASSES = 4
# Of rtol, the error for each observation that is not worth another pass.
_NEGLIGIBLE = 0.1
# Another pass lowers the errors by about the condition number of U, and so not if that is small.
_WELL_CONDITIONED = 10.0

UNRESOLVED = (
    "The covariance of the observations is singular to the accuracy of the solves: the noise is "
    "too small for points so close together, in a field so smooth. Raise noise, or lower rtol."
)


@dataclass(frozen=True)
class DenseFactor:
    """W, with ln det S, and an estimate of the error in that for each observation."""

    W: Array
    log_determinant: float
    error: float


def dense_factor(prior: Prior, product: Product, order: Array, W: Any) -> DenseFactor:
    """Return the factor of S⁻¹, which is the same on every rank.

    Args:
        prior: Gives the tolerance and the progress bar.
        product: Maps rows p to the rows Sp, and the fields CHᵀp with their errors.
        order: That of the observations in which W is upper triangular.
        W: The first basis, dense or sparse.
    """
    count, comm, rtol = len(order), prior.discretisation.comm, prior.assembled.settings.rtol
    for _ in range(_PASSES):
        T, product_error = _in_basis(prior, product, W)
        # Later columns are of finer scales, and have smaller errors, so the upper triangle is used.
        asymmetry = np.triu(T - T.T)
        U, failure = scipy.linalg.lapack.dpotrf(T)
        if is_indefinite := not everywhere(comm, failure == 0):
            # A shift by the size of the errors still gives a better basis for the next pass.
            T[np.diag_indices(count)] += 2 * np.linalg.norm(asymmetry) + count * EPS * np.trace(T)
            U, failure = scipy.linalg.lapack.dpotrf(T)
            if not everywhere(comm, failure == 0):
                break
        inverse = scipy.linalg.lapack.dtrtri(U)[0]
        W = W @ inverse
        # δ ln det T = tr(T⁻¹ δT), whose terms are taken to add up like random numbers.
        terms = (inverse @ inverse.T) * asymmetry
        error = 2 * float(np.linalg.norm(terms)) / count
        # The condition number of U with a unit diagonal, in Frobenius's norm; at least n.
        condition = np.linalg.norm(U * inverse.diagonal()) * np.linalg.norm(
            inverse * U.diagonal()[:, None]
        )
        is_final = error <= _NEGLIGIBLE * rtol or condition <= _WELL_CONDITIONED * count
        if everywhere(comm, is_final and not is_indefinite):
            log_determinant = -2 * float(np.log(W[order, np.arange(count)]).sum())
            return DenseFactor(W, log_determinant, max(error, product_error))
    raise SolveError(UNRESOLVED)


def _in_basis(prior: Prior, product: Product, W: Any) -> tuple[Array, float]:
    """Return WᵀSW, and the largest relative error of a product."""
    count, operator = W.shape[0], prior.assembled.operator
    T, error = np.empty((count, count), order="F"), 0.0
    is_sparse = scipy.sparse.issparse(W)
    rows = W.T.tocsr() if is_sparse else W.T
    with operator.progress_bar("observations", count) as bar, operator.outer_loop():
        for start in range(0, count, BLOCK):
            block = rows[start : start + BLOCK]
            products, outcome = product(block.toarray() if is_sparse else block)
            T[:, start : start + BLOCK] = rows @ products.T
            error = max(error, sum(outcome.largest_error()))
            bar.update(len(products))
    return T, error
