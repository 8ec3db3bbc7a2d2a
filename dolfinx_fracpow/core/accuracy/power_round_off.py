"""Round-off in a power of A: where it arises, and how much the remaining power amplifies it.

The worst case puts all of a false load into the eigenvector that is amplified most. That costs one
inner product. Only where it would cause a warning are random loads of the same size, entry by
entry, sent through the remaining power to see what really arrives.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from dolfinx_fracpow.core.linalg.norms import TINY
from dolfinx_fracpow.core.linalg.parallel import EPS, Array, inner
from dolfinx_fracpow.core.rational.function import Reals

from . import budget
from .outcome import Outcome
from .rounding import LOAD_ROUNDINGS, Rounding, against_exact

# One eigenvector may decide the result, and a single probe is too often nearly orthogonal to it.
_RANDOM_PROBES = 5
# A factor on the root mean square of their results.
_PROBE_SAFETY = 2


@dataclass(frozen=True)
class RoundingSite:
    """A block of vectors that met K or M on the way to A^-α f.

    Attributes:
        matrix: ``"K"`` or ``"M"``.
        vectors: The coefficients, a row for each f.
        applied: The power of A that has been applied to f where the false load enters.
        weight: A factor on the false load, for all rows or for each.
    """

    matrix: str
    vectors: Array
    applied: float = 0.0
    weight: float | Reals = 1.0

    def after(self, power: float) -> "RoundingSite":
        """Return this site in a computation where A^power was applied to f beforehand."""
        return replace(self, applied=self.applied + power)


def of_fraction(
    rounding: Rounding, before: Array, after: Array, alpha: float
) -> list[RoundingSite]:
    """Return the site of the shifted solves that give after = A^-s before, for s = α mod 1.

    Up to s = ½ there is none: ``power_round_off`` covers them. Beyond that, they amplify a false
    load at λ_min more than they do a rough f. The solution that meets K is then about
    s A⁻¹ before ≈ s λ^(s − 1) after, at the mean λ = (‖before‖/‖after‖)^(1/s).
    """
    fraction, pencil = alpha - math.floor(alpha), rounding.pencil
    if fraction <= 0.5:
        return []
    first, last = (inner(pencil.comm, x, pencil.M_diagonal * x) for x in (before, after))
    mean = np.clip(np.sqrt(first / last) ** (1 / fraction), rounding.lowest, rounding.upper)
    return [RoundingSite("K", after, -math.floor(alpha), fraction * mean ** (fraction - 1))]


def power_round_off(rounding: Rounding, solves: float) -> float:
    """Return solves · δλ/λ: the relative error of λ^-solves when rounding K and M moves λ."""
    return solves * (rounding.relative + rounding.of_mass)


def with_round_off(
    rounding: Rounding,
    outcome: Outcome,
    sites: Sequence[RoundingSite],
    alpha: float,
    rtol: float,
    counted: float,
) -> Outcome:
    """Return an outcome of A^-α whose ``other_error`` includes the round-off from the sites.

    ``counted`` is the ``power_round_off`` that it holds already; only what exceeds that is added.
    """
    norms = np.maximum(rounding.pencil.norm(outcome.vectors), TINY)
    spent = outcome.scheme_error + outcome.other_error - counted + np.zeros_like(norms)
    affordable = budget.for_round_off(rtol, spent, counted)
    noise = np.minimum(carried(rounding, sites, alpha, affordable * norms), norms) / norms
    error = against_exact(outcome.other_error + np.maximum(noise - counted, 0))
    return replace(outcome, other_error=error)


def carried(
    rounding: Rounding, sites: Sequence[RoundingSite], alpha: float, affordable: Reals
) -> Reals:
    """Return the norm of the error that the sites leave in each row of A^-α f.

    Each site is first given its worst case. While their sum exceeds ``affordable``, a norm for each
    row, the largest are replaced by measurements, which take a few solves.
    """
    parts = np.zeros((len(sites), len(affordable)))
    for part, site in zip(parts, sites, strict=True):
        part[:] = site.weight * _worst_case(rounding, site, -alpha - site.applied)
    for row, limit in enumerate(affordable):
        for index in np.argsort(-parts[:, row]):
            total, site = np.linalg.norm(parts[:, row]), sites[index]
            if total <= limit or parts[index, row] <= budget.NEGLIGIBLE * total:
                break
            probes = _probes(rounding, site.matrix, site.vectors[row])
            systematic, *random = _power_norms(rounding, probes, -alpha - site.applied)
            measured = max(systematic, _PROBE_SAFETY * math.sqrt(np.mean(np.square(random))))
            weight = np.broadcast_to(site.weight, affordable.shape)[row]
            parts[index, row] = min(parts[index, row], weight * measured)
    # Separate roundings are independent.
    return np.asarray(np.linalg.norm(parts, axis=0))


def _worst_case(rounding: Rounding, site: RoundingSite, power: float) -> Reals:
    """Bound ‖A^power M⁻¹b‖ for a site's false load b, by putting all of b in one eigenvector."""
    pencil, x = rounding.pencil, site.vectors
    # The largest gain is at an end of the spectrum, or at the corner of ``eigenvalue_errors``.
    corner = rounding.largest_shift / rounding.relative
    lam = np.clip([0, corner, math.inf], rounding.lowest, rounding.upper)
    if site.matrix == "M":
        return np.asarray(np.max(lam**power) * rounding.load_noise(x))
    gain = np.max(lam**power * np.sqrt(rounding.eigenvalue_errors(lam)))
    return np.asarray(gain * np.sqrt(EPS * inner(pencil.comm, x, pencil.K_diagonal * x)))


