"""Solves Sw = y by flexible conjugate gradients, and sums the field CHᵀw on the way.

Each product with S may be inexact. The residual is updated with the products as they came out, so
it is that of the field which is returned: Hz + Rw = y − r holds to round-off. The products' errors
at the points then act like errors in y, and the field may carry them far from a cluster of accurate
observations. So the more the observations depend on each other, the tighter the powers are.
"""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dolfinx_fracpow.core.accuracy.outcome import Outcome
from dolfinx_fracpow.core.linalg.norms import TINY
from dolfinx_fracpow.core.linalg.parallel import EPS, Array, everywhere
from dolfinx_fracpow.errors import SolveError
from dolfinx_fracpow.matern.prior import Prior

from .dense import UNRESOLVED, DenseFactor, dense_factor
from .lower_bound import LowerBound
from .sites import Sites
from .vecchia import vecchia_factor

# The digits that the powers get beyond rtol: at least this many, for values at points are wanted.
LEAST_DIGITS = 1
# Two more for each factor of 100 by which an observation's deviation, given its neighbours, is
# below σ. Every such step needs other shifts, and so perhaps other factors.
_DIGITS_STEP = 2
# The products that conjugate gradients take for one right-hand side, roughly.
USUAL_ITERATIONS = 10
# The earlier directions that a new one is made conjugate to.
_HISTORY = 100
_MAX_ITERATIONS = 1000
# Up to this many observations, S is factored once the iterations have cost as much as that would.
# Each of the few dense matrices then has 200 MB.
_MOST_FACTORED = 5000
# What rᵀWWᵀr may fall short of rᵀS⁻¹r by, for the dense factor: its errors are far below this.
_DENSE_MARGIN = 2.0


@dataclass(frozen=True)
class Solution:
    """The result for each row y.

    Attributes:
        weights: w = S⁻¹y.
        vectors: The prior's unknowns z of the field CHᵀw.
        residuals: y − Hz − Rw.
        power_error: The error that the powers of A leave in any z, relative to that z.
    """

    weights: Array
    vectors: Array
    residuals: Array
    power_error: float


class KrigingSystem:
    """The matrix S = HCHᵀ + R of some observations. Its vectors are the same on every rank.

    Attributes:
        digits: What the products with C get beyond ``rtol``.
    """

    def __init__(self, prior: Prior, sites: Sites, noise: Array) -> None:
        self.prior, self.sites, self.noise = prior, sites, noise
        self._lower_bound = LowerBound(prior, sites, noise)
        self._order, self._W = vecchia_factor(prior, sites, noise)
        amplification = max(float(abs(self._W.T.multiply(sites.sigma[None])).max()), 1.0)
        steps = int(math.log10(amplification)) // _DIGITS_STEP
        self.digits: int = sites.comm.bcast(LEAST_DIGITS + _DIGITS_STEP * steps)
        prior.prepare_for_point_loads(min(2 * USUAL_ITERATIONS, 2 * len(sites)), self.digits)
        self._dense: DenseFactor | None = None
        self._products = 0

    def _product(self, weights: Array) -> tuple[Array, Outcome]:
        """Return Sw for each row w, and the fields CHᵀw with their errors."""
        outcome = self.prior.covariance(self.sites.loads(weights), self.digits)
        products = self.sites.values(outcome.vectors) + self.noise**2 * weights
        return products, outcome

    def factor(self) -> DenseFactor:
        """Return the dense factor of S⁻¹. The first call makes it the preconditioner."""
        if self._dense is None:
            self._dense = dense_factor(self.prior, self._product, self._order, self._W)
            self._W = self._dense.W
        return self._dense

    def expect(self, products: int) -> None:
        """Factor S if that costs less than the products so far and those that are to come."""
        if len(self.sites) <= min(self._products + products, _MOST_FACTORED):
            self.factor()

    @property
    def is_factored(self) -> bool:
        """Whether ``precondition`` is S⁻¹, to about the tolerance."""
        return self._dense is not None

    def precondition(self, residuals: Array) -> Array:
        """Return WWᵀr for each row r."""
        return np.asarray(self._W @ (self._W.T @ residuals.T)).T

    def error_bounds(self, residuals: Array) -> Array:
        """Return a bound of ‖δw‖_S = √(rᵀS⁻¹r) for each row r."""
        if self._dense is None:
            return self._lower_bound(residuals)
        return np.asarray(np.sqrt(_DENSE_MARGIN * ((residuals @ self._dense.W) ** 2).sum(axis=1)))

    def solve(self, data: Array, allowed: Array | Callable[[Array], Array]) -> Solution:
        """Iterate on each row y of ``data``, until ‖δw‖_S is at most what is allowed.

        ``allowed`` has an entry for each row, or makes those from the fields so far.
        """
        operator, comm = self.prior.assembled.operator, self.sites.comm
        weights, residuals = np.zeros_like(data), data.copy()
        vectors, errors = np.zeros((len(data), self.sites.matrix.shape[1])), np.zeros(len(data))
        # Where the field is 0, as if all points lie on a Dirichlet boundary, round-off ends it.
        floor = EPS * np.linalg.norm(self._W.T @ data.T, axis=0)
        scheme_error = 0.0
        history: deque[tuple[Array, Array]] = deque(maxlen=_HISTORY)
        with operator.progress_bar("kriging", None) as bar, operator.outer_loop():
            for _ in range(_MAX_ITERATIONS):
                target = allowed(vectors) if callable(allowed) else allowed
                is_done = self.error_bounds(residuals) <= np.maximum(target, floor)
                active = np.flatnonzero(~comm.bcast(is_done))
                if not len(active):
                    errors /= np.maximum(operator.pencil.norm(vectors), TINY)
                    return Solution(weights, vectors, residuals, scheme_error + float(errors.max()))
                if not self.is_factored:
                    self.expect(0)
                    if self.is_factored:
                        history.clear()
                p, q = np.zeros((2, *data.shape))
                p[active] = self.precondition(residuals[active])
                # The history holds directions with pᵀSp = 1, and their products.
                for earlier, product in history:
                    p -= (p * product).sum(axis=1, keepdims=True) * earlier
                q[active], outcome = self._product(p[active])
                scheme_error, error = outcome.largest_error()
                energies = (p * q).sum(axis=1, keepdims=True)[active]
                if not everywhere(comm, energies > 0):
                    break
                norms = np.sqrt(energies)
                p[active], q[active] = p[active] / norms, q[active] / norms
                steps = (p * residuals).sum(axis=1, keepdims=True)
                weights += steps * p
                residuals -= steps * q
                fields = steps[active] / norms * outcome.vectors.real
                vectors[active] += fields
                # The scheme is the same in every step. The other errors are taken as independent.
                errors[active] = np.hypot(errors[active], error * operator.pencil.norm(fields))
                history.append((p, q))
                self._products += len(active)
                bar.update(len(active))
        raise SolveError(UNRESOLVED)
