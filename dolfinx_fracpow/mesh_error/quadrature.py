"""Quadrature on the richer space, whose error must be far below that on the user's.

UFL takes a step for a polynomial of degree 0, and a Gauss rule places a jump inside a cell only to
within the gap between its points. It may even miss the jump, or agree with the user's rule by
chance. So a load that may be rough is integrated by a lattice rule of about N = 1000 points:

* No two points share a coordinate, so a jump parallel to a side is placed to within h/N.
* The substitution t ↦ 3t² − 2t³ crowds the points towards the sides, to find thin slivers.
* The weights are corrected to make the rule exact for polynomials, so smooth data lose nothing.
"""

import math
from functools import cache
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.checks import is_cellwise_constant
from ufl.corealg.traversal import unique_pre_traversal

from dolfinx_fracpow.core.linalg.parallel import Array, everywhere
from dolfinx_fracpow.fem.compiler import Compiler

_LEAST_POINTS = 987
# With this many points for each polynomial, the correction keeps the weights near their values.
_POINTS_PER_POLYNOMIAL = 6
# The steps of the lattice along the second and third axes: the golden ratio and √2, modulo 1.
_STEPS = ((math.sqrt(5) - 1) / 2, math.sqrt(2) - 1)
# Facets are few, so they take plain Gauss rules. By the mesh's dimension, these are the degrees.
_FACET_DEGREES = {1: 0, 2: 200, 3: 60}
# A cell is cut by a condition if each side of it holds more than this fraction of the volume.
_LEAST_CUT = 1e-6


def _collapsed(cell: basix.CellType, cube: Array) -> tuple[Array, Array]:
    """Map points of the unit cube to a reference cell by Duffy's transformation.

    Returns:
        The points, and the Jacobian determinant at each.
    """
    # Each pair (i, j) shrinks the axis j to a point as the coordinate i goes to 1.
    pairs = {
        "triangle": [(0, 1)],
        "prism": [(0, 1)],
        "tetrahedron": [(0, 1), (0, 2), (1, 2)],
        "pyramid": [(2, 0), (2, 1)],
    }.get(cell.name, [])
    points, determinants = cube.copy(), np.ones(len(cube))
    for i, j in pairs:
        points[:, j] *= 1 - cube[:, i]
        determinants *= 1 - cube[:, i]
    return points, determinants


@cache
def lattice_rule(
    cell: basix.CellType, degree: int, least: int = _LEAST_POINTS
) -> tuple[Array, Array]:
    """Return the points and weights of the module's rule, exact for polynomials of a degree."""

    def legendre(points: Array) -> Array:
        return basix.tabulate_polynomials(basix.PolynomialType.legendre, cell, degree, points)

    gauss_points, gauss_weights = basix.make_quadrature(cell, degree)
    moments = legendre(gauss_points) @ gauss_weights
    count = max(least, _POINTS_PER_POLYNOMIAL * len(moments))
    steps = [1 / count, *_STEPS][: gauss_points.shape[1]]
    t = np.outer(np.arange(count) + 0.5, steps) % 1
    points, determinants = _collapsed(cell, t**2 * (3 - 2 * t))
    weights = determinants * np.prod(6 * t * (1 - t), axis=1) / count
    values = legendre(points)
    correction = np.linalg.solve((values * weights) @ values.T, moments - values @ weights)
    return points, weights * (1 + correction @ values)


def _may_be_rough(operation: Any) -> bool:
    """Return whether an operation can make a jump, a layer or a singularity inside a cell."""
    if isinstance(operation, classes.Sin | classes.Cos):
        return False
    if isinstance(operation, classes.Division):
        return not is_cellwise_constant(operation.ufl_operands[1])
    if isinstance(operation, classes.Power):
        exponent = operation.ufl_operands[1]
        if isinstance(exponent, classes.IntValue) and int(exponent) >= 0:
            return False
    kinds = (
        *(classes.Condition, classes.Abs, classes.MinValue, classes.MaxValue, classes.Power),
        *(classes.MathFunction, classes.Atan2, classes.BesselFunction),
    )
    return isinstance(operation, kinds) and not is_cellwise_constant(operation)


def is_rough(integral: Any) -> bool:
    """Return whether an integrand may have a jump, a layer or a singularity inside a cell."""
    return any(map(_may_be_rough, unique_pre_traversal(integral.integrand())))


def lattice_metadata(
    cell: basix.CellType, degree: int, least: int = _LEAST_POINTS
) -> dict[str, Any]:
    """Return the metadata of an integral that takes ``lattice_rule``."""
    points, weights = lattice_rule(cell, degree, least)
    # The degree tells the rules apart in the form's signature, which abbreviates long arrays.
    return {
        "quadrature_rule": "custom",
        "quadrature_degree": degree,
        "quadrature_points": points,
        "quadrature_weights": weights,
    }


def rule_for_rough_load(integral: Any, W: fem.FunctionSpace) -> dict[str, Any] | None:
    """Return the metadata for an integral of a load on W, or ``None`` if a Gauss rule will do."""
    if not is_rough(integral):
        return None
    cell = integral.ufl_domain().ufl_coordinate_element().cell_type
    dim, degree = len(basix.topology(cell)) - 1, W.ufl_element().degree
    if integral.integral_type() == "cell":
        # The data's polynomial part should be of a degree that the user's space cannot hold.
        return lattice_metadata(cell, degree + (degree // 2 + 1 if dim < 3 else 2))
    return {"quadrature_degree": max(_FACET_DEGREES[dim], 2 * degree)}


def jumps_inside_cells(form: ufl.Form, mesh: Any, compiler: Compiler) -> bool:
    """Return whether a ``conditional`` in a form switches inside a cell of its integral."""
    for integral in form.integrals_by_type("cell"):
        if integral.ufl_domain() != mesh.ufl_domain():
            continue
        # This order is the same on all ranks, which must compile the same forms.
        for node in unique_pre_traversal(integral.integrand()):
            if isinstance(node, classes.Conditional):
                condition = node.ufl_operands[0]
                if not is_cellwise_constant(condition):
                    if _cuts_a_cell(condition, integral, mesh, compiler):
                        return True
    return False


def _cuts_a_cell(condition: Any, integral: Any, mesh: Any, compiler: Compiler) -> bool:
    sides = ufl.as_vector([ufl.conditional(condition, 1, 0), ufl.conditional(condition, 0, 1)])
    test = ufl.TestFunction(fem.functionspace(mesh, ("DG", 0, (2,))))
    metadata = lattice_metadata(mesh.basix_cell(), 0)
    part = integral.reconstruct(ufl.inner(sides, test), metadata=metadata)
    form = compiler(ufl.Form([part]), "a condition in the form")
    volumes = compiler.vector(form).real.reshape(-1, 2)
    return not everywhere(mesh.comm, volumes.min(axis=1) <= _LEAST_CUT * volumes.sum(axis=1))
