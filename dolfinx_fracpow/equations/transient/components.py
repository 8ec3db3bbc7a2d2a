"""The components of a vector or mixed space, each of which is measured by its own size."""

import math

from mpi4py import MPI

import numpy as np
from scipy.sparse.csgraph import connected_components

from dolfinx_fracpow.core.linalg.matrix import Matrix
from dolfinx_fracpow.core.linalg.norms import size_of
from dolfinx_fracpow.core.linalg.parallel import Array, total
from dolfinx_fracpow.core.linalg.pencil import Pencil
from dolfinx_fracpow.core.rational.function import Reals
from dolfinx_fracpow.equations.steady.scaling import component_masks
from dolfinx_fracpow.fem.form_discretisation import FormDiscretisation

# As for ``size_of``: smaller entries are too near underflow to count.
_NOTHING = 1e-290


class Components:
    """Labels the free unknowns by component. Every method is collective.

    Attributes:
        count: The number of components, which is 1 for a scalar, H(curl) or H(div) element.
        labels: The component of each free unknown.
        groups: For each component, its group. K and M couple no two groups, so a function of A
            commutes with scaling each group by a number.
    """

    def __init__(self, discretisation: FormDiscretisation, pencil: Pencil) -> None:
        masks, self._pencil = component_masks(discretisation.V, discretisation.free), pencil
        self.count, self.labels = len(masks), masks.argmax(axis=0)
        self._unknowns = [np.flatnonzero(mask) for mask in masks]
        by_mass = self._couplings(pencil.M)
        self._mass_couples = bool(by_mass.any())
        self.groups = connected_components(by_mass | self._couplings(pencil.K), False)[1]

    def _couplings(self, matrix: Matrix) -> Array:
        """Return whether the matrix has an entry between each two different components."""
        reached = np.zeros((self.count, self.count))
        if self.count > 1:
            probe = np.random.default_rng(0).uniform(1, 2, len(self.labels))
            for label in range(self.count):
                rows = np.flatnonzero(matrix @ (probe * (self.labels == label)))
                reached[label, self.labels[rows]] = 1
        return np.asarray((total(self._pencil.comm, reached) > 0) & ~np.eye(self.count, dtype=bool))

    def sizes(self, x: Array, is_load: bool = False) -> Reals:
        """Return the mass norm of each component of coefficients or a load; inf unless finite."""
        pencil = self._pencil
        if self.count == 1:
            return np.array([size_of(pencil, x, is_load)])
        peaks = np.array([np.abs(x[unknowns]).max(initial=0) for unknowns in self._unknowns])
        peaks[np.isnan(peaks)] = math.inf
        pencil.comm.Allreduce(MPI.IN_PLACE, peaks, MPI.MAX)
        if peaks.max() == math.inf:
            return np.full(self.count, math.inf)
        y = x / np.maximum(peaks, _NOTHING)[self.labels]
        if is_load:
            weighted = y / pencil.M_diagonal
        else:
            weighted = y * pencil.M_diagonal if self._mass_couples else pencil.M @ y
        squares = np.bincount(self.labels, (y.conj() * weighted).real, self.count).astype(float)
        return np.asarray((peaks > _NOTHING) * peaks * np.sqrt(total(pencil.comm, squares)))

    def group_norms(self, sizes: Reals) -> Reals:
        """Return, for each component, the Euclidean norm of the sizes in its group."""
        return np.asarray(np.hypot.reduce(sizes * (self.groups == self.groups[:, None]), axis=1))

    def group_least(self, allowed: Reals) -> Reals:
        """Return, for each component, the least positive value in its group, or else 0."""
        counts = (self.groups == self.groups[:, None]) & (allowed > 0)
        least = np.where(counts, allowed, math.inf).min(axis=1)
        return np.where(least < math.inf, least, 0.0)
