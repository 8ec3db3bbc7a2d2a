"""The variance at points, of the prior or given some observations.

With h the load of a point, the variance is hᵀCh − cᵀS⁻¹c, where c = HCh. Near an observation the
two terms cancel, and their errors do not. So it is computed as the variance of the error of the
predictor wᵀy, which is bᵀCb + wᵀRw with b = h − Hᵀw. That is a sum of two positive terms. It is
least at w = S⁻¹c, and exceeds its least value by rᵀS⁻¹r, where r = HCb − Rw.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from dolfinx_fracpow.core.accuracy.outcome import Outcome
from dolfinx_fracpow.core.linalg.parallel import EPS, Array, everywhere, inner
from dolfinx_fracpow.matern.prior import BLOCK, Prior

from .sites import Sites
from .system import USUAL_ITERATIONS, KrigingSystem

_PASSES = 6
# Of rtol, for rᵀS⁻¹r. The rest is for the power of A.
_EXCESS = 0.1
# What a pass expects the variance to fall by, at most. If it falls more, another pass follows.
_FALL = 1e-2
_CAUSE = "A variance may be off by {error}. Raise noise, or raise rtol."


def variances(
    prior: Prior, points: Any, digits: int, system: KrigingSystem | None = None
) -> tuple[Array, Outcome]:
    """Return the variances, given the observations of ``system`` if any, and their errors.

    ``digits`` is as for ``Prior.covariance``.
    """
    sites, operator = Sites(prior, points), prior.assembled.operator
    if system is not None:
        system.expect(USUAL_ITERATIONS * len(sites))
    results, error = np.zeros(len(sites)), 0.0
    with operator.progress_bar("variance", len(sites)) as bar, operator.outer_loop():
        for start in range(0, len(sites), BLOCK):
            loads = sites.matrix[start : start + BLOCK].toarray()
            results[start : start + BLOCK], block_error = _of_loads(prior, loads, digits, system)
            error = max(error, block_error)
            bar.update(len(loads))
    outcome = Outcome(results[None], other_error=error)
    return results, outcome if system is None else replace(outcome, cause=_CAUSE)


def _of_loads(
    prior: Prior, loads: Array, digits: int, system: KrigingSystem | None
) -> tuple[Array, float]:
    """Return the variance of hᵀz for each row h, and the largest relative error."""
    comm, rtol = prior.discretisation.comm, prior.assembled.settings.rtol
    outcome = prior.covariance(loads, digits)
    variance = inner(comm, loads, outcome.vectors)
    if system is None:
        return variance, sum(outcome.largest_error())
    # At an observation with no noise the variance is 0, and has no relative error.
    floor = EPS * variance + np.finfo(float).tiny
    weights = np.zeros((len(loads), len(system.sites)))
    for passes_left in range(_PASSES, -1, -1):
        residuals = system.sites.values(outcome.vectors) - system.noise**2 * weights
        size = np.maximum(variance, floor)
        excess = system.error_bounds(residuals) ** 2 / size
        if everywhere(comm, excess <= _EXCESS * rtol) or not passes_left:
            break
        if system.is_factored:
            weights += system.precondition(residuals)
        else:
            allowed = np.sqrt(_EXCESS * rtol * _FALL * size)
            weights += system.solve(residuals, allowed).weights
        remainders = loads - system.sites.loads(weights)
        outcome = prior.covariance(remainders, digits)
        variance = inner(comm, remainders, outcome.vectors) + weights**2 @ system.noise**2
    return np.maximum(variance, 0), sum(outcome.largest_error()) + float(excess.max())
