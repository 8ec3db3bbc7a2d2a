"""Functions of M⁻¹K from a dense eigendecomposition, corrected in long double."""

from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.linalg.lapack import dgejsv

from dolfinx_fracpow.core.linalg.parallel import EPS, Array

LONG = np.longdouble
# Closer eigenvalues count as one: mixing their vectors changes g(A) by about ε.
_CLUSTER = 1e-6
# Among close eigenvalues a step may be mostly noise, whose square spoils orthogonality. Steps that
# take these as one restore it.
_WIDE_CLUSTER = 0.1


def _jacobi(K: Array, M: Array) -> Array:
    """Return eigenvectors as columns, by a method that grading does not harm."""
    order = np.argsort(-np.diag(K) / np.diag(M))
    block = np.ix_(order, order)
    root = scipy.linalg.cholesky(M[block], lower=True)
    factor = scipy.linalg.solve_triangular(root, np.linalg.cholesky(K[block]), lower=True)
    _, left, _, _, _, status = dgejsv(factor, joba=2, jobu=0, jobv=0, jobr=0, jobp=0)
    if status:
        raise np.linalg.LinAlgError("Jacobi's SVD did not converge.")
    return scipy.linalg.solve_triangular(root.T, left[:, ::-1])[np.argsort(order)]


def _gram(X: Array, matrix: scipy.sparse.csr_array) -> Array:
    gram = np.ascontiguousarray(X.T).dot(np.asfortranarray(matrix @ X))
    return (gram + gram.T) / 2


class Eigenpairs:
    """The eigenpairs of dense K and M, whose entries are taken as exact.

    Args:
        K: The matrix of the operator.
        M: The mass matrix.
        null: A basis of the null space, in rows.
        stir: Shifts K by that much of M on the way, which changes only the rounding errors.

    Attributes:
        eigenvalues: Those outside the null space, in ascending order.
        modes: Their M-orthonormal vectors, in columns.
        round_off: The relative change of an eigenvalue that rounding K can cause.
    """

    def __init__(self, K: Array, M: Array, null: Array, stir: float = 0.0) -> None:
        exact = K.astype(LONG)
        if len(null) and np.count_nonzero(null, axis=0).max() == 1:
            # What rounding has left of K z belongs to the diagonal.
            z = null.sum(axis=0)
            rows = np.flatnonzero(z)
            exact[rows, rows] -= (exact @ z)[rows] / z[rows]
        self._K, self._M = scipy.sparse.csr_array(exact), scipy.sparse.csr_array(M.astype(LONG))
        self._mass_factor = scipy.linalg.cho_factor(M)
        ratios = np.diag(K) / np.diag(M)
        weights = [z @ (np.diag(K) * z) / (z @ M @ z) for z in null]
        shift = stir + (1e-11 * max(*weights, ratios[ratios > 0].min()) if weights else 0.0)

        X = _jacobi(K + shift * M, M)
        mass = X.T @ M @ X
        X = X @ _jacobi(_gram(X.astype(LONG), self._K).astype(float) + shift * mass, mass)
        modes = X.astype(LONG)
        for cluster in (_CLUSTER, _WIDE_CLUSTER, _WIDE_CLUSTER):
            lam, step = self._refinement(modes, len(null), cluster)
            modes = modes + modes.astype(float) @ step
            if np.abs(step).max() ** 2 < EPS:
                break

        self._null = null.astype(LONG)
        self.eigenvalues = lam[len(null) :]
        self.modes = self._outside_null_space(modes[:, len(null) :])
        scaled = np.sqrt(np.diag(K))[:, None] * self.modes / np.sqrt(np.abs(self.eigenvalues))
        self.round_off = EPS * float(np.linalg.norm(scaled.astype(float), 2)) ** 2

    def _refinement(self, X: Array, nullity: int, cluster: float) -> tuple[Array, Array]:
        """Return the eigenvalues, and Ogita and Aishima's step, which squares the error of X."""
        S, G = _gram(X, self._K), _gram(X, self._M)
        lam = np.diag(S) / np.diag(G)
        gaps = lam - lam[:, None]
        apart = np.abs(gaps) > cluster * np.abs(lam + lam[:, None])
        apart[:nullity, :nullity] = False
        step = np.where(apart, (S - lam * G) / np.where(apart, gaps, 1), (np.eye(len(G)) - G) / 2)
        return lam, step.astype(float)

    def _outside_null_space(self, x: Array) -> Array:
        """Project a vector, or columns. The given null space is exact, where K's own is not."""
        if not len(self._null):
            return x
        loads = (self._M @ self._null.T).T
        inverse = np.linalg.inv((loads @ self._null.T).astype(float))
        for _ in range(3):
            x = x - self._null.T @ (inverse @ (loads @ x))
        return x

    def norm(self, x: Array) -> float:
        """Return the mass norm."""
        return float(np.sqrt(x @ (self._M @ x)))

    def function(self, g: Callable[[Array], Array], f: Array, at_zero: float = 0.0) -> Array:
        """Return g(A) f."""
        rest = self._outside_null_space(f.astype(LONG))
        values = g(self.eigenvalues) * ((self._M @ rest) @ self.modes)
        return self.modes @ values + at_zero * (f - rest)

    def power(self, alpha: float, f: Array) -> Array:
        """Return A^-α f. Products with A keep a local f local, and so lose less than modes do."""
        products = max(round(-alpha), 0)
        f = f.astype(LONG)
        for _ in range(products):
            load, f = self._K @ f, np.zeros_like(f)
            for _ in range(3):
                f += scipy.linalg.cho_solve(self._mass_factor, (load - self._M @ f).astype(float))
        return self.function(lambda lam: lam ** -(LONG(alpha) + products), f)
