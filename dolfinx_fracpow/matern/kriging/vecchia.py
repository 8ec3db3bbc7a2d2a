"""Vecchia's sparse approximation S⁻¹ ≈ WWᵀ, from the Matérn formula.

The observations are put in a random order. Column j of W takes from observation j its best linear
prediction by its nearest predecessors, and divides by the deviation that is left. So Wᵀy is nearly
white noise. W is triangular, and so WWᵀ is positive definite however poor the formula is.
"""

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from dolfinx_fracpow.core.linalg.parallel import Array
from dolfinx_fracpow.matern.prior import Prior

from .formula import LocalFormula
from .sites import Sites

# From 15 to 50, the iterations of kriging on a square differed by little.
_NEIGHBOURS = 20
# The columns that are computed together. Each has a matrix of its neighbours' correlations.
_BATCH = 256
# Added to the correlation of a point with itself, to outweigh the errors of the formula's spline.
_NUGGET = 1e-9


def vecchia_factor(prior: Prior, sites: Sites, noise: Array) -> tuple[Array, csr_array]:
    """Return an order of the observations, and W, which is upper triangular in that order."""
    count, formula = len(sites), LocalFormula(prior, sites)
    order = np.random.default_rng(0).permutation(count)
    k = np.median(formula.wave_numbers, axis=0)
    positions = _with_predecessors(sites.evaluation.points[order, : len(k)] @ k)
    groups, is_member = order[positions], positions >= 0

    deviations = np.hypot(sites.sigma, noise)
    columns = np.zeros(groups.shape)
    for start in range(0, count, _BATCH):
        batch = slice(start, start + _BATCH)
        group = groups[batch]
        # S over the deviations. A place that no neighbour fills gets a row of the identity.
        signal = (sites.sigma / deviations)[group] * is_member[batch]
        S = signal[:, :, None] * formula(group) * signal[:, None]
        np.einsum("gii->gi", S)[:] += 1 - signal**2 + _NUGGET
        # The column is the first of S⁻¹, over the root of its first entry.
        first = np.linalg.solve(S, np.eye(group.shape[1])[None, :, :1])[:, :, 0]
        columns[batch] = (
            first / deviations[group] * np.sign(first[:, :1]) / abs(first[:, :1]) ** 0.5
        )
    places = groups[is_member], np.nonzero(is_member)[0]
    return order, csr_array((columns[is_member], places), (count, count))


def _with_predecessors(points: Array) -> Array:
    """Return a row for each point: its own index, then those of near earlier points, then −1."""
    groups = np.full((len(points), 1 + _NEIGHBOURS), -1)
    groups[:, 0] = np.arange(len(points))
    start = 1
    while start < len(points):
        # At least two thirds of the points in this tree come before any point that is looked up.
        end = min(max(start * 3 // 2, _NEIGHBOURS), len(points))
        near = KDTree(points[:end]).query(points[start:end], min(2 * _NEIGHBOURS, end))[1]
        near[near >= np.arange(start, end)[:, None]] = -1
        earlier_first = np.argsort(near < 0, axis=1, kind="stable")[:, :_NEIGHBOURS]
        groups[start:end, 1 : 1 + earlier_first.shape[1]] = np.take_along_axis(
            near, earlier_first, 1
        )
        start = end
    return groups
