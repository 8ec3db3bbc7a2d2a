"""An interval that holds the spectrum of M⁻¹K, and what round-off does to its low end."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dolfinx_fracpow.core.accuracy.conditioning import NO_DIGITS_LEFT, eigenvalue_round_off
from dolfinx_fracpow.core.linalg.lanczos import CHANCE_OF_A_MISS, Lanczos, safe_lower_bound
from dolfinx_fracpow.core.linalg.parallel import Array, largest
from dolfinx_fracpow.core.settings import Settings
from dolfinx_fracpow.core.shifted.mass import MassSolver
from dolfinx_fracpow.core.shifted.systems import Keep, ShiftedSystems
from dolfinx_fracpow.errors import (
    NOT_DEFINITE,
    ArgumentError,
    NotDefiniteError,
    SolveError,
)

from .certificate import ROOM, LowEnd

_MAX_STEPS = 400
# From this size on, the bounds take a few random vectors at once. A block of back-solves costs
# little more than one, and all of them would have to miss an eigenvalue.
_DEAR_SOLVES, _PROBES = 20_000, 3
_STEPS_FOR_THE_TOP = 20
_STEPS_TO_SHARPEN = 60
# The room left round an end that the caller gave; certifying it exactly would take for ever.
_PADDING = 1.02


@dataclass(frozen=True)
class Spectrum:
    """What is known of the eigenvalues, apart from those of the null space.

    Attributes:
        lower: A lower bound.
        upper: An upper bound.
        lowest: An estimate of λ_min, from above.
        round_off: The relative change of λ_min that rounding the entries of K can cause.
        is_sharp: Whether ``lower`` has been moved up close to λ_min.
    """

    lower: float
    upper: float
    lowest: float
    round_off: float
    is_sharp: bool = False


def find_spectrum(
    systems: ShiftedSystems,
    mass: MassSolver,
    settings: Settings,
    known: LowEnd | None,
) -> Spectrum:
    """Return the bounds, and refuse a ``spectrum`` or a δ of the user's that contradicts them.

    ``known`` is a lower bound that CG has certified, if there is one.
    """
    pencil, unit = systems.pencil, systems.pencil.stiffness
    rtol, claimed, delta = settings.rtol, settings.spectrum, settings.delta
    # λ_max(M⁻¹K) ≤ λ_max(D⁻¹K)/λ_min(D⁻¹M), and Gershgorin bounds the numerator.
    upper = largest(pencil.comm, pencil.K_row_sums / pencil.M_diagonal) / mass.lower
    claims = {}
    if claimed is not None:
        claims["The lower end of spectrum"] = claimed[0]
    if delta is not None:
        claims["The scheme's delta"] = delta
    if known is not None and all(value <= known.lower for value in claims.values()):
        lower, lowest = known.lower, known.lowest
    else:
        # A Krylov space hardly notices a loose bound, where the recurrence pays in solves.
        may_be_loose = (
            pencil.size >= _DEAR_SOLVES and settings.strategy != "recurrence" and not claims
        )
        lower, lowest = _low_end(systems, mass, unit, claims, may_be_loose)

    solve = partial(solve_with_K, systems)
    round_off = eigenvalue_round_off(pencil, lowest, mass.lower, rtol, solve)
    if round_off > NO_DIGITS_LEFT:
        raise NotDefiniteError(f"Its least eigenvalue is lost in round-off. {NOT_DEFINITE}")
    if claimed is not None:
        if claimed[1] < upper:
            _check_top(systems, mass, unit, claimed[1])
        lower, upper = claimed[0] / _PADDING, claimed[1] * _PADDING
    return Spectrum(lower, max(upper, lowest) * (1 + 1e-9), lowest, round_off)


def solve_with_K(systems: ShiftedSystems, load: Array, rtol: float | None = None) -> Array:
    """Return K⁻¹b; by default, closely enough to resolve one eigenvector among all the others."""
    rtol = rtol or min(1e-5, 1e-3 / math.sqrt(systems.pencil.size))
    return systems.solve(systems.least_shift, np.atleast_2d(load), rtol, Keep.NO)[0].reshape(
        load.shape
    )


def _inverse_lanczos(systems: ShiftedSystems, mass: MassSolver, probes: int = 1) -> Lanczos:
    pencil = systems.pencil
    return Lanczos(
        pencil.comm,
        lambda _, load: solve_with_K(systems, load),
        lambda x: pencil.M @ x,
        pencil.project(pencil.random_vector()),
        pencil.size / mass.lower,
        CHANCE_OF_A_MISS ** (1 / probes),
    )


def sharpened(spectrum: Spectrum, systems: ShiftedSystems, mass: MassSolver) -> Spectrum:
    """Return the spectrum with a lower bound as near to λ_min as some more steps can certify."""
    lanczos, shift = _inverse_lanczos(systems, mass), systems.least_shift
    lower = spectrum.lower
    for _ in range(_STEPS_TO_SHARPEN):
        lowest = min(1 / lanczos.step()[1] - shift, spectrum.lowest)
        bounds = [lowest / (1 + max(gap, 10 * spectrum.round_off)) for gap in (1e-3, 1e-2, 1e-1)]
        lower = max([lower, *(bound for bound in bounds if lanczos.excludes(1 / (bound + shift)))])
        if lower >= bounds[0]:
            break
    return replace(spectrum, lower=lower, lowest=lowest, is_sharp=True)


def _low_end(
    systems: ShiftedSystems,
    mass: MassSolver,
    unit: float,
    claims: dict[str, float],
    may_be_loose: bool,
) -> tuple[float, float]:
    """Return a lower bound and an estimate of λ_min, by Lanczos on K⁻¹M."""
    shift, room = systems.least_shift, ROOM if may_be_loose else 1
    count = _PROBES if may_be_loose and systems.factor(shift, Keep.NO).report else 1
    probes = [_inverse_lanczos(systems, mass, count) for _ in range(count)]
    for _ in range(_MAX_STEPS):
        images = solve_with_K(systems, np.array([probe.weighted for probe in probes]))
        ends = np.array([probe.step(image) for probe, image in zip(probes, images, strict=True)])
        least, most = float(ends.min()), float(ends.max())
        if not (most > 0 and least > -1e-3 * most and 1 / most > 2 * shift):
            raise NotDefiniteError
        lowest = 1 / most - shift
        for name, value in claims.items():
            if value > lowest * (1 + 1e-6):
                raise ArgumentError(
                    f"{name} is {value:g}, but λ_min is at most {lowest:.7g}; pass a smaller "
                    "value, or None to have it found."
                )
        lower = max(
            [safe_lower_bound(lowest / room, unit), *(v / _PADDING for v in claims.values())]
        )
        if all(probe.excludes(1 / (lower + shift)) for probe in probes):
            return lower, lowest
    raise SolveError("The estimate of λ_min did not converge; use more accurate inner solves.")


def _check_top(systems: ShiftedSystems, mass: MassSolver, unit: float, claimed: float) -> None:
    pencil = systems.pencil
    lanczos = Lanczos(
        pencil.comm,
        lambda x, _: mass.solve((pencil.K @ x)[None])[0],
        lambda x: pencil.M @ x,
        pencil.random_vector(),
        pencil.size / mass.lower,
    )
    for _ in range(_STEPS_FOR_THE_TOP):
        highest = max(unit, lanczos.step()[1])
        if claimed < highest * (1 - 1e-6):
            raise ArgumentError(
                f"The upper end of spectrum is {claimed:g}, but λ_max is at least {highest:.7g}; "
                "pass a larger value, or None to have it found."
            )
        if lanczos.excludes(claimed * _PADDING):
            return
