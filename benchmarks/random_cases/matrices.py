"""Problems for ``from_matrices``: designed spectra, and graphs."""

from functools import partial

from mpi4py import MPI

import numpy as np
import scipy.sparse
from petsc4py import PETSc
from scipy.sparse.csgraph import connected_components

from dolfinx_fracpow import FractionalSolver
from dolfinx_fracpow.core.linalg.parallel import Array

from .symmetric import SymmetricProblem
from .trial import draw_size, pick


def distributed(comm: MPI.Comm, dense: Array) -> PETSc.Mat:
    """Return a sparse matrix whose rows are shared out evenly."""
    rows = scipy.sparse.csr_array(np.array_split(dense, comm.size)[comm.rank])
    sizes = (rows.shape[0], len(dense))
    csr = rows.indptr, rows.indices, rows.data.astype(PETSc.ScalarType)
    return PETSc.Mat().createAIJ((sizes, sizes), csr=csr, comm=comm)


def from_dense(comm: MPI.Comm, name: str, K: Array, M: Array, null: Array) -> SymmetricProblem:
    """Return the problem of two dense matrices, and a null space in rows."""
    K, M = (K + K.T) / 2, (M + M.T) / 2
    stiffness, mass = distributed(comm, K), distributed(comm, M)

    def to_vec(x: Array) -> PETSc.Vec:
        vec = stiffness.createVecRight()
        vec.array[:] = x[slice(*vec.getOwnershipRange())]
        return vec

    nullspace = [to_vec(z) for z in null] or None
    return SymmetricProblem(
        name,
        K,
        M,
        null,
        partial(FractionalSolver.from_matrices, stiffness, mass, nullspace=nullspace),
        to_vec,
        lambda vec: np.concatenate(comm.allgather(vec.array_r.real.copy())),
    )


def _in_units(
    rng: np.random.Generator, comm: MPI.Comm, name: str, K: Array, M: Array, null: Array
) -> SymmetricProblem:
    """Scale the operator, and sometimes give each unknown a unit of its own."""
    octaves = pick(rng, 0, 0, 0, 8, 30)
    units = 2.0 ** rng.integers(-octaves, octaves + 1, len(K))
    K = K * pick(rng, 1, 10 ** rng.uniform(-8, 8))
    both = np.outer(units, units)
    return from_dense(comm, f"{name}, units 2^±{octaves}", K * both, M * both, null / units)


def designed_spectrum(rng: np.random.Generator, comm: MPI.Comm, size: int = 0) -> SymmetricProblem:
    """Draw eigenvalues, and hide them behind rotations and a mass matrix."""
    size, decades = min(size or draw_size(rng), 150), rng.uniform(0, 12)
    spread = rng.random(size)
    shapes = {
        "geometric": 10 ** (decades * spread),
        "linear": 1 + 10**decades * np.linspace(0, 1, size),
        "clusters": 10 ** (decades * np.round(2 * spread) / 2) * (1 + 1e-3 * rng.random(size)),
        "repeated": 10 ** (decades * np.round(3 * spread) / 3),
        "low outlier": np.append(1, 10**decades * (1 + spread[1:])),
        "high outlier": np.append(10**decades, 1 + spread[1:]),
    }
    shape, mixing = pick(rng, *shapes), pick(rng, "no", "pairwise", "full")
    rotation = np.eye(size)
    if mixing == "full":
        rotation = np.linalg.qr(rng.standard_normal((size, size)))[0]
    for i in range(0, size - 1, 2) if mixing == "pairwise" else []:
        rotation[i : i + 2, i : i + 2] = np.linalg.qr(rng.standard_normal((2, 2)))[0]
    coupling = pick(rng, 0, 0, 0.5, 0.9)
    root = np.eye(size) + coupling * np.eye(size, k=-1)
    K = root @ (rotation * shapes[shape]) @ rotation.T @ root.T
    name = f"{shape} spectrum, {mixing} mixing, mass coupling {coupling}"
    return _in_units(rng, comm, name, K, root @ root.T, np.empty((0, size)))


def graph(rng: np.random.Generator, comm: MPI.Comm, size: int = 0) -> SymmetricProblem:
    """Draw a weighted graph Laplacian, which may fall into parts and have isolated nodes."""
    size, decades = size or draw_size(rng), pick(rng, 0, 1, 4, 8)
    cuts = pick(rng, 0, 0, 3) / size
    edges = np.diag(rng.random(size - 1) > cuts, 1) | (rng.random((size, size)) < 0.3 / size)
    weights = np.triu(edges * 10 ** rng.uniform(0, decades, (size, size)), 1)
    weights += weights.T
    if rng.random() < 0.3:
        isolated = rng.integers(size)
        weights[isolated] = weights[:, isolated] = 0
    masses = 10 ** rng.uniform(0, pick(rng, 0, 1, 6), size)
    reaction = pick(rng, 0, 0, 10 ** rng.uniform(-4, 1))
    K = np.diag(weights.sum(axis=1) + reaction * masses) - weights
    count, labels = connected_components(scipy.sparse.csr_array(weights))
    null = 1.0 * (labels == np.arange(0 if reaction else count)[:, None])
    return _in_units(rng, comm, f"graph, weights to 1e{decades}", K, np.diag(masses), null)
