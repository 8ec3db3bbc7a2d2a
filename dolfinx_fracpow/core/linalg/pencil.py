"""The pair (K, M), checked to be real and symmetric, with its null space."""

import zlib
from contextlib import suppress
from functools import cached_property

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from dolfinx_fracpow.errors import ArgumentError, OperatorError

from .matrix import CSR, Matrix, absolute_value
from .parallel import EPS, Array, components, everywhere, inner, largest, total

_ASYMMETRY = 1e-12
_NULL_RESIDUAL = 1e-10
# Rows that sum to more than this many diagonal entries may owe that to the units of the unknowns.
_USUAL_ROW_SUM = 4
_SYMMETRIC_FALSE = (
    " Or pass symmetric=False, for any form whose Hermitian part is positive definite."
)
_NOT_POSITIVE = (
    "The {} is singular or indefinite: an entry of its diagonal is not positive. Check the signs "
    "of its coefficients, and that its form covers every cell."
)


def _have_the_same_ghosts(K: PETSc.Mat, M: PETSc.Mat) -> bool:
    """Return whether PETSc can add two matrices of one pattern entry by entry.

    A submatrix keeps ghost columns in which it has no entries. If only one of the two has such
    columns, the sum fails on some ranks alone, and petsc4py has no other way to tell.
    """
    if K.comm.size == 1:
        return True
    trial, succeeded = K.copy(), False
    with suppress(PETSc.Error):
        trial.axpy(1.0, M, PETSc.Mat.Structure.SAME)
        succeeded = True
    trial.destroy()
    return everywhere(K.comm.tompi4py(), succeeded)


