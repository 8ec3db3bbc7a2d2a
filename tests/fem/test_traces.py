"""A function of the parent mesh as the right-hand side on a submesh."""

from support.compat import submeshes

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

from dolfinx_fracpow import ArgumentError, FractionalSolver
from helpers import COMM, constant, form
from reference import Dense


def interface(parent, dim, where):
    (child,), maps = submeshes(parent, (dim, mesh.locate_entities(parent, dim, where)))
    return fem.functionspace(child, ("Lagrange", 1)), maps


def bulk(parent, element, formula):
    g = fem.Function(fem.functionspace(parent, element))
    g.interpolate(formula)
    return g


@pytest.mark.parametrize("gives_maps", [False, True])
def test_the_trace_of_a_function_alone_in_an_expression_and_in_a_form(gives_maps):
    parent = mesh.create_rectangle(COMM, [(0, 0), (4, 1)], (16, 6))
    V, maps = interface(parent, 1, lambda x: np.isclose(x[0], 0.5))
    a, y = form(V, 1.0, 1.0), ufl.SpatialCoordinate(V.mesh)[1]
    g, dense = bulk(parent, ("Lagrange", 3), lambda x: 2 * x[0] * x[1] ** 3), Dense(a)
    with FractionalSolver(a, 0.5, entity_maps=maps if gives_maps else None) as solver:
        for f, exact in [
            (g, y**3),
            (constant(parent, 3) * g + ufl.SpatialCoordinate(parent)[1], 3 * y**3 + y),
            (ufl.inner(g, ufl.TestFunction(V)) * ufl.dx(V.mesh), y**3),
        ]:
            assert dense.error(solver.solve(f), dense.power(0.5, exact)) < 1e-8
        with pytest.raises(ArgumentError, match="takes a trace"):
            solver.gradient(g, f, [g])
        g.x.array[:] *= 2
        assert dense.error(solver.solve(g), 2 * dense.power(0.5, y**3)) < 1e-8


@pytest.mark.parametrize(
    ("dim", "element"),
    [(2, ("N2curl", 1)), (1, ("Lagrange", 1, (3,)))],
    ids=["Nédélec on a face", "vectors on an edge"],
)
def test_traces_in_three_dimensions(dim, element):
    parent = mesh.create_unit_cube(COMM, 3, 3, 3)
    V, _ = interface(parent, dim, lambda x: np.isclose(x[dim:], 1).all(axis=0))
    a, x = form(V, 1.0, 1.0), ufl.SpatialCoordinate(V.mesh)
    g, dense = bulk(parent, element, lambda x: x[::-1]), Dense(a)
    with FractionalSolver(a, 0.5) as solver:
        u = solver.solve(g[0] + 2 * g[2])
    assert dense.error(u, dense.power(0.5, x[2] + 2 * x[0])) < 1e-8


def test_traces_that_are_not_defined():
    parent, stretched = (mesh.create_rectangle(COMM, [(0, 0), (1, h)], (4, 4)) for h in (1, 2))
    V, _ = interface(parent, 1, lambda x: np.isclose(x[0], 0.5))
    with FractionalSolver(form(V, 1.0, 1.0), 0.5) as solver:
        for f, cause in [
            (bulk(parent, ("Lagrange", 1), lambda x: x[0]).dx(0), "differentiates"),
            (bulk(parent, ("DG", 0), lambda x: x[0]), "discontinuous"),
            (bulk(stretched, ("Lagrange", 1), lambda x: x[0]), "another mesh"),
        ]:
            with pytest.raises(ArgumentError, match=cause):
                solver.solve(f)
