"""The length scale and the standard deviation of a Matérn field, which may vary in space."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la
from petsc4py import PETSc
from ufl.algorithms import extract_arguments
from ufl.algorithms.analysis import extract_constants
from ufl.domain import extract_domains

from dolfinx_fracpow.core import validation
from dolfinx_fracpow.core.linalg.parallel import Array, agreement, require_same
from dolfinx_fracpow.errors import ArgumentError
from dolfinx_fracpow.fem.types import Expr, FunctionSpace

_HUGE = 1e100


def checked_parameter(name: str, value: Any, V: FunctionSpace, *shapes: tuple[int, ...]) -> Any:
    """Return a positive float, or else a UFL expression of one of the shapes on the mesh of V."""
    domain = V.mesh
    with agreement(domain.comm):
        if isinstance(value, list | tuple | np.ndarray):
            value = _real_array(name, value)
            value = (
                fem.Constant(domain, value.astype(PETSc.ScalarType)) if value.ndim else value[()]
            )
        if isinstance(value, Expr):
            _check_expression(name, value, domain.ufl_domain(), shapes)
        else:
            value = validation.positive(name, value)
    is_number = isinstance(value, float)
    require_same(domain.comm, **{name: value if is_number else f"of shape {value.ufl_shape}"})
    # The factor gives a mesh to an expression that has none.
    return value if is_number else fem.Constant(domain, PETSc.ScalarType(1)) * value


def _real_array(name: str, value: Any) -> Array:
    try:
        return np.asarray(value).astype(float, casting="same_kind")
    except (TypeError, ValueError):
        raise ArgumentError(
            f"{name} is no array of real numbers; join UFL expressions with ufl.as_matrix."
        ) from None


def _check_expression(name: str, value: Any, home: ufl.Mesh, shapes: tuple[Any, ...]) -> None:
    if value.ufl_shape not in shapes:
        allowed = " or ".join(f"a tensor of shape {s}" if s else "a scalar" for s in shapes)
        raise ArgumentError(f"{name} has the shape {value.ufl_shape}; pass {allowed}.")
    if extract_arguments(value) or value.ufl_free_indices:
        raise ArgumentError(f"{name} holds a trial or test function or a free index; remove it.")
    domains = [*extract_domains(value), *(c.ufl_domain() for c in extract_constants(value))]
    if any(domain != home for domain in domains):
        raise ArgumentError(f"{name} lives on another mesh than V; interpolate it onto V's mesh.")


def indefiniteness(value: Expr) -> Expr:
    """Return 0 where a scalar or tensor is real, symmetric and positive definite, and else 1."""
    tensor = value if value.ufl_shape else ufl.as_matrix([[value]])
    size = tensor.ufl_shape[0]
    real = [[ufl.real(tensor[i, j]) for j in range(size)] for i in range(size)]
    trace = sum(real[i][i] for i in range(size))
    defect = sum(abs(tensor[i, j] - real[j][i]) for i in range(size) for j in range(size))
    holds = ufl.And(ufl.lt(trace, _HUGE), ufl.le(ufl.real(defect), 1e-10 * trace))
    for n in range(1, size + 1):
        minor = ufl.det(ufl.as_matrix([row[:n] for row in real[:n]]))
        holds = ufl.And(holds, ufl.gt(ufl.real(minor), 0))
    return ufl.conditional(holds, 0, 1)


class NodalValues:
    """Evaluates a scalar at the nodes of V. Where it jumps, a node gets the mean over its cells."""

    def __init__(self, name: str, value: Any, V: FunctionSpace) -> None:
        self._V, self._value = V, value
        if isinstance(value, float):
            return
        points = V.ufl_element().basix_element.points
        try:
            self._value = fem.Expression(value, points, comm=V.mesh.comm, dtype=PETSc.ScalarType)
        except Exception as error:
            raise ArgumentError(f"DOLFINx could not evaluate {name} at nodes: {error}") from error

    def __call__(self) -> fem.Function:
        """Return the present values, which are right on this rank's own dofs."""
        V, result = self._V, fem.Function(self._V, dtype=PETSc.ScalarType)
        if isinstance(self._value, float):
            result.x.array[:] = self._value
            return result
        cells = np.arange(V.mesh.topology.index_map(V.mesh.topology.dim).size_local, dtype=np.int32)
        dofs, counts = V.dofmap.list[cells].ravel(), la.vector(V.dofmap.index_map)
        for vector, terms in ((result.x, self._value.eval(V.mesh, cells).ravel()), (counts, 1)):
            np.add.at(vector.array, dofs, terms)
            vector.scatter_reverse(la.InsertMode.add)
        with np.errstate(invalid="ignore"):
            result.x.array[:] /= np.maximum(counts.array, 1)
        return result
