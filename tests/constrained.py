"""The dense reference for constrained problems, built from the coordinates of the dofs alone."""

import numpy as np
import scipy.linalg

from reference import Dense, gather


def points(V):
    """The position of each dof, in the global order."""
    x = np.repeat(V.tabulate_dof_coordinates(), V.dofmap.index_map_bs, axis=0)
    return np.column_stack([gather(V, column) for column in x.T])


def periodic_rows(V, translations):
    """A row e_i − e_j for each two dofs of one component that are a translation apart."""
    x, rows = points(V), []
    unit, component = np.eye(len(x)), np.arange(len(x)) % V.dofmap.index_map_bs
    for t in translations:
        gaps = x[:, None] + np.pad(t, (0, 3 - len(t))) - x
        is_pair = np.linalg.norm(gaps, axis=2) < 1e-9 * np.linalg.norm(t)
        i, j = np.nonzero(is_pair & (component[:, None] == component))
        rows.append(unit[i] - unit[j])
    return np.vstack(rows)


class Constrained(Dense):
    """The eigendecomposition on the functions with rows @ u = 0 and zero Dirichlet values."""

    def __init__(self, a, rows, bcs=(), mass=None, nullity=0):
        super().__init__(a, bcs, mass)
        fixed = np.eye(len(self.free))[~self.free]
        conditions = np.vstack([rows, fixed])
        basis = scipy.linalg.null_space(conditions)
        eigenvalues, modes = scipy.linalg.eigh(basis.T @ self.K @ basis, basis.T @ self.M @ basis)
        self.eigenvalues, self.modes = eigenvalues[nullity:], basis @ modes[:, nullity:]
        wanted = np.concatenate([np.zeros(len(rows)), fixed @ self.data])
        self.data = np.linalg.lstsq(conditions, wanted, rcond=None)[0]
