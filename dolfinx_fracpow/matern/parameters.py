"""The length scale and the standard deviation of a Matérn field, which may vary in space."""

from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.mesh import Mesh
from petsc4py import PETSc
from ufl.algorithms import extract_arguments
from ufl.algorithms.analysis import extract_constants
from ufl.domain import extract_domains

from dolfinx_fracpow.core import validation
from dolfinx_fracpow.core.linalg.parallel import Array, agreement, require_same
from dolfinx_fracpow.errors import ArgumentError
from dolfinx_fracpow.fem.geometry import owned_cells
from dolfinx_fracpow.fem.types import Expr, FunctionSpace

# The forms hold the cube of a length, which may overflow beyond this.
_HUGE = 1e100
# Of a tensor's trace, the asymmetry or imaginary part that may be rounding.
_ROUNDING = 1e-10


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


def is_positive_definite(tensors: Array) -> bool:
    """Return whether all the square matrices are real, symmetric and positive definite."""
    with np.errstate(invalid="ignore", over="ignore"):
        real = tensors.real
        traces = np.einsum("...ii->...", real)
        defects = abs(tensors - real.swapaxes(-1, -2)).sum(axis=(-1, -2))
        if not ((traces > 0) & (traces < _HUGE) & (defects <= _ROUNDING * traces)).all():
            return False
    # Gaussian elimination must meet positive pivots alone.
    while real.shape[-1] > 1:
        pivots = real[..., :1, :1]
        if not (pivots > 0).all():
            return False
        real = real[..., 1:, 1:] - real[..., 1:, :1] / pivots * real[..., :1, 1:]
    return bool((real > 0).all())


def described(value: Any) -> str:
    """Return a few words for a parameter that has passed ``checked_parameter``."""
    if isinstance(value, fem.Constant):
        return f"Constant({value.value.real.tolist()})"
    if isinstance(value, fem.Function):
        return f"Function({value.name!r})"
    return "a UFL expression" if isinstance(value, Expr) else str(np.asarray(value).tolist())


class CellValues:
    """Evaluates an expression at some points of the reference cell; by default at its centre."""

    def __init__(self, name: str, value: Expr, mesh: Mesh, points: Array | None = None) -> None:
        if points is None:
            points = basix.geometry(mesh.basix_cell()).mean(axis=0, keepdims=True)
        self._mesh, self._shape = mesh, (len(points), *value.ufl_shape)
        try:
            self._compiled = fem.Expression(value, points, comm=mesh.comm, dtype=PETSc.ScalarType)
        except Exception as error:
            raise ArgumentError(f"DOLFINx could not evaluate {name} in cells: {error}") from error

    def __call__(self, cells: Array) -> Array:
        """Return the present values, by cell, point and component. Not collective."""
        return np.asarray(self._compiled.eval(self._mesh, cells)).reshape(len(cells), *self._shape)


class NodalValues:
    """Evaluates a scalar at the nodes of V. Where it jumps, a node gets the mean over its cells."""

    def __init__(self, name: str, value: Any, V: FunctionSpace) -> None:
        self._V, self._value = V, value
        if not isinstance(value, float):
            self._value = CellValues(name, value, V.mesh, V.ufl_element().basix_element.points)

    def __call__(self) -> Array:
        """Return the present values at this rank's own dofs."""
        index_map = self._V.dofmap.index_map
        if isinstance(self._value, float):
            return np.full(index_map.size_local, self._value)
        cells = owned_cells(self._V.mesh)
        dofs = self._V.dofmap.list[cells].ravel()
        sums, counts = la.vector(index_map, dtype=PETSc.ScalarType), la.vector(index_map)
        for vector, terms in ((sums, self._value(cells).ravel()), (counts, 1)):
            np.add.at(vector.array, dofs, terms)
            vector.scatter_reverse(la.InsertMode.add)
        with np.errstate(invalid="ignore"):
            return np.asarray(sums.array / np.maximum(counts.array, 1))[: index_map.size_local]
