"""The points of observations or of predictions, as a matrix on the free unknowns."""

from typing import Any

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from dolfinx_fracpow.core.linalg.parallel import Array, total
from dolfinx_fracpow.fem.form_discretisation import FormDiscretisation
from dolfinx_fracpow.fem.points.evaluation import PointEvaluation
from dolfinx_fracpow.matern.prior import Prior


class Sites:
    """Maps the prior's unknowns z to the values of the field, less its mean, at some points.

    Attributes:
        evaluation: Evaluates whole functions there.
        matrix: This rank's columns of HD, with any ties between dofs eliminated.
        sigma: The parameter σ at each point.
    """

    def __init__(self, prior: Prior, points: Any) -> None:
        discretisation = prior.discretisation
        self.comm = discretisation.comm
        self.evaluation = PointEvaluation(discretisation.V, points)
        H = self.evaluation.matrix
        self.matrix = _on_free_unknowns(discretisation, H).multiply(prior.scale[None]).tocsr()
        sums = total(self.comm, abs(H) @ np.column_stack([abs(prior.sigma), np.ones(H.shape[1])]))
        self.sigma = sums[:, 0] / sums[:, 1]

    def __len__(self) -> int:
        return len(self.evaluation)

    def values(self, vectors: Array) -> Array:
        """Return a row of values at the points for each vector, on every rank."""
        return total(self.comm, [self.matrix @ z.real for z in vectors]).reshape(len(vectors), -1)

    def loads(self, weights: Array) -> Array:
        """Return the load of the point sources for each row of weights. Not collective."""
        return np.array([weight @ self.matrix for weight in weights])


def _on_free_unknowns(discretisation: FormDiscretisation, H: Any) -> scipy.sparse.csr_array:
    """Return each row of H as a load on the free unknowns."""
    free = H[:, discretisation.free]
    if discretisation.constraints is None:
        return free
    # Only the few rows that touch a tied dof must go through the constraints, one at a time.
    is_tied = total(discretisation.comm, np.diff(H.indptr) - np.diff(free.indptr)) > 0
    rows = scipy.sparse.lil_array(free)
    for row in np.flatnonzero(is_tied):
        load = discretisation.restrict(H[[row]].toarray()[0].astype(PETSc.ScalarType)).real
        columns = np.flatnonzero(load)
        rows.rows[row], rows.data[row] = columns.tolist(), load[columns].tolist()
    return rows.tocsr()
