"""The grids of the hierarchy: PETSc chooses each prolongation P from K, and M follows.

A coarse M is PᵀMP, or a diagonal matrix that bounds it from above. Either keeps the eigenvalues of
the preconditioned matrix at most 1.
"""

from contextlib import ExitStack
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from petsc4py import PETSc

from dolfinx_fracpow.core.linalg.matrix import (
    CSR,
    absolute_value,
    diagonal_matrix,
    has_near_null_space,
)
from dolfinx_fracpow.core.linalg.parallel import Array, everywhere
from dolfinx_fracpow.core.linalg.pencil import Pencil
from dolfinx_fracpow.core.linalg.petsc import has_package, inserted

# Coarsening stops at this many unknowns, whose dense eigenproblem takes about a millisecond.
COARSEST = 100
_PREFIX = "dolfinx_fracpow_coarsening_"
# The settings that hypre's manual gives for any dimension. One level of aggressive coarsening
# halves the set-up, and with two paths it costs no iterations on the benchmark's meshes.
BOOMERAMG = {
    "coarsen_type": "HMIS",
    "interp_type": "ext+i",
    "P_max": 4,
    "agg_nl": 1,
    "agg_num_paths": 2,
    "strong_threshold": 0.5,
}
# Only the prolongations are wanted, so no smoother is worth setting up.
_NO_SMOOTHERS = {
    "mg_levels_ksp_type": "richardson",
    "mg_levels_pc_type": "none",
    "mg_coarse_pc_type": "none",
}


@dataclass(frozen=True)
class Grid:
    """This rank's rows of one level, with global column numbers.

    Attributes:
        ranges: Where the rows of each rank begin, and then their total.
        K: The stiffness matrix.
        M: The values of the mass matrix, on the pattern of K.
        P: The prolongation from the next grid, if there is one.
    """

    ranges: Array
    K: CSR
    M: Array
    P: CSR | None


def takes_boomeramg(K: PETSc.Mat) -> bool:
    """Return whether BoomerAMG suits K better than GAMG does.

    On complex numbers it fails without a word, and it cannot use the rigid-body modes. It assumes
    that every row stores its diagonal, and writes outside its arrays if a zero row does not.
    """
    diagonal = K.getDiagonal()
    has_zero_rows = not everywhere(K.comm.tompi4py(), diagonal.array_r != 0)
    diagonal.destroy()
    is_real = not np.iscomplexobj(PETSc.ScalarType(0))
    return has_package("hypre") and is_real and not (has_zero_rows or has_near_null_space(K))


def _options(pencil: Pencil, by_hypre: bool) -> dict[str, object]:
    if not by_hypre:
        # In 2D, aggressive coarsening loses in iterations what it saves in the set-up.
        gamg = {"coarse_eq_limit": COARSEST, "aggressive_coarsening": int(pencil.dimension != 2)}
        return {"pc_type": "gamg", **_NO_SMOOTHERS} | {f"pc_gamg_{k}": v for k, v in gamg.items()}
    hypre = BOOMERAMG | {"max_coarse_size": COARSEST, "relax_type_all": "Jacobi"}
    inner = {f"hmg_inner_pc_hypre_boomeramg_{key}": value for key, value in hypre.items()}
    # PCHMG is how PETSc hands out the prolongations that hypre has found.
    return {"pc_type": "hmg", "hmg_inner_pc_type": "hypre", **inner, **_NO_SMOOTHERS}


def _coarse_levels(
    pencil: Pencil, by_hypre: bool, stack: ExitStack
) -> list[tuple[PETSc.Mat, PETSc.Mat]]:
    """Return P and PᵀKP of each coarse level, from the finest down. The stack frees them."""
    K = pencil.K.mat
    if K.getSize()[0] <= COARSEST:
        identity = diagonal_matrix(np.ones(K.getLocalSize()[0]), K.comm)
        stack.callback(identity.destroy)
        return [(identity, K)]
    if not pencil.suits_coarsening:
        return []
    pc = PETSc.PC().create(K.comm)
    stack.callback(pc.destroy)
    pc.setOptionsPrefix(_PREFIX)
    K.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    pc.setOperators(K)
    with inserted(_PREFIX, _options(pencil, by_hypre)):
        pc.setFromOptions()
        pc.setUp()
    levels = []
    for index in range(pc.getMGLevels() - 1, 0, -1):
        P, smoother = pc.getMGInterpolation(index), pc.getMGSmoother(index - 1)
        coarse, again = smoother.getOperators()
        for reference in (P, smoother, coarse, again):
            stack.callback(reference.destroy)
        if coarse.getSize()[0] == 0:
            break
        levels.append((P, coarse))
        if coarse.getSize()[0] <= COARSEST:
            break
    return levels


