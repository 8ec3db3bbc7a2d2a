"""K and M may have the same entries and different ghost columns, as when one is a submatrix."""

import numpy as np
import pytest
import scipy.linalg
import ufl
from petsc4py import PETSc

from dolfinx_fracpow import FractionalSolver, Periodic
from helpers import COMM, from_petsc, petsc_matrix, petsc_vector, square_space

pytestmark = pytest.mark.three_ranks


def chain(n, diagonal, below, above):
    return diagonal * np.eye(n) + below * np.eye(n, k=-1) + above * np.eye(n, k=1)


@pytest.mark.parametrize(
    ("skew", "options"), [(0.0, None), (0.5, {"ksp_type": "gmres", "pc_type": "jacobi"})]
)
@pytest.mark.parametrize("submatrices", ["K", "M", "KM"])
def test_a_submatrix_that_has_lost_a_full_row(submatrices, skew, options):
    n = 12
    arrays = {"K": chain(n, 2.0, -1 - skew, -1 + skew), "M": chain(n, 4.0, 1, 1)}
    mats = {}
    for name, array in arrays.items():
        whole = np.pad(array, (1, 0))
        whole[0] = 1 if name in submatrices else np.arange(n + 1) == 0
        mat = petsc_matrix(whole)
        rows = np.arange(*mat.getOwnershipRange(), dtype=PETSc.IntType)
        kept = PETSc.IS().createGeneral(rows[rows > 0], comm=COMM)
        mats[name] = mat.createSubMatrix(kept, kept)
    keywords = {"symmetric": not skew, "petsc_options": options}
    with FractionalSolver.from_matrices(mats["K"], mats["M"], 0.5, **keywords) as solver:
        u = from_petsc(solver.solve(petsc_vector(mats["K"], np.ones(n))))
    A = np.linalg.solve(arrays["M"], arrays["K"])
    assert u == pytest.approx(scipy.linalg.fractional_matrix_power(A, -0.5).sum(axis=1), rel=1e-7)


@pytest.mark.slow
def test_a_periodic_flow_with_a_null_space_is_the_same_on_one_rank():
    peaks = []
    for comm in (PETSc.COMM_SELF.tompi4py(), COMM):
        V = square_space(16, comm=comm)
        w, phi = ufl.TrialFunction(V), ufl.TestFunction(V)
        a = (ufl.inner(ufl.grad(w), ufl.grad(phi)) + ufl.inner(5 * w.dx(0), phi)) * ufl.dx
        keywords = {"constraints": Periodic([(1, 0), (0, 1)]), "nullspace": "constant"}
        with FractionalSolver(a, 0.5, symmetric=False, **keywords) as solver:
            u = solver.solve(ufl.SpatialCoordinate(V.mesh)[0])
        peaks.append(max(comm.allgather(u.x.array.real.max())))
    assert peaks[1] == pytest.approx(peaks[0], rel=1e-7)
