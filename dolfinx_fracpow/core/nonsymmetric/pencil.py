"""A pencil whose K need be neither symmetric nor real, and its Hermitian part."""

from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from dolfinx_fracpow.core.linalg.matrix import Matrix
from dolfinx_fracpow.core.linalg.parallel import EPS, Array, everywhere, largest
from dolfinx_fracpow.core.linalg.pencil import Pencil
from dolfinx_fracpow.errors import OperatorError

NOT_ACCRETIVE = (
    "The form is not accretive: its Hermitian part is indefinite or singular, and symmetric=False "
    "needs it positive definite. With advection b·∇u and reaction q u, it is enough to have "
    "q ≥ ½ div b, and Dirichlet conditions where the flow enters; a larger q helps too. If the "
    "form and its adjoint both have a null space, pass it as nullspace."
)
# What assembly leaves of two entries that should cancel, relative to them.
_CANCELLED = 16 * EPS


@dataclass(frozen=True)
class Skew:
    """The size of the skew-Hermitian part S.

    Attributes:
        over_stiffness: A bound of ‖D^-½ S D^-½‖, where D is the diagonal of H.
        over_mass: The same for the diagonal of M.
    """

    over_stiffness: float
    over_mass: float


def _plus_adjoint(K: PETSc.Mat, adjoint: PETSc.Mat, sign: int) -> tuple[Array, Array, Array]:
    """Return the rows of (K ± Kᴴ)/2 in CSR form, with one pattern for both signs."""
    mat = K.copy()
    mat.axpy(sign, adjoint, PETSc.Mat.Structure.UNKNOWN)
    row_starts, columns, values = mat.getValuesCSR()
    mat.destroy()
    return row_starts, columns, values / 2


class AccretivePencil(Pencil):
    """K = H + S, with H Hermitian and S skew-Hermitian. M is real and symmetric."""

    is_symmetric = False
    _hermitian_part: Pencil | None = None

    def split(self) -> tuple[Pencil, Skew | None]:
        """Return the pencil (H, M), which this one owns, and the size of S unless that is 0."""
        K = self.K.mat
        adjoint = K.hermitianTranspose(PETSc.Mat())
        row_starts, columns, values = _plus_adjoint(K, adjoint, 1)
        sizes = np.abs(_plus_adjoint(K, adjoint, -1)[2])
        adjoint.destroy()

        def with_entries(entries: Array) -> PETSc.Mat:
            csr = row_starts, columns, entries.astype(PETSc.ScalarType)
            return PETSc.Mat().createAIJ(K.getSizes(), K.getBlockSize(), csr=csr, comm=K.comm)

        # Gershgorin's bound, for a scaling that leaves no units.
        absolute, scales = (
            Matrix(with_entries(sizes)),
            [self.K_diagonal**-0.5, self.M_diagonal**-0.5],
        )
        skew = Skew(*(largest(self.comm, scale * (absolute @ scale).real) for scale in scales))
        absolute.destroy()

        # Exact zeros, as where a mesh has right angles, make the factor of H sparser.
        values[np.abs(values) <= _CANCELLED * sizes] = 0
        kind = Pencil if everywhere(self.comm, values.imag == 0) else AccretivePencil
        null = self.null_vectors if len(self.null_vectors) else None
        H, M = with_entries(values), self.M.mat.copy()
        try:
            self._hermitian_part = kind(H, M, null, self.dimension, self.mass_bound)
        except OperatorError as error:
            # K and M have passed the same checks, so Kz = 0 but Hz ≠ 0: H is indefinite.
            raise OperatorError(NOT_ACCRETIVE) from error
        return self._hermitian_part, skew if skew.over_stiffness > _CANCELLED else None

    def destroy(self) -> None:
        """Free the matrices."""
        if self._hermitian_part is not None:
            self._hermitian_part.destroy()
        super().destroy()