def _fit_together(K: PETSc.Mat, levels: list[tuple[PETSc.Mat, PETSc.Mat]]) -> bool:
    """Return whether each P has the layouts of its two grids, on every rank.

    PETSc 3.22 takes hypre's matrices over with a false row on a rank that has none.
    """
    sizes = [matrix.getSizes()[0] for matrix in (K, *(coarse for _, coarse in levels))]
    fits = [P.getSizes() == pair for (P, _), pair in zip(levels, pairwise(sizes), strict=True)]
    return everywhere(K.comm.tompi4py(), fits)


def _on_one_pattern(K: PETSc.Mat, M: PETSc.Mat, of_K: CSR, of_M: CSR) -> tuple[CSR, Array]:
    """Return K, and the values of M, on the union of their patterns."""
    if not everywhere(K.comm.tompi4py(), of_K.has_the_pattern_of(of_M)):
        padded = []
        for matrix, other in ((K, M), (M, K)):
            union = other.duplicate(copy=False)
            union.axpy(1.0, matrix, PETSc.Mat.Structure.DIFFERENT)
            padded.append(CSR.of(union))
            union.destroy()
        of_K, of_M = padded
    return of_K.real, of_M.real.values


def _lumped(P: PETSc.Mat, of_P: CSR, masses: Array) -> Array:
    """Return |P|ᵀ(masses · |P|1), a diagonal matrix that bounds Pᵀ diag(masses) P from above."""
    matrix = absolute_value(P, of_P)
    fine, coarse = matrix.mat.createVecLeft(), matrix.mat.createVecRight()
    fine.array_w[:] = masses * (matrix @ np.ones(coarse.getLocalSize()))
    matrix.mat.multTranspose(fine, coarse)
    lumped = np.array(coarse.array_r)
    for owned in (fine, coarse, matrix):
        owned.destroy()
    return lumped


def _on_the_diagonal(K: PETSc.Mat, masses: Array) -> tuple[CSR, Array]:
    """Return the rows of K, and the values of diag(masses) on its pattern."""
    rows = CSR.of(K)
    lengths = np.diff(rows.start)
    is_diagonal = rows.columns == np.repeat(np.arange(*K.getOwnershipRange()), lengths)
    return rows, is_diagonal * np.repeat(masses, lengths)


def coarsen(pencil: Pencil) -> list[Grid]:
    """Return the grids, from the pencil's own to the coarsest. Raises PETSc's errors."""
    K, M, masses = pencil.K.mat, pencil.M.mat, pencil.M_row_sums
    matrices, grids = _on_one_pattern(K, M, pencil.K_rows, pencil.M_rows), []
    with ExitStack() as stack:
        levels = _coarse_levels(pencil, by_hypre := takes_boomeramg(K), stack)
        if by_hypre and not _fit_together(K, levels):
            levels = _coarse_levels(pencil, by_hypre := False, stack)
        # If P interpolates constants and M has no negative entry, lumping changes only the mass of
        # rough vectors, which the smoother resolves. It saves a third of the time of coarsening.
        is_positive = everywhere(pencil.comm, pencil.M_rows.values.real.min(initial=0) >= 0)
        lumps = by_hypre and is_positive and K.getSize()[0] > COARSEST
        for P, coarse in levels:
            of_P = CSR.of(P).real
            grids.append(Grid(K.getOwnershipRanges(), *matrices, of_P))
            K = coarse
            if lumps:
                masses = _lumped(P, of_P, masses)
                matrices = _on_the_diagonal(K, masses)
            else:
                stack.callback((M := M.ptap(P)).destroy)
                matrices = _on_one_pattern(K, M, CSR.of(K), CSR.of(M))
        grids.append(Grid(K.getOwnershipRanges(), *matrices, None))
    return grids
