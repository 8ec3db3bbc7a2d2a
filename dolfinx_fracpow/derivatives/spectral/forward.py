"""The tangent of u = A^-α M⁻¹b + w along a change of K, M and b.

The double sum Σ y_i kernel(η_i, θ_j) y_iᵀ dW x_j runs over the modes y_i of loads dW x that are not
known in advance. So the kernel is separated as Σ_k p_k(η) q_k(θ) for η anywhere in the spectrum,
and each term p_k(A) M⁻¹ dW q_k(A) f gets a Krylov space of its own.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from dolfinx_fracpow.core.linalg.parallel import Array
from dolfinx_fracpow.core.operator import Operator
from dolfinx_fracpow.core.rational.function import Reals, ScalarFunction
from dolfinx_fracpow.core.strategies.krylov.iteration import apply_krylov
from dolfinx_fracpow.core.strategies.krylov.planning import Pole
from dolfinx_fracpow.derivatives.parts import Lifting, Part

from .divided_differences import PowerKernels
from .error_sum import Error, ErrorSum, accurate_sums
from .expansions import FunctionOfLoad, LowRank
from .ritz_modes import Modes, refine

# The kernel is smooth in log η, so a coarse grid fixes its separation.
_POINTS_PER_DECADE = 3
# The range of the tolerance of one term.
_LOOSEST, _TIGHTEST = 0.01, 1e-13


@dataclass
class _AnyLoad:
    """Stands in for the loads dW x, which are not known yet, with every eigenvalue alike."""

    values: Reals
    amplitudes: Reals


class _Terms:
    """Sums terms g(A) M⁻¹ (a load), times √diag M so that the sum's norm is near the mass norm."""

    def __init__(self, operator: Operator, poles: Sequence[Pole], tolerance: float) -> None:
        self._operator, self._poles, self._tolerance = operator, poles, tolerance
        self._scaling = np.sqrt(operator.pencil.M_diagonal)
        self.total = ErrorSum(operator.pencil.comm, len(self._scaling))
        self._bounds: list[float] = []
        self._round_off = 0.0

    def add(
        self,
        function: ScalarFunction,
        load: Array,
        relative_size: float = 1.0,
        is_probe: bool = False,
    ) -> None:
        """Add a term, to the tolerance divided by its relative size; a probe, loosely."""
        modes = Modes(self._operator, load)
        if modes.is_empty:
            return
        rtol = min(max(self._tolerance, _TIGHTEST) / relative_size, _LOOSEST)
        rtol = _LOOSEST if is_probe else rtol
        start, scale = modes.start()
        (result,) = apply_krylov(self._operator, [function], start[None], rtol, poles=self._poles)
        self.add_vector(scale * result.vectors[0], relative_size, is_probe)
        if not is_probe:
            self._bounds.append(relative_size * result.bound[0])
            self._round_off = max(self._round_off, relative_size * result.round_off[0])

    def add_vector(self, vector: Array, relative_size: float = 1.0, is_probe: bool = False) -> None:
        """Add a term that needs no function of A."""
        self.total.add(self._scaling * vector.real, relative_size, is_probe)

    def close(self, error: Error | None = None) -> None:
        """End an expansion, whose vectors x had the given error."""
        error = error or Error(0.0, 0.0)
        truncation = float(np.linalg.norm([error.truncation, *self._bounds]))
        self.total.close(Error(truncation, error.round_off + self._round_off))
        self._bounds, self._round_off = [], 0.0


def push_forward(
    operator: Operator,
    alpha: float,
    poles: Sequence[Pole],
    load: Array,
    lifting: Lifting | None,
    parts: set[Part],
    change: Callable[[Part, Array | None], Array],
) -> tuple[Array, float]:
    """Return du on the free unknowns, and an estimate of its relative error.

    ``change(part, x)`` is dK x, dM x or db, for each of the ``parts`` that change.
    """
    pencil, spectrum = operator.pencil, operator.spectrum
    kernels, modes = PowerKernels(alpha, spectrum), Modes(operator, load)
    count = 2 + round(_POINTS_PER_DECADE * np.log10(spectrum.upper / spectrum.lower))
    any_load = _AnyLoad(np.geomspace(spectrum.lowest, spectrum.upper, count), np.ones(count))
    matrices = {Part.STIFFNESS: kernels.stiffness, Part.MASS: kernels.mass}
    matrices = {part: kernel for part, kernel in matrices.items() if part in parts}
    sums, towards_null_space = {}, {}
    for part, kernel in {} if modes.is_empty else matrices.items():
        sums[part] = LowRank(kernel, any_load, modes, kernels.factor)
        if modes.has_null_space:
            function = kernel.beside_null_space
            towards_null_space[part] = FunctionOfLoad(modes, function, kernels.factor)

    def attempt(tolerance: float) -> list[ErrorSum]:
        refine(operator, [modes], poles, tolerance)
        terms = _Terms(operator, poles, tolerance)
        for part, expansion in sums.items():
            for k, term in enumerate(expansion.terms(tolerance)):
                x = modes.vector(term.in_right)
                terms.add(term.function, change(part, x), term.relative_size, term.is_probe)
                if k == 0:
                    probe = change(part, expansion.probe(term))
                    terms.add(term.function, probe, term.relative_size, is_probe=True)
            terms.close(expansion.error(tolerance))
        for part, result in towards_null_space.items():
            for x, is_probe in [(result.vector(), False), (result.probe(), True)]:
                terms.add_vector(pencil.null_part(change(part, x)), is_probe=is_probe)
            terms.close(result.error())
        for part, kernel in matrices.items() if modes.has_null_space else []:
            terms.add(kernel.beside_null_space, change(part, kernels.factor * modes.null_part))
            terms.close()
        if Part.LIFTING in parts and lifting is not None:
            terms.add(np.reciprocal, -change(Part.LIFTING, lifting.vector))
            terms.close()
            terms.add(np.reciprocal, change(Part.STIFFNESS, lifting.error), is_probe=True)
            terms.close(Error(0.0, 1.0))
        if Part.LOAD in parts:
            terms.add(kernels.power, kernels.factor * change(Part.LOAD, None))
            terms.close()
        return [terms.total]

    (total,) = accurate_sums(attempt, operator.settings.rtol)
    return total.value / np.sqrt(pencil.M_diagonal), total.error()
