"""Constraints from dolfinx_mpc, where that is installed."""

from support.meshes import zero_on_boundary

import numpy as np
import pytest
import ufl
from constrained import Constrained, periodic_rows, points
from dolfinx import fem
from petsc4py import PETSc

from dolfinx_fracpow import ArgumentError, FractionalPC, FractionalSolver, MaternField, Periodic
from helpers import assert_meets, form, rough, square_space
from reference import values

dolfinx_mpc = pytest.importorskip("dolfinx_mpc")
pytestmark = pytest.mark.three_ranks


def periodic(V, axes, bcs=(), scale=1.0):
    """One constraint for each axis, so that two of them make a chain at the corner."""
    mpc = dolfinx_mpc.MultiPointConstraint(V)
    for axis in axes:
        mpc.create_periodic_constraint_geometrical(
            V,
            lambda x, axis=axis: np.isclose(x[axis], 1) & ((axis == 0) | (x[0] < 0.99)),
            lambda x, axis=axis: x - np.eye(3)[axis][:, None],
            list(bcs),
            PETSc.ScalarType(scale),
        )
    mpc.finalize()
    return mpc


def check(a, mpc, rows, bcs=(), u=None):
    dense = Constrained(a, rows, bcs)
    f = rough(dense.V)
    with FractionalSolver(a, 0.4, bcs=bcs, constraints=mpc) as solver:
        u = solver.solve(f, u)
    assert_meets(solver, dense.error(u, dense.power(0.4, f) + dense.lifting()))
    assert dense.eigenvalues[0] / 1.6 < solver.info.spectrum[0] < dense.eigenvalues[0]


def test_periodic_vectors_with_walls():
    V = square_space(4, ("Lagrange", 2, (2,)))
    bcs = [zero_on_boundary(V, lambda x: np.isclose(x[1], 0))]
    mpc = periodic(V, [0], bcs)
    check(form(V), mpc, periodic_rows(V, [(1, 0)]), bcs, fem.Function(mpc.function_space))


def test_antiperiodic_sides():
    V = square_space(6)
    check(form(V), periodic(V, [0], scale=-1), abs(periodic_rows(V, [(1, 0)])))


def test_several_masters_of_which_one_has_a_dirichlet_value():
    V = square_space(4)
    slave, masters = (1.0, 1.0), {(0.0, 0.0): 0.3, (0.25, 0.5): -2.0}
    mpc = dolfinx_mpc.MultiPointConstraint(V)
    mpc.create_general_constraint(
        {np.array(slave).tobytes(): {np.array(x).tobytes(): c for x, c in masters.items()}}
    )
    mpc.finalize()
    terms = (masters | {slave: -1.0}).items()
    row = sum(c * np.isclose(points(V)[:, :2], x).all(axis=1) for x, c in terms)
    bottom = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[1], 0))
    check(form(V), mpc, row[None], [fem.dirichletbc(PETSc.ScalarType(3), bottom, V)])


def test_a_constant_null_space():
    V = square_space(6)
    dense, f = Constrained(form(V), periodic_rows(V, [(1, 0)]), nullity=1), rough(V)
    with FractionalSolver(
        form(V), 0.4, constraints=periodic(V, [0]), nullspace="constant"
    ) as solver:
        assert_meets(solver, dense.error(solver.solve(f), dense.power(0.4, f)))


def test_the_preconditioner_inverts_the_matrix_of_dolfinx_mpc():
    V = square_space(6)
    a, f, mpc = form(V, 1.0, 1.0), rough(V), periodic(V, [0])
    L = ufl.inner(f, ufl.TestFunction(V)) * ufl.dx
    problem = dolfinx_mpc.LinearProblem(a, L, mpc, petsc_options={"ksp_rtol": 1e-8})
    with FractionalPC(a, 1.0, constraints=mpc) as preconditioner:
        preconditioner.attach(problem.solver.getPC())
        u = problem.solve()
    assert problem.solver.getIterationNumber() == 1
    expected = Constrained(a, periodic_rows(V, [(1, 0)])).power(1, f)
    np.testing.assert_allclose(values(u), expected, atol=1e-10)


def test_refusals():
    V = square_space(4)
    right = [zero_on_boundary(V, lambda x: np.isclose(x[0], 1))]
    for mpc, bcs, message in [
        (dolfinx_mpc.MultiPointConstraint(V), [], "finalize"),
        (periodic(fem.functionspace(V.mesh, ("Lagrange", 2)), [0]), [], "another function space"),
        (periodic(V, [0, 1]), [], "itself a slave"),
        (periodic(V, [0]), right, "Dirichlet value"),
    ]:
        with pytest.raises(ArgumentError, match=message):
            FractionalSolver(form(V, 1.0, 1.0), 0.5, bcs=bcs, constraints=mpc)


def test_a_matern_field_is_that_of_periodic():
    V, samples = square_space(6), []
    for constraints in (periodic(V, [0]), Periodic([(1, 0)])):
        with MaternField(V, 1.0, 0.3, constraints=constraints, seed=1) as field:
            samples.append(values(field.sample()))
    np.testing.assert_allclose(*samples, atol=1e-10)
    with pytest.raises(ArgumentError, match="only Periodic"):
        MaternField(V, 1.0, 0.3, constraints=periodic(V, [0]), robin=True)
