"""g(A) f for functions that the user supplies."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..accuracy import budget
from ..accuracy.outcome import Outcome
from ..accuracy.round_off import noise, normalise, outside_null_space
from ..errors import ArgumentError
from ..linalg.parallel import Array, agreement, everywhere
from ..rational.function import Reals, ScalarFunction
from ..spectrum.bounds import Spectrum, sharpened
from ..spectrum.operator import Operator
from .krylov.iteration import apply_krylov

UserFunction = Callable[[Any], Any]


def _values(g: UserFunction, lam: Reals, dtype: np.dtype) -> Array:
    with np.errstate(all="ignore"):
        try:
            values = np.broadcast_to(g(lam.copy()), lam.shape)
            return values.astype(dtype if np.iscomplexobj(values) else float, casting="same_kind")
        except Exception as error:
            raise ArgumentError(
                "g must map a NumPy array of eigenvalues to an array of the same shape, which is "
                f"real unless PETSc is complex; use NumPy's functions in it. It gave: {error!r}"
            ) from error


def _finite(g: UserFunction, operator: Operator, dtype: np.dtype) -> ScalarFunction:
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
    return not sizes.max() <= 10 * on_spectrum.max()


def evaluate(operator: Operator, functions: Sequence[UserFunction], load: Array) -> Outcome:
    """Return g(A) M⁻¹ b for each g. The null space takes g(0), or 0 if that is not finite."""
    pencil, spectrum = operator.pencil, operator.spectrum
    checked = [_finite(g, operator, load.dtype) for g in functions]
    at_zero = np.zeros(len(functions))
    if pencil.rank and not spectrum.is_sharp:
        with agreement(pencil.comm):
            is_steep = any(_is_steep_in_the_margin(g, spectrum, load.dtype) for g in functions)
        if not everywhere(pencil.comm, not is_steep):
            operator.spectrum = spectrum = sharpened(spectrum, operator.systems, operator.mass)
    with agreement(pencil.comm):
        for g in checked if pencil.rank else []:
            g(np.geomspace(spectrum.lower, spectrum.upper, 100))
        if len(pencil.null_vectors):
            at_zero = np.concatenate([_values(g, np.zeros(1), load.dtype) for g in functions])
    loads, (scale,) = normalise(pencil, load[None])
    at_zero, null_part = np.where(np.isfinite(at_zero), at_zero, 0), pencil.null_part(loads[0])
    vectors = np.outer(at_zero, null_part)
    projected, remains = outside_null_space(pencil, loads)
    if not remains[0]:
        return Outcome(scale * vectors)

    block = pencil.project(operator.mass.solve(projected))
    (result,) = apply_krylov(operator, checked, block, budget.KRYLOV * operator.settings.rtol)
    vectors += result.vectors
    floors = np.concatenate(
        [noise(pencil, (spectrum.lowest, spectrum.upper), g, loads) for g in checked]
    )
    errors = (result.bound + result.round_off) * result.norms + floors
    norms = np.hypot(result.norms, np.abs(at_zero) * pencil.norm(null_part))
    return Outcome(scale * vectors, 0.0, float(np.max(errors / np.maximum(norms, 1e-300))))
