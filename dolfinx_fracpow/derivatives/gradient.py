"""The gradient of a functional of ``solve(f)``, and the tangent of ``solve(f)`` itself."""

import time
import warnings
from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from dolfinx_fracpow.core.assembled import AssembledProblem
from dolfinx_fracpow.core.linalg.parallel import Array, agreement, everywhere, require_same
from dolfinx_fracpow.core.rational.schemes import Minimax
from dolfinx_fracpow.core.strategies.krylov.planning import prepare_poles
from dolfinx_fracpow.errors import AccuracyWarning, ArgumentError, SolveError
from dolfinx_fracpow.fem.form_discretisation import FormDiscretisation

from .compiled_forms import CompiledForms
from .parts import Lifting, Part
from .sensitivity import Sensitivity, check_functional, check_parameter
from .spectral.error_sum import RTOL_MULTIPLE
from .spectral.forward import push_forward
from .spectral.poles import prepare_poles_without_factoring
from .spectral.reverse import pull_back

# One sample of a rounding error may be this many times smaller than another.
_SAMPLE_MARGIN = 3


def _is_alpha(item: Any) -> bool:
    return isinstance(item, str) and item == "alpha"


class Derivatives:
    """Differentiates the solves of one solver, and keeps the forms that this compiles."""

    def __init__(self, assembled: AssembledProblem) -> None:
        self._assembled = assembled

    def discretisation(self, feature: str) -> FormDiscretisation:
        """Return the solver's forms, or refuse the feature if they cannot be differentiated."""
        self._assembled.require_symmetric(feature)
        if not isinstance(discretisation := self._assembled.discretisation, FormDiscretisation):
            raise ArgumentError(f"{feature} needs a solver from UFL forms, not one from matrices.")
        return discretisation

    @cached_property
    def _forms(self) -> CompiledForms:
        return CompiledForms(self.discretisation("A derivative"))

    def gradient(
        self, alpha: float, f: Any, dJ: Any, wrt: Any, *, may_factor: bool = False
    ) -> list[Any]:
        """Return one derivative for each item of ``wrt``, as ``FractionalSolver.gradient`` does.

        With ``may_factor`` the Krylov spaces take the best poles, and else those with a factor.
        """
        start, discretisation = time.perf_counter(), self.discretisation("gradient")
        operator = self._assembled.operator
        with agreement(discretisation.comm):
            if not isinstance(wrt, list | tuple):
                raise ArgumentError(f"wrt is a {type(wrt).__name__}; pass a list, such as [c].")
            if isinstance(f, list | tuple):
                raise ArgumentError(
                    "f is a list; call gradient for each load, and add the results."
                )
            check_functional(discretisation, dJ)
            named = {f"wrt[{i}]": item for i, item in enumerate(wrt) if not _is_alpha(item)}
            for name, parameter in named.items():
                check_parameter(discretisation, f, parameter, name)
        require_same(discretisation.comm, where_alpha_is_in_wrt=[_is_alpha(item) for item in wrt])
        loads = self._real_load(f, "f"), self._real_load(dJ, "dJ")
        sensitivity = Sensitivity(discretisation, self._forms, operator.pencil, f, named)
        lifting = self._lifting(sensitivity)
        if operator.pencil.range_dimension == 0:
            values, error = [np.zeros(length) for length in [*sensitivity.lengths, 1]], 0.0
        else:
            poles = (
                prepare_poles(operator) if may_factor else prepare_poles_without_factoring(operator)
            )
            wants_alpha = len(named) < len(wrt)
            sums = pull_back(operator, alpha, poles, loads, lifting, sensitivity, wants_alpha)
            values, error = [each.value for each in sums], max(each.error() for each in sums)
        self._conclude(values, error, start)
        results = map(sensitivity.result, range(len(named)), values)
        return [float(values[-1][0]) if _is_alpha(item) else next(results) for item in wrt]

    def tangent(
        self, alpha: float, f: Any, parameters: Sequence[Any], changes: Sequence[Array]
    ) -> Any:
        """Return the derivative of ``solve(f)`` along a change of each parameter's values."""
        start, discretisation = time.perf_counter(), self.discretisation("The tangent")
        operator = self._assembled.operator
        named = {f"parameter {i}": parameter for i, parameter in enumerate(parameters)}
        with agreement(discretisation.comm):
            for name, parameter in named.items():
                check_parameter(discretisation, f, parameter, name)
        load = self._real_load(f, "f")
        sensitivity = Sensitivity(discretisation, self._forms, operator.pencil, f, named)
        lifting = self._lifting(sensitivity)
        du, error = np.zeros(len(load)), 0.0
        if operator.pencil.range_dimension > 0:
            parts = {part for part, indices in sensitivity.parameters_in.items() if indices}
            change, poles = partial(sensitivity.load_along, changes), prepare_poles(operator)
            du, error = push_forward(operator, alpha, poles, load, lifting, parts, change)
        self._conclude([du], error, start)
        return discretisation.output(du, None, False)

    def _real_load(self, source: Any, name: str) -> Array:
        discretisation = self._assembled.discretisation
        load = discretisation.load(self._assembled.operator.pencil, source)
        if not everywhere(discretisation.comm, np.isfinite(load)):
            raise ArgumentError(f"{name} holds NaN or inf; pass finite data.")
        return self._real(load, name)

    def _real(self, vector: Array, name: str) -> Array:
        if not everywhere(self._assembled.discretisation.comm, vector.imag == 0):
            raise ArgumentError(f"{name} has complex values; derivatives need real data.")
        return vector

    def _lifting(self, sensitivity: Sensitivity) -> Lifting | None:
        """Return the extension of the Dirichlet data, if a parameter moves it.

        It is refined once, which leaves only round-off. The next correction is a sample of that.
        """
        assembled = self._assembled
        has_lifting = bool(sensitivity.parameters_in[Part.LIFTING])
        if not has_lifting or (load := assembled.discretisation.boundary_load()) is None:
            return None
        load, K = self._real(load, "bcs"), assembled.operator.pencil.K
        inverse = assembled.power(1.0, Minimax(), "recurrence", is_reused=True)
        w, correction = np.zeros((2, len(load)), load.dtype)
        for _ in range(3):
            w = w + correction
            correction = inverse.apply((load - K @ w)[None]).vectors[0]
        return Lifting(w, _SAMPLE_MARGIN * correction)

    def _conclude(self, results: Sequence[Array], error: float, start: float) -> None:
        """Record the call, and warn if the error may exceed what is promised."""
        operator, allowed = self._assembled.operator, RTOL_MULTIPLE * self._assembled.settings.rtol
        operator.trim()
        if not everywhere(operator.pencil.comm, [np.isfinite(result).all() for result in results]):
            raise SolveError(
                "A derivative is not finite. Rescale f or the form, or move the parameter away "
                "from where the form has no derivative, as sqrt has none at 0."
            )
        self._assembled.record(None, "krylov", operator.take_work(), error, start)
        if not error <= allowed:
            warnings.warn(
                f"Round-off may put the error of a derivative at {error:.1e}, above "
                f"{RTOL_MULTIPLE} × rtol = {allowed:.1e}. Raise rtol, or reduce the contrast in "
                "the coefficients or the size of the exponent.",
                AccuracyWarning,
                stacklevel=4,
            )
