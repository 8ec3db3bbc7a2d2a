"""Assembled loads."""

from support.meshes import zero_on_boundary

import numpy as np
import pytest
import ufl
from dolfinx import fem, la
from dolfinx.fem.petsc import assemble_vector
from petsc4py import PETSc

from dolfinx_fracpow import ArgumentError, FractionalSolver, Load
from helpers import (
    COMM,
    IS_COMPLEX,
    form,
    from_petsc,
    petsc_matrix,
    petsc_vector,
    recipe,
    square_space,
    standard,
    standard_solver,
)
from reference import Dense, gather, owned, values


def holders(L):
    """The same load in each kind of vector. Ghosts keep what the assembly left in them."""
    V, compiled = L.arguments()[0].ufl_function_space(), fem.form(L)
    vector, ghosted = fem.assemble_vector(compiled), assemble_vector(compiled)
    vector.scatter_reverse(la.InsertMode.add)
    ghosted.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    plain = PETSc.Vec().createMPI((owned(V), None), comm=COMM)
    plain.array[:] = ghosted.array_r
    function = fem.Function(V)
    function.x.array[:] = vector.array
    function.x.scatter_forward()
    return [vector, ghosted, plain, function]


def test_each_kind_of_vector_is_a_load_and_stays_as_it_was():
    p = standard()
    L = ufl.inner(p.f, ufl.TestFunction(p.V)) * ufl.dx
    vectors = holders(L)
    before = values(vectors[-1])
    with standard_solver() as solver:
        for u in solver.solve([Load(b) for b in vectors]):
            assert p.dense.error(u, p.dense.power(0.5, L)) < 1e-8
        load = Load(vectors[2])
        assert p.dense.error(solver.apply(load), p.dense.power(-0.5, L)) < 1e-8
        vectors[2].scale(2.0)
        assert p.dense.error(solver.evaluate(np.log, load), 2 * p.dense.function(np.log, L)) < 1e-8
    for array in (vectors[0].array, vectors[1].array_r, vectors[3].x.array):
        np.testing.assert_allclose(gather(p.V, array), before, atol=1e-16)


def test_a_vector_valued_load_with_dirichlet_values():
    V = square_space(4, ("Lagrange", 1, (2,)))
    data = fem.Function(V)
    data.interpolate(lambda x: x[:2] ** 2)
    bcs = [fem.dirichletbc(data, fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9))]
    a, L = form(V), ufl.inner(data, ufl.TestFunction(V)) * ufl.dx
    dense = Dense(a, bcs)
    with FractionalSolver(a, 0.5, bcs=bcs) as solver:
        for u in solver.solve([Load(b) for b in holders(L)]):
            assert dense.error(u, dense.power(0.5, L) + dense.lifting()) < 1e-8


def test_a_load_for_matrices():
    k, m, b = np.arange(1.0, 8), np.arange(9.0, 2, -1), np.cos(np.arange(7))
    K, M = petsc_matrix(np.diag(k)), petsc_matrix(np.diag(m))
    with FractionalSolver.from_matrices(K, M, 0.3) as solver:
        u = solver.solve(Load(petsc_vector(K, b)))
        with pytest.raises(ArgumentError, match="layout of K"):
            solver.solve(Load(b))
    np.testing.assert_allclose(from_petsc(u), (k / m) ** -0.3 * b / m, rtol=1e-7)


def test_loads_that_do_not_fit():
    p, other = standard(), fem.Function(square_space(3))
    vec = p.f.x.petsc_vec
    bad_loads = [
        (vec, r"Load\(b\)"),
        (Load(other), "space of the form"),
        (Load(other.x), "wrong size"),
        (Load(other.x.petsc_vec), "entries on a rank"),
        (Load(PETSc.Vec()), "destroyed"),
        (Load(None if COMM.rank == COMM.size - 1 else vec), "NoneType"),
    ]
    if COMM.size > 1:
        bad_loads.append((Load(vec) if COMM.rank else 1.0, "same on every rank"))
    if not IS_COMPLEX:
        bad_loads.append((Load(fem.Function(p.V, dtype=np.complex128)), "complex"))
    with standard_solver() as solver:
        for f, cause in bad_loads:
            with pytest.raises(ArgumentError, match=cause):
                solver.solve(f)


@pytest.mark.parametrize("point", [(0.3, 0.41, 0), (0.5, 0.5, 0)], ids=["in a cell", "at a vertex"])
def test_the_manuals_point_source_converges_to_the_eigenfunction_series(point):
    manual = {}
    exec(recipe("A point source"), manual)
    alpha, k = 0.75, np.pi * np.arange(1, 1501)
    # The last factor tapers the series, whose partial sums converge slowly.
    x_part, y_part = (2 * np.sin(k * c) * np.exp(-36 * (k / k[-1]) ** 8) for c in point[:2])
    series = np.outer(x_part, y_part) * np.add.outer(k**2, k**2) ** -alpha
    errors = []
    for n in (16, 64):
        V = square_space(n)
        with FractionalSolver(form(V), alpha, bcs=[zero_on_boundary(V)]) as solver:
            u = values(solver.solve(manual["point_source"](V, point)))
        x, y = (gather(V, c) for c in V.tabulate_dof_coordinates().T[:2])
        sines = np.sin(np.outer(np.arange(n + 1) / n, k))
        exact = (sines @ series @ sines.T)[np.rint(n * x).astype(int), np.rint(n * y).astype(int)]
        away = np.hypot(x - point[0], y - point[1]) > 0.25
        errors.append(np.linalg.norm((u - exact)[away]) / np.linalg.norm(exact[away]))
    assert errors[1] < min(1e-3, errors[0] / 10)
