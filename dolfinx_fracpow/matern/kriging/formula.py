"""What the Matérn formula says of the correlations between a point and its neighbours.

Near each point the field is taken to be stationary, with that point's ℓ. A wall reflects it, which
adds the correlation with the mirror image, or subtracts it at a Dirichlet wall. That cuts the
iterations of kriging by half or more. The walls are those of the mesh's bounding box, so any other
boundary is left to the iterations.
"""

import itertools
import math

from mpi4py import MPI

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import kv

from dolfinx_fracpow.core.linalg.parallel import Array, total
from dolfinx_fracpow.fem.constraints.periodic import dirichlet_mask
from dolfinx_fracpow.matern.prior import Prior

from .sites import Sites

# The Bessel function is slow, so the correlation is a spline in ln z, with these ends and knots.
_NEAREST, _FARTHEST, _KNOTS = 1e-8, 100.0, 6000
# A mesh smooths the field, much as if r were √(r² + a²). This is a over the cell's diameter, per
# degree: of 0, 0.1, 0.2 and 0.4, the one that took the fewest iterations on P1 triangles.
_BLUR = 0.4
# The correlation with its mirror image under which a point ignores a wall.
_FAINT = 0.005
# Of the box's width, how near a dof must be to lie on a wall.
_ON_WALL = 1e-6


class _Correlation:
    """The Matérn correlation 2^(1−ν)/Γ(ν) z^ν K_ν(z), as a function of z²."""

    def __init__(self, nu: float) -> None:
        z = np.geomspace(_NEAREST, _FARTHEST, _KNOTS)
        values = 2 ** (1 - nu) / math.gamma(nu) * kv(nu, z) * z**nu
        self._coefficients = CubicSpline(np.arange(_KNOTS), values).c

    def __call__(self, squares: Array) -> Array:
        logs = np.log(np.clip(squares / _NEAREST**2, 1, (_FARTHEST / _NEAREST) ** 2))
        position = logs * ((_KNOTS - 1) / (2 * math.log(_FARTHEST / _NEAREST)))
        piece = np.minimum(position.astype(np.intp), _KNOTS - 2)
        t, (a, b, c, d) = position - piece, self._coefficients
        return np.asarray(((a[piece] * t + b[piece]) * t + c[piece]) * t + d[piece])


class LocalFormula:
    """Gives the covariances, over σ_i σ_j, in groups of points. Making one is collective.

    Attributes:
        wave_numbers: The matrix k = √(2ν) ℓ⁻¹ of each point. Distances are measured in z = kx.
    """

    def __init__(self, prior: Prior, sites: Sites) -> None:
        V, located = prior.forms.V, sites.evaluation.located
        mesh, gdim = V.mesh, V.mesh.geometry.dim
        self._points = sites.evaluation.points[:, :gdim]
        self._correlation = _Correlation(prior.forms.nu)
        k, spacing = np.zeros((len(sites), gdim, gdim)), np.zeros(len(sites))
        k[located.rows] = prior.forms.wave_numbers(located.cells)
        if len(located.cells):
            spacing[located.rows] = mesh.h(mesh.topology.dim, located.cells)
        self.wave_numbers = k = total(mesh.comm, k)
        spacing = total(mesh.comm, spacing) / V.ufl_element().degree
        self._blur = (_BLUR * spacing) ** 2 * (k**2).sum(axis=(1, 2)) / gdim
        self._normals, self._distances, self._signs = self._mirrors(*_walls(prior))

    def _mirrors(self, places: Array, signs: Array) -> tuple[Array, Array, Array]:
        """Return the normal, distance in z and sign of each point's nearer wall on each axis."""
        gaps = self._points - places[:, None]
        side, axes = abs(gaps).argmin(axis=0), np.arange(places.shape[1])
        normals = np.linalg.pinv(self.wave_numbers)
        lengths = np.linalg.norm(normals, axis=1)
        distances = (self._points - places[side, axes]) / np.where(lengths > 0, lengths, np.inf)
        signs = signs[side, axes] * (self._correlation(4 * distances**2) > _FAINT)
        # Only mirrors at right angles give a valid covariance, so the farther ones are turned.
        order = np.where(signs == 0, np.inf, abs(distances)).argsort(axis=1)
        Q, R = np.linalg.qr(np.take_along_axis(normals, order[:, None], 2))
        distances, signs = (np.take_along_axis(each, order, 1) for each in (distances, signs))
        return Q, distances * np.sign(np.einsum("pii->pi", R)), signs

    def __call__(self, groups: Array) -> Array:
        """Return a matrix for each row of indices, with the ℓ and the walls of its first point."""
        own = groups[:, 0]
        z = (self._points[groups] - self._points[own, None]) @ self.wave_numbers[own]
        lengths = (z**2).sum(axis=2) + self._blur[own, None] / 2
        squares = lengths[:, :, None] + lengths[:, None] - 2 * z @ z.transpose(0, 2, 1)
        heights = z @ self._normals[own] + self._distances[own, None]
        covariances = np.zeros(squares.shape)
        for mirrors in map(np.array, itertools.product([False, True], repeat=z.shape[2])):
            signs = self._signs[own][:, mirrors].prod(axis=1)
            rows = np.flatnonzero(signs)
            # A mirror adds 4 h_i h_j to the squared distance of points at the heights h_i and h_j.
            h = heights[rows][:, :, mirrors]
            images = self._correlation(squares[rows] + 4 * h @ h.transpose(0, 2, 1))
            covariances[rows] += signs[rows, None, None] * images
        return covariances


def _walls(prior: Prior) -> tuple[Array, Array]:
    """Return the lower and upper end of the box on each axis, and the sign of the image there."""
    discretisation, V = prior.discretisation, prior.forms.V
    comm, gdim = discretisation.comm, V.mesh.geometry.dim
    x = V.tabulate_dof_coordinates()[: discretisation.owned, :gdim]
    places = np.array([x.min(axis=0, initial=np.inf), -x.max(axis=0, initial=-np.inf)])
    comm.Allreduce(MPI.IN_PLACE, places, MPI.MIN)
    places[1] *= -1
    if V.mesh.topology.dim < gdim:
        return places, np.zeros(places.shape)
    is_on_wall = abs(x - places[:, None]) <= _ON_WALL * (places[1] - places[0])
    is_dirichlet = dirichlet_mask(V, discretisation.bcs)
    is_tied = ~is_dirichlet
    is_tied[discretisation.free] = False
    # The Robin condition is made to reflect little.
    dof_signs = np.where(is_dirichlet, -1.0, 0.0 if prior.forms.is_robin else 1.0)
    counts, signs, tied = total(
        comm, [weights @ is_on_wall for weights in (np.ones(len(x)), dof_signs, 1.0 * is_tied)]
    )
    # Periodic sides are no walls, and one of the two holds the tied dofs.
    return places, signs / counts * (tied < counts / 2).all(axis=0)