class Pencil:
    """The matrices of A = M⁻¹K. Takes ownership of both, even if it raises.

    Args:
        K: The matrix of the operator.
        M: The mass matrix.
        nullspace: A block whose rows span the kernel of K.
        dimension: That of the mesh, if there is one; it picks the ordering of the factors.
        mass_bound: A lower bound of the eigenvalues of M over its diagonal, if one is known.
        suits_coarsening: ``False`` if algebraic multigrid is known not to work on K.

    Attributes:
        K_diagonal: That of K. A zero row, which the null space must cover, has a stand-in.
        K_row_sums: A diagonal matrix that bounds |K| from above, as Gershgorin's sums do.
        stiffness: The largest K_ii/M_ii.
        K_rows: This rank's rows of K.
        M_rows: Those of M.
        nonzeros: The entries that K stores, on all ranks.
        M_diagonal: That of M.
        M_row_sums: The same bound for M.
    """

    is_symmetric = True

    def __init__(
        self,
        K: PETSc.Mat,
        M: PETSc.Mat,
        nullspace: Array | None,
        dimension: int | None = None,
        mass_bound: float | None = None,
        suits_coarsening: bool = True,
    ) -> None:
        self.K, self.M = Matrix(K), Matrix(M)
        self.comm: MPI.Comm = K.comm.tompi4py()
        self.size: int = K.getSize()[0]
        self.local_size: int = K.getLocalSize()[0]
        self.dimension, self.mass_bound = dimension, mass_bound
        self.suits_coarsening = suits_coarsening
        self.random = np.random.default_rng(self.comm.rank)
        self.null_vectors: Array = np.empty((0, self.local_size), PETSc.ScalarType)
        self.null_loads = self.null_vectors
        try:
            self._inspect()
            if nullspace is not None:
                self._set_nullspace(nullspace)
            self._require_zero_rows_covered()
        except BaseException:
            self.destroy()
            raise

    @property
    def range_dimension(self) -> int:
        """The dimension of the space on which A is invertible."""
        return self.size - len(self.null_vectors)

    @cached_property
    def least_shift(self) -> float:
        """The least shift that makes a singular K safely definite in floating point."""
        null = self.null_vectors
        weights = inner(self.comm, null, self.K_row_sums * null) if len(null) else [0.0]
        return 100 * EPS * float(np.max(weights))

    def _inspect(self) -> None:
        self.K_diagonal, self.M_diagonal = self.K.diagonal(), self.M.diagonal()
        self.K_rows, self.M_rows = CSR.of(self.K.mat), CSR.of(self.M.mat)
        self.K_row_sums = self._row_sums(self.K, self.K_rows, self.K_diagonal, "operator")
        self.M_row_sums = self._row_sums(self.M, self.M_rows, self.M_diagonal, "mass matrix")
        if not everywhere(self.comm, self.M_diagonal > 0):
            raise OperatorError(_NOT_POSITIVE.format("mass matrix"))
        self._fill_zero_rows()
        self.stiffness = largest(self.comm, self.K_diagonal / self.M_diagonal)
        if self.is_symmetric:
            self._require_symmetric(
                self.K, self.K_rows, self.K_row_sums, "operator", _SYMMETRIC_FALSE
            )
        self._require_symmetric(self.M, self.M_rows, self.M_row_sums, "mass matrix", "")
        self.nonzeros = int(total(self.comm, len(self.K_rows.columns)))

    @cached_property
    def same_pattern(self) -> bool:
        """Whether K and M can be added entry by entry. Collective at its first use."""
        is_same = everywhere(self.comm, self.K_rows.has_the_pattern_of(self.M_rows))
        return is_same and _have_the_same_ghosts(self.K.mat, self.M.mat)

    @cached_property
    def pattern(self) -> list[int]:
        """Checksums of where K and M have entries on this rank."""
        return [zlib.crc32(a) for r in (self.K_rows, self.M_rows) for a in (r.start, r.columns)]

    @cached_property
    def stored_zeros(self) -> int:
        """The entries of K that are stored but zero. Collective at its first use."""
        return self.nonzeros - int(total(self.comm, np.count_nonzero(self.K_rows.values)))

    def _row_sums(self, matrix: Matrix, rows: CSR, diagonal: Array, name: str) -> Array:
        """Return a diagonal matrix that bounds |matrix|, after checking the entries."""
        row_starts, values = rows.start, rows.values
        row_sums, is_filled = np.zeros(len(diagonal)), np.diff(row_starts) > 0
        row_sums[is_filled] = np.add.reduceat(np.abs(values), row_starts[:-1][is_filled])
        if not everywhere(self.comm, np.isfinite(row_sums)):
            raise OperatorError(
                f"The {name} holds NaN or inf; check its coefficients and the mesh."
            )
        if not everywhere(self.comm, (diagonal > 0) | (row_sums == 0)):
            raise OperatorError(_NOT_POSITIVE.format(name))
        positive = np.where(diagonal > 0, diagonal, 1.0)
        if (excess := largest(self.comm, row_sums / positive)) > _USUAL_ROW_SUM:
            # Σ_j |a_ij| s_i/s_j is a bound for any s, and with s = √diagonal it has no units.
            absolute = absolute_value(matrix.mat, rows)
            scaled = np.sqrt(positive) * (absolute @ positive**-0.5).real
            absolute.destroy()
            if largest(self.comm, scaled / positive) < excess / 2:
                row_sums = scaled
        return row_sums

    def _fill_zero_rows(self) -> None:
        """Give K's zero rows the scale of its softest other row, for all that divides by them."""
        self._zero_rows = rows = self.K_row_sums == 0
        softest = -largest(self.comm, -(self.K_diagonal / self.M_diagonal)[~rows])
        stand_in = self.M_diagonal[rows] * (softest if np.isfinite(softest) else 1.0)
        self.K_diagonal[rows] = self.K_row_sums[rows] = stand_in

    def _require_zero_rows_covered(self) -> None:
        rows = self._zero_rows
        # The squared norm of the null space's part in each of those unit vectors.
        covered = np.sum(np.abs(self.null_loads[:, rows]) ** 2, axis=0)
        if not everywhere(self.comm, covered > (1 - 1e-8) * self.M_diagonal[rows]):
            raise OperatorError(
                _NOT_POSITIVE.format("operator")
                + " If a row is meant to be zero, add its unit vector to nullspace. A species "
                "that does not diffuse goes into a system of FractionalEvolution, with None for "
                "its solver."
            )

    def _require_symmetric(
        self, matrix: Matrix, rows: CSR, row_sums: Array, name: str, hint: str
    ) -> None:
        is_real = not np.iscomplexobj(rows.values) or np.all(
            np.abs(rows.values.imag) <= 4 * EPS * np.repeat(row_sums, np.diff(rows.start))
        )
        if not everywhere(self.comm, is_real):
            raise OperatorError(
                f"The {name} has complex entries, and MUMPS has no Hermitian Cholesky "
                f"factorisation. Use real coefficients in the form; f may be complex.{hint}"
            )
        x = self.random.uniform(-1, 1, self.local_size) / np.sqrt(row_sums)
        skew = np.abs(matrix @ x - matrix.call(matrix.mat.multTranspose, x))
        asymmetry = largest(self.comm, skew / np.sqrt(row_sums))
        if asymmetry > _ASYMMETRY:
            raise OperatorError(
                f"The {name} is not symmetric (by {asymmetry:.0e} of a row). Remove advection "
                f"terms, and use symmetric tensors and penalty terms.{hint}"
            )

    def _set_nullspace(self, vectors: Array) -> None:
        if not everywhere(self.comm, np.isfinite(vectors)):
            raise ArgumentError("nullspace holds NaN or inf; pass finite vectors.")
        for index, vector in enumerate(vectors):
            z = self.project(self.project(vector))
            norm = self.norm(z)
            if norm <= 1e-8 * self.norm(vector):
                raise ArgumentError(
                    f"Vector {index} of nullspace is zero or depends on those before it; pass a "
                    "basis of the null space."
                )
            z = z / norm
            Kz, weight = self.K @ z, inner(self.comm, z, self.K_row_sums * z)
            residual = inner(self.comm, Kz, Kz / self.K_row_sums)
            if residual > _NULL_RESIDUAL**2 * weight or inner(self.comm, z, Kz) > 50 * EPS * weight:
                raise OperatorError(
                    f"Vector {index} of nullspace is not in the operator's null space. Leave "
                    "nullspace out if there are Dirichlet conditions or a reaction term."
                )
            self.null_vectors = np.vstack([self.null_vectors, z])
            self.null_loads = self.M @ self.null_vectors

    def norm(self, x: Array) -> Array:
        """Return the mass norm of a vector, or of each row of a block."""
        return np.sqrt(np.abs(inner(self.comm, x, self.M @ x)))

    def load_size(self, load: Array) -> Array:
        """Return a load's norm in the inverse of M's diagonal, which is close to that in M⁻¹."""
        return np.sqrt(inner(self.comm, load, load / self.M_diagonal))

    def null_part(self, load: Array) -> Array:
        """Return the coefficients of a load's part in the null space."""
        return components(self.comm, self.null_vectors, load) @ self.null_vectors

    def project(self, x: Array) -> Array:
        """Remove the null space from coefficients."""
        if not len(self.null_vectors):
            return x
        return x - components(self.comm, self.null_loads, x) @ self.null_vectors

    def project_load(self, load: Array) -> Array:
        """Remove the null space from a load."""
        if not len(self.null_vectors):
            return load
        return load - components(self.comm, self.null_vectors, load) @ self.null_loads

    def random_vector(self) -> Array:
        """Return seeded coefficients with a component of about 1 in every eigenvector."""
        noise = self.random.standard_normal(self.local_size) / np.sqrt(self.M_diagonal)
        return noise.astype(PETSc.ScalarType)

    def destroy(self) -> None:
        """Free the matrices."""
        self.K.destroy()
        self.M.destroy()
