"""What ``update`` reuses, and that it stays right."""

from itertools import pairwise

import numpy as np
import pytest
from dolfinx import fem
from petsc4py import PETSc

from dolfinx_fracpow import FractionalSolver, Minimax
from dolfinx_fracpow.fem import matrix_assembly
from helpers import (
    IS_COMPLEX,
    constant,
    form,
    from_petsc,
    petsc_matrix,
    petsc_vector,
    rough,
    square_space,
)
from reference import Dense


@pytest.mark.three_ranks
def test_updates_reuse_the_pattern_and_the_analysis(strategy, monkeypatch):
    V = square_space(6)
    diffusion, patterns, create = constant(V.mesh, 1), [], fem.create_matrix
    a, f = form(V, diffusion, 1.0), rough(V)
    monkeypatch.setattr(
        matrix_assembly.fem, "create_matrix", lambda a: patterns.append(a) or create(a)
    )
    PETSc.Log.begin()
    analyses = PETSc.Log.Event("MatCholFctrSym")
    with FractionalSolver(a, 0.5, strategy=strategy, scheme=Minimax()) as solver:
        counts = []
        for value in (1, 3, 0.5, 2):
            diffusion.value[...] = value
            V.mesh.geometry.x[:, 0] *= 1.1
            solver.update()
            dense = Dense(a)
            assert dense.error(solver.solve(f), dense.power(0.5, f)) < 1e-8
            counts.append(
                (len(patterns), analyses.getPerfInfo()["count"], solver.info.factorizations)
            )
    assert counts[0][0] == counts[-1][0] == 2
    # Complex MUMPS reports no inertia, so each update tests definiteness with factors of its own.
    if not IS_COMPLEX:
        # A new spectrum may call for more factors than were left, and only those are analysed.
        more = sum(max(new[2] - old[2], 0) for old, new in pairwise(counts[1:]))
        assert counts[-1][1] - counts[1][1] <= more * (strategy == "krylov")
        assert counts[1][1] > 0 or strategy == "multishift"


def test_matrices_whose_pattern_changes():
    K = np.diag(np.arange(2.0, 14))
    mat, f = petsc_matrix(K), np.cos(np.arange(12.0))
    mat.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    with FractionalSolver.from_matrices(mat, None, 0.5) as solver:
        solver.solve(petsc_vector(mat, f))
        for i, j in ((0, 11), (11, 0)):
            K[i, j] = mat[i, j] = 1
        mat.assemble()
        solver.update()
        u = from_petsc(solver.solve(petsc_vector(mat, f)))
    values, modes = np.linalg.eigh(K)
    np.testing.assert_allclose(u, modes @ (modes.T @ f / np.sqrt(values)), atol=1e-8)
