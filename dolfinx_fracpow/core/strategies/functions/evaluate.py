"""g(A) f for functions that the user supplies."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from dolfinx_fracpow.core.accuracy import budget
from dolfinx_fracpow.core.accuracy.load_parts import normalise, null_components, outside_null_space
from dolfinx_fracpow.core.accuracy.outcome import Outcome
from dolfinx_fracpow.core.accuracy.rounding import against_exact
from dolfinx_fracpow.core.callbacks import named_callback
from dolfinx_fracpow.core.linalg.norms import TINY
from dolfinx_fracpow.core.linalg.parallel import Array, agreement, everywhere
from dolfinx_fracpow.core.operator import Operator
from dolfinx_fracpow.core.rational.function import Reals, ScalarFunction
from dolfinx_fracpow.core.spectrum.bounds import Spectrum
from dolfinx_fracpow.core.strategies.krylov.iteration import Result, apply_krylov, spectral_grid
from dolfinx_fracpow.errors import ArgumentError, KrylovLimitError, SolveError

from .limit_at_zero import limit_at_zero
from .sampling import RESOLUTION, Features, find_features

UserFunction = Callable[[Any], Any]

_G = (
    "g must map a NumPy array of eigenvalues to an array of the same shape, which is real unless "
    "PETSc is complex; use NumPy's functions in it. Calling g"
)
_ROUND_OFF = (
    "Round-off may put the error at {error}. Either g(A) f is small beside f times the largest "
    "|g|, or g is steep at an eigenvalue, or the coefficients have a high contrast. Raise rtol, or "
    "change g."
)
_UNRESOLVED = (
    "The error may be {error}: g has a pole, noise or a feature far narrower than "
    f"{RESOLUTION:g} of λ near λ = {{place:.7g}}, which sampling does not resolve. Widen the "
    "feature, or compute g more accurately."
)
_TOO_ROUGH = (
    "The Krylov iteration did not converge, because g has a jump, noise or a narrow feature among "
    "close eigenvalues, as near λ = {:.7g}. Smooth g, compute it more accurately, or raise rtol."
)
_NO_LIMIT = (
    "g(0) is NaN, and g has no limit at 0 that can be found to rtol, so the error may be {error}. "
    "Give g a value at 0 with numpy.where; an infinite one drops the null space."
)


# g counts as steep if it is so many times larger between the lower bound and λ_min than above.
_STEEP = 10


def _values(g: UserFunction, lam: Reals, dtype: np.dtype) -> Array:
    """Return g(λ), as reals or in PETSc's scalar type. Not collective."""
    with np.errstate(all="ignore"), named_callback(_G, ArgumentError):
        values = np.broadcast_to(g(lam.copy()), lam.shape)
        return values.astype(dtype if np.iscomplexobj(values) else float, casting="same_kind")


def _finite(g: UserFunction, operator: Operator, dtype: np.dtype) -> ScalarFunction:
    """Return g, made to raise if one of its values is NaN or inf."""

    def checked(lam: Reals) -> Reals:
        values = _values(g, lam, dtype)
        if not np.isfinite(values).all():
            raise ArgumentError(
                f"g is not finite at λ = {lam[~np.isfinite(values)][0]:g}, within the bounds "
                f"[{operator.spectrum.lower:g}, {operator.spectrum.upper:g}] of the spectrum. "
                "Change g, or pass tighter bounds as spectrum."
            )
        return values

    return checked


def _is_steep_in_the_margin(g: UserFunction, spectrum: Spectrum, dtype: np.dtype) -> bool:
    """Return whether g just below λ_min, where no eigenvalue is, would swamp the error bound."""
    sizes = np.abs(_values(g, np.geomspace(spectrum.lower, spectrum.upper, 100), dtype))
    on_spectrum = np.abs(_values(g, np.geomspace(spectrum.lowest, spectrum.upper, 100), dtype))
    return not sizes.max() <= _STEEP * on_spectrum.max()


def _sharpen_if_steep(
    operator: Operator, functions: Sequence[UserFunction], dtype: np.dtype
) -> None:
    """Move the lower bound of the spectrum up to λ_min, if some g is far larger below that."""
    pencil, spectrum = operator.pencil, operator.spectrum
    if pencil.range_dimension and not spectrum.is_sharp:
        with agreement(pencil.comm):
            is_steep = any(_is_steep_in_the_margin(g, spectrum, dtype) for g in functions)
        if not everywhere(pencil.comm, not is_steep):
            operator.sharpen()


