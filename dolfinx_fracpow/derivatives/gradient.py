"""Derivatives of the solution, and of functionals of it."""

import time
import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from dolfinx_fracpow.core.assembled import AssembledProblem
from dolfinx_fracpow.core.linalg.parallel import Array, agreement, everywhere, require_same
from dolfinx_fracpow.core.strategies.krylov.planning import Pole, poles_for_a_run
from dolfinx_fracpow.errors import AccuracyWarning, ArgumentError, SolveError
from dolfinx_fracpow.fem.form_discretisation import FormDiscretisation

from .sensitivity import Sensitivity, check_functional, check_parameter
from .spectral.error_sum import SLACK
from .spectral.forward import push_forward
from .spectral.poles import held_poles
from .spectral.reverse import Part, pull_back


def forms_of(assembled: AssembledProblem, feature: str) -> FormDiscretisation:
    """Return a solver's forms, or raise if it cannot be differentiated."""
    assembled.require_symmetric(feature)
    if not isinstance(problem := assembled.discretisation, FormDiscretisation):
        raise ArgumentError(f"{feature} needs a solver from UFL forms, not one from matrices.")
    return problem


def _is_alpha(item: Any) -> bool:
    return isinstance(item, str) and item == "alpha"


def _real_load(assembled: AssembledProblem, source: Any, name: str) -> Array:
    load = assembled.discretisation.load(assembled.operator.pencil, source)
    if not everywhere(assembled.discretisation.comm, np.isfinite(load)):
        raise ArgumentError(f"{name} holds NaN or inf; pass finite data.")
    return _real(assembled, load, name)


def _real(assembled: AssembledProblem, vector: Array, name: str) -> Array:
    if not everywhere(assembled.discretisation.comm, vector.imag == 0):
        raise ArgumentError(f"{name} has complex values; derivatives need real data.")
    return vector


def _lifting(assembled: AssembledProblem, sensitivity: Sensitivity) -> tuple[Array | None, float]:
    """Return the extension of the Dirichlet data, if a parameter moves it, and its error."""
    lifting = assembled.lifting() if sensitivity.users[Part.LIFTING] else None
    if lifting is None:
        return None, 0.0
    return _real(assembled, lifting.vectors[0], "bcs"), sum(lifting.largest_error())


def _poles(assembled: AssembledProblem, may_factor: bool) -> list[Pole]:
    return (poles_for_a_run if may_factor else held_poles)(assembled.operator)


def _conclude(
    assembled: AssembledProblem, results: Sequence[Array], error: float, start: float
) -> None:
    operator, rtol = assembled.operator, assembled.settings.rtol
    operator.trim()
    if not everywhere(operator.pencil.comm, [np.isfinite(result).all() for result in results]):
        raise SolveError(
            "A derivative is not finite. Rescale f or the form, or move the parameter away from "
            "where the form has no derivative, as sqrt has none at 0."
        )
    assembled.record(None, "krylov", operator.take_work(), error, start)
    if not error <= SLACK * rtol:
        warnings.warn(
            f"Round-off may put the error of a derivative at {error:.1e}, above {SLACK} × rtol = "
            f"{SLACK * rtol:.1e}. Raise rtol, or reduce the contrast in the coefficients or the "
            "size of the exponent.",
            AccuracyWarning,
            stacklevel=4,
        )


def gradient(
    assembled: AssembledProblem, alpha: float, f: Any, dJ: Any, wrt: Any, may_factor: bool = False
) -> list[Any]:
    """Return one derivative for each item of ``wrt``."""
    start, problem = time.perf_counter(), forms_of(assembled, "gradient")
    operator = assembled.operator
    with agreement(problem.comm):
        if not isinstance(wrt, list | tuple):
            raise ArgumentError(f"wrt is a {type(wrt).__name__}; pass a list, such as [c].")
        if isinstance(f, list | tuple):
            raise ArgumentError("f is a list; call gradient for each load, and add the results.")
        check_functional(problem, dJ)
        named = {f"wrt[{i}]": item for i, item in enumerate(wrt) if not _is_alpha(item)}
        for name, parameter in named.items():
            check_parameter(problem, f, parameter, name)
    require_same(problem.comm, where_alpha_is_in_wrt=[_is_alpha(item) for item in wrt])
    loads = _real_load(assembled, f, "f"), _real_load(assembled, dJ, "dJ")
    sensitivity = Sensitivity(problem, operator.pencil, f, list(named.values()), list(named))
    lifting, lifting_error = _lifting(assembled, sensitivity)
    wants_alpha = len(named) < len(wrt)
    if operator.pencil.range_dimension == 0:
        values, error = [np.zeros(length) for length in [*sensitivity.lengths, 1]], 0.0
    else:
        poles = _poles(assembled, may_factor)
        tallies = pull_back(operator, alpha, poles, loads, lifting, sensitivity, wants_alpha)
        values, error = [t.value for t in tallies], max(t.error() for t in tallies)
    _conclude(assembled, values, error + lifting_error, start)
    results = map(sensitivity.result, range(len(named)), values)
    return [float(values[-1][0]) if _is_alpha(item) else next(results) for item in wrt]


def tangent(
    assembled: AssembledProblem, alpha: float, f: Any, changes: Sequence[tuple[Any, Array]]
) -> Any:
    """Return the derivative of ``solve(f)`` along a change of the values of some parameters."""
    start, problem = time.perf_counter(), forms_of(assembled, "The tangent")
    operator = assembled.operator
    parameters, directions = zip(*changes, strict=True)
    names = ["a parameter"] * len(parameters)
    with agreement(problem.comm):
        for parameter, name in zip(parameters, names, strict=True):
            check_parameter(problem, f, parameter, name)
    load = _real_load(assembled, f, "f")
    sensitivity = Sensitivity(problem, operator.pencil, f, parameters, names)
    lifting, lifting_error = _lifting(assembled, sensitivity)
    du, error = np.zeros(len(load)), 0.0
    if operator.pencil.range_dimension > 0:
        parts = {part for part, users in sensitivity.users.items() if users}
        change = partial(sensitivity.load_along, directions)
        poles = _poles(assembled, may_factor=True)
        du, error = push_forward(operator, alpha, poles, load, lifting, parts, change)
    _conclude(assembled, [du], error + lifting_error, start)
    return problem.output(du, None, False)
