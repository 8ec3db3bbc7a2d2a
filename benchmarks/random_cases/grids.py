"""Problems with thousands of unknowns, whose eigenpairs are products of those of intervals.

On a tensor grid M = M_x ⊗ M_y and K = K_x ⊗ M_y + M_x ⊗ K_y + qM, so λ = λ_x + λ_y + q. Each
interval has its own grading, coefficient and conditions.
"""

from functools import reduce
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from dolfinx_fracpow import GRM, FractionalSolver, Minimax
from dolfinx_fracpow.core.linalg.parallel import Array

from .eigenpairs import LONG, Eigenpairs
from .symmetric import FIXED_SCHEMES, draw_exponent
from .trial import Trial, pick

_IS_COMPLEX = np.iscomplexobj(PETSc.ScalarType(0))
# Beyond this the solver may refuse a problem: its least eigenvalue has no digits left.
_MOST_KAPPA = 1e12


class _Interval:
    """P1 elements for −(a u')', with all eigenpairs, that of a constant included."""

    def __init__(self, rng: np.random.Generator, cells: int, length: float, is_free: bool) -> None:
        t = np.linspace(0, 1, cells + 1)
        nodes = pick(rng, t, t, t ** rng.uniform(1, 2.5), t + rng.uniform(0, 0.8, len(t)) / cells)
        h, middles = length * np.diff(nodes), t[1:]
        contrast = 10.0 ** pick(rng, -4, -2, 2, 4)
        layer = np.where(abs(middles - 0.5) < 0.2, contrast, 1)
        a = pick(rng, 1, 1, layer, rng.lognormal(0, 1, cells))
        ends = np.eye(cells, cells + 1), np.eye(cells, cells + 1, 1)
        slopes, sums = ends[1] - ends[0], ends[0] + ends[1]
        K = slopes.T @ ((a / h)[:, None] * slopes)
        M = np.diag(sums.T @ h / 2)
        if rng.random() < 0.8:
            M = M / 3 + sums.T @ (h[:, None] * sums) / 6
        kept = slice(None) if is_free else slice(1, pick(rng, None, -1))
        self.K, self.M = K[kept, kept], M[kept, kept]
        self.is_free = is_free
        null = np.ones((int(is_free), len(self.K)))
        pairs = Eigenpairs(self.K, self.M, null)
        constant = null.T.astype(LONG) / np.sqrt(self.M.astype(LONG).sum())
        self.eigenvalues = np.append(np.zeros(len(null), LONG), pairs.eigenvalues)
        self.modes = np.hstack([constant, pairs.modes])


def _along_axes(matrices: list[Array], x: Array) -> Array:
    """Return the Kronecker product of the matrices, times x."""
    x = x.reshape([len(matrix) for matrix in matrices])
    for matrix in matrices:
        x = np.tensordot(x, matrix, (0, 1))
    return x.ravel()