def _require_same_on_all_ranks(operator: Operator, functions: Sequence[ScalarFunction]) -> None:
    """Refuse a g that depends on the rank: the ranks would stop at different steps, and hang."""
    comm, rtol = operator.pencil.comm, operator.settings.rtol
    with agreement(comm):
        values = np.array([g(spectral_grid(operator)) for g in functions])
    first = comm.bcast(values)
    if not everywhere(comm, np.abs(values - first) <= rtol * np.abs(first).max(1, keepdims=True)):
        raise ArgumentError(
            "g gives different values on different ranks; pass the same function on every rank. "
            "A number in it that was computed from a Function needs an allreduce."
        )


def _at_zero(g: UserFunction, operator: Operator, dtype: np.dtype) -> tuple[complex, float]:
    """Return what the null space is multiplied by, and the uncertainty of that."""
    (value,) = _values(g, np.zeros(1), dtype)
    if np.isinf(value):
        return 0.0, 0.0
    if not np.isnan(value):
        return value, 0.0
    start = operator.spectrum.lower if operator.pencil.range_dimension else 1.0
    return limit_at_zero(partial(_values, g, dtype=dtype), start)


def _in_a_krylov_space(
    operator: Operator, functions: Sequence[ScalarFunction], load: Array, features: list[Features]
) -> Result:
    """Return each g(A) M⁻¹ b for a load b outside the null space, given as a block of one row."""
    block = operator.pencil.project(operator.mass.solve(load))
    rtol = budget.KRYLOV * operator.settings.rtol
    points = np.concatenate([found.points for found in features])

    def on_all_ranks(g: ScalarFunction, lam: Reals) -> Reals:
        with agreement(operator.pencil.comm):
            return g(lam)

    collective = [partial(on_all_ranks, g) for g in functions]
    try:
        return apply_krylov(operator, collective, block, rtol, features=points)[0]
    except KrylovLimitError as error:
        places = [found.roughest for found in features if found.roughest]
        if not places:
            raise
        raise SolveError(_TOO_ROUGH.format(places[0])) from error


def evaluate(operator: Operator, functions: Sequence[UserFunction], load: Array) -> Outcome:
    """Return g(A) M⁻¹ b for each g, with one bound of their relative errors.

    The null space takes g(0); its limit from the right if that is NaN; and 0 if it is infinite.

    Raises:
        ArgumentError: If a g raises, or is not finite within the bounds of the spectrum.
        SolveError: If the Krylov space does not converge.
    """
    pencil = operator.pencil
    _sharpen_if_steep(operator, functions, load.dtype)
    checked = [_finite(g, operator, load.dtype) for g in functions]
    limits: list[tuple[complex, float]] = [(0.0, 0.0)] * len(functions)
    with agreement(pencil.comm):
        ends, rtol = (operator.spectrum.lower, operator.spectrum.upper), operator.settings.rtol
        features = [find_features(g, *ends, rtol) for g in checked if pencil.range_dimension]
        if len(pencil.null_vectors):
            limits = [_at_zero(g, operator, load.dtype) for g in functions]
    at_zero, uncertainties = map(np.array, zip(*limits, strict=True))

    loads, (scale,) = normalise(pencil, load[None])
    components, null_noise = null_components(pencil, loads[0])
    null_part, null_norm = components @ pencil.null_vectors, float(np.linalg.norm(components))
    vectors, norms = np.outer(at_zero, null_part), np.abs(at_zero) * null_norm
    from_limits = uncertainties * null_norm if null_norm else np.zeros(len(functions))
    errors, cause = np.abs(at_zero) * null_noise, _ROUND_OFF

    projected, remains = outside_null_space(pencil, loads)
    if remains[0]:
        _require_same_on_all_ranks(operator, checked)
        result = _in_a_krylov_space(operator, checked, projected, features)
        vectors, norms = vectors + result.vectors, np.hypot(norms, result.norms)
        errors = errors + (result.bound + result.round_off) * result.norms
        if null_norm:
            errors += result.gains * operator.rounding.load_noise(null_part)
    if np.any(from_limits > errors):
        cause = _NO_LIMIT
    places = [found.unresolved for found in features if found.unresolved]
    if remains[0] and places:
        errors, cause = errors + math.inf, _UNRESOLVED.format(error="{error}", place=places[0])
    norms = np.maximum(norms, TINY)
    relative = against_exact(np.minimum(errors + from_limits, norms) / norms)
    return Outcome(scale * vectors, 0.0, float(relative.max()), cause)
