"""The functions and constants that stand in forms, and their values."""

import zlib
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_coefficients, extract_constants

from dolfinx_fracpow.core.linalg.load import Load
from dolfinx_fracpow.core.linalg.parallel import Array


def parameters_of(*sources: Any) -> list[Any]:
    """Return the functions and constants in some forms or right-hand sides, once each."""
    found = []
    for source in sources:
        if isinstance(source, Load) and isinstance(source.b, fem.Function):
            found.append(source.b)
        elif isinstance(source, ufl.Form):
            found += [*source.coefficients(), *source.constants()]
        elif isinstance(source, ufl.core.expr.Expr):
            found += [*extract_coefficients(source), *extract_constants(source)]
    return list({id(parameter): parameter for parameter in found}.values())


def stands_in(parameter: Any, source: Any) -> bool:
    """Return whether a function or constant is part of a form or right-hand side."""
    return any(parameter is other for other in parameters_of(source))


def values_of(parameter: Any) -> Array:
    """Return a writable view of this rank's values of a function or constant."""
    return np.asarray(parameter.x.array if hasattr(parameter, "x") else parameter.value)


def fingerprint(*forms: ufl.Form) -> tuple[int, ...]:
    """Return checksums that change with this rank's values of the forms' parameters."""
    arrays = (np.ascontiguousarray(values_of(parameter)) for parameter in parameters_of(*forms))
    return tuple(zlib.crc32(array.data) for array in arrays)


def number_in(value: Any) -> Any:
    """Return the value of a real scalar ``Constant``, and anything else as it is."""
    if isinstance(value, fem.Constant) and value.value.shape == ():
        return value.value.item() if value.value.imag else value.value.real.item()
    return value