def _probes(rounding: Rounding, matrix: str, x: Array) -> Array:
    """Return a block of false loads of the size that a product of K or M with x leaves.

    In the first, all errors have the same sign, as they may on a uniform mesh. The rest are random.
    """
    pencil = rounding.pencil
    rng = np.random.default_rng(pencil.comm.rank)
    product, diagonal = (
        (pencil.K, pencil.K_diagonal) if matrix == "K" else (pencil.M, pencil.M_diagonal)
    )
    # Random signs keep the terms of a row from cancelling, and bring in an entry's neighbours.
    terms = np.abs(product @ (rng.choice([-1, 1], len(x)) * x))
    sizes, systematic = EPS * np.maximum(terms, diagonal * np.abs(x)), EPS * diagonal * x
    if matrix == "M":
        # The polynomial that inverts M spreads its error well beyond those neighbours.
        load = pencil.M @ x[None]
        residual = np.abs(load - pencil.M @ rounding.solve_mass(load))[0]
        sizes = np.maximum(sizes, residual)
        systematic = LOAD_ROUNDINGS * sizes
    probes = np.vstack([systematic, sizes * rng.standard_normal((_RANDOM_PROBES, len(x)))])
    return probes.astype(x.dtype)


def _power_norms(rounding: Rounding, loads: Array, power: float) -> Reals:
    """Bound ‖A^power M⁻¹b‖ by the half-integer powers on each side: its logarithm is convex."""
    # Only for a normal A is xᴴKx the square of the norm of A^½ x.
    stride = 1 if rounding.pencil.is_symmetric else 2
    steps, part = divmod(2 * abs(power) / stride, 1)
    norms = islice(_half_powers(rounding, loads, power > 0), stride * int(steps), None, stride)
    nearer = next(norms)
    return nearer ** (1 - part) * next(norms) ** part if part else nearer


def _half_powers(rounding: Rounding, loads: Array, is_rising: bool) -> Iterator[Reals]:
    """Yield ‖A^p M⁻¹b‖ for p = 0, ±½, ±1 and so on."""
    pencil = rounding.pencil
    if not is_rising:
        loads = pencil.project_load(loads)
    x = rounding.solve_mass(loads)
    while True:
        yield np.sqrt(np.abs(inner(pencil.comm, x, loads)))
        if is_rising:
            loads = pencil.K @ x
        else:
            x = rounding.solve(loads)
        yield np.sqrt(np.abs(inner(pencil.comm, x, loads)))
        if is_rising:
            x = rounding.solve_mass(loads)
        else:
            loads = pencil.M @ x