class TensorGrid:
    """A separable operator in two or three dimensions, for ``from_matrices``."""

    def __init__(self, rng: np.random.Generator, comm: MPI.Comm) -> None:
        dimension, length = pick(rng, 2, 2, 3), pick(rng, 1, 1, 1e-6, 10 ** rng.uniform(-6, 6))
        is_floating = rng.random() < 0.25
        self._comm, sizes = comm, rng.integers(*{2: (30, 64), 3: (10, 17)}[dimension], dimension)
        self._axes = axes = [
            _Interval(rng, cells, length * pick(rng, 1, 1, 0.1), is_floating or rng.random() < 0.2)
            for cells in sizes
        ]
        # Powers of two keep the reference exact.
        scale = 2.0 ** pick(rng, 0, 0, 40, rng.integers(-60, 60))
        reaction = pick(rng, 0, 0, 10 ** rng.uniform(-3, 6) / length**2)
        self._is_singular = not reaction and all(axis.is_free for axis in axes)
        self._lam = scale * (reduce(np.add.outer, [a.eigenvalues for a in axes]).ravel() + reaction)
        kappa = float(self._lam.max() / self._lam[int(self._is_singular) :].min())
        if kappa > _MOST_KAPPA:
            raise np.linalg.LinAlgError("The problem is singular in double precision.")

        def product(stiff: _Interval | None) -> scipy.sparse.csr_array:
            factors = [scipy.sparse.csr_array(a.K if a is stiff else a.M) for a in axes]
            return reduce(lambda left, right: scipy.sparse.kron(left, right, "csr"), factors)

        self._mass = product(None)
        self._K = self._distributed(scale * (sum(map(product, axes)) + reaction * self._mass))
        self._M = self._distributed(self._mass)
        self._description = (
            f"grid {sizes}, length {length:.0e}, scale {scale:.0e}, q={reaction:.0e}, "
            f"κ={kappa:.0e}, nullity={int(self._is_singular)}"
        )

    def _distributed(self, matrix: scipy.sparse.csr_array) -> PETSc.Mat:
        size = matrix.shape[0]
        rows = matrix[np.array_split(np.arange(size), self._comm.size)[self._comm.rank]]
        rows.sort_indices()
        indices = (np.asarray(part, PETSc.IntType) for part in (rows.indptr, rows.indices))
        csr = *indices, rows.data.astype(PETSc.ScalarType)
        return PETSc.Mat().createAIJ(((rows.shape[0], size),) * 2, csr=csr, comm=self._comm)

    def _norm(self, x: Array) -> float:
        peak = np.abs(x).max() or 1.0
        return float(peak * np.sqrt(abs(np.vdot(x / peak, self._mass @ (x / peak)))))

    def _power(self, alpha: float, f: Array) -> Array:
        inverses = [axis.modes.T @ axis.M for axis in self._axes]
        values = np.where(self._lam > 0, self._lam, 1) ** -LONG(alpha) * (self._lam > 0)
        return _along_axes([a.modes for a in self._axes], values * _along_axes(inverses, f))

    def _load(self, rng: np.random.Generator) -> tuple[str, Array]:
        size, lam = len(self._lam), self._lam.astype(float)
        shares = rng.standard_normal(size) * (lam > 0)
        spectra = {
            "white": shares,
            "smooth": shares
            * (lam[lam > 0].min() / np.where(lam > 0, lam, 1)) ** rng.uniform(1, 2),
            "upper half": shares * (lam > np.median(lam)),
            "mode": np.arange(size) == pick(rng, 1, size - 1, rng.integers(1, size)),
        }
        vectors = {
            "random": rng.standard_normal(size),
            "hat": 1.0 * (np.arange(size) == rng.integers(size)),
            "step": 1.0 * (np.arange(size) < size / 3),
        }
        name, modes = pick(rng, *spectra, *vectors), [a.modes.astype(float) for a in self._axes]
        f = vectors[name] if name in vectors else _along_axes(modes, spectra[name])
        return name, f * pick(rng, 1, 1, 10 ** rng.uniform(-60, 60))

    def trial(self, rng: np.random.Generator) -> Trial:
        """Draw a call of ``solve`` with one load or several. The error is that of the worst."""
        names, loads = zip(
            *(self._load(rng) for _ in range(pick(rng, *[1] * 8, 2, 3, 9))), strict=True
        )
        if rng.random() < 0.5 and _IS_COMPLEX:
            loads = tuple(f + 1j * np.roll(f, 7) for f in loads)
        alpha = draw_exponent(rng)
        keywords: dict[str, Any] = {
            "rtol": float(pick(rng, 1e-8, *10 ** rng.uniform(-12, -2, 4))),
            "scheme": pick(rng, *FIXED_SCHEMES, *[None, GRM(), Minimax()] * 8),
            "strategy": pick(rng, "multishift", "multishift", "auto"),
            "nullspace": "constant" if self._is_singular else None,
        }
        if keywords["strategy"] == "auto" and rng.random() < 0.5:
            # A Krylov space on the same hierarchy, with several poles in the lanes.
            keywords["strategy"] = "krylov"

        def run() -> tuple[Array, float]:
            vecs = [self._K.createVecRight() for _ in loads]
            for vec, f in zip(vecs, loads, strict=True):
                vec.array[:] = f[slice(*vec.getOwnershipRange())]
            with FractionalSolver.from_matrices(self._K, self._M, alpha, **keywords) as solver:
                results = solver.solve(vecs, vecs)
            assert solver.info is not None
            rows = np.array([vec.array_r for vec in results])
            return np.hstack(self._comm.allgather(rows)), solver.info.error_estimate

        def error(results: Array, _: bool) -> float:
            exact = [self._power(alpha, f) for f in loads]
            return max(
                self._norm(u - x) / self._norm(x) for u, x in zip(results, exact, strict=True)
            )

        description = f"{self._description}; solve alpha={alpha!r}, f={names}, {keywords}"
        return Trial(description, keywords["rtol"], run, error, keywords["scheme"] in FIXED_SCHEMES)


def tensor_grid(rng: np.random.Generator, comm: MPI.Comm) -> TensorGrid:
    """Draw a grid, its coefficients and its conditions."""
    return TensorGrid(rng, comm)
