"""FractionalProblem against SciPy's root on a dense eigendecomposition."""

from functools import cache
from types import SimpleNamespace

from support.meshes import boundary_facets, zero_on_boundary

import numpy as np
import pytest
import ufl
from constrained import Constrained, periodic_rows
from dolfinx import fem
from semidiscrete import Semidiscrete

from dolfinx_fracpow import (
    AccuracyWarning,
    ArgumentError,
    FracpowError,
    FractionalProblem,
    FractionalSolver,
    Periodic,
    SolveError,
)
from helpers import AMG, IS_COMPLEX, constant, form, petsc_matrix, square_space
from reference import Dense, values


def equation(V, **numbers):
    """One linear and one nonlinear residual, whose terms are switched on by numbers."""
    u, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    c = fem.Function(fem.functionspace(V.mesh, ("DG", 0)))
    c.x.array[:] = numbers.pop("c", 0)
    numbers = {"f": 1, "diffusion": 0, "wind": 0, "robin": 0, "cube": 0, "exp": 0} | numbers
    f, diffusion, wind, robin, cube, exp = (constant(V.mesh, n) for n in numbers.values())
    linear = ufl.inner(c * u + wind * u.dx(0) - f * (1 + x[0]), v) * ufl.dx
    linear += diffusion * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    linear += robin * ufl.inner(u, v) * ufl.ds
    nonlinear = linear + ufl.inner(cube * u**3 + exp * ufl.exp(u), v) * ufl.dx(degree=4)
    return SimpleNamespace(u=u, c=c, f=f, linear=linear, nonlinear=nonlinear)


@cache
def square():
    V = square_space(6)
    data = fem.Function(V)
    data.interpolate(lambda x: 1 + np.sin(3 * x[0]) * x[1])
    bcs = [fem.dirichletbc(data, fem.locate_dofs_topological(V, 1, boundary_facets(V.mesh)))]
    a = form(V)
    return SimpleNamespace(V=V, a=a, bcs=bcs, dense=Dense(a, bcs), free=Dense(a))


def solve(F, u, alpha=0.5, solver_keywords=None, **keywords):
    """Return the Newton steps and the KSP iterations."""
    p = square()
    with (
        FractionalSolver(p.a, alpha, **(solver_keywords or {"bcs": p.bcs})) as solver,
        FractionalProblem(solver, F, u, **keywords) as problem,
    ):
        assert problem.solve() is u
        return problem.solver.getIterationNumber(), problem.solver.getLinearSolveIterations()


@pytest.mark.parametrize("alpha", [0, 0.3, 1, 1.6, 2])
def test_a_linear_residual_takes_one_step(alpha):
    p = square()
    e = equation(p.V, c=2, diffusion=0.01, wind=0.5)
    exact = Semidiscrete(p.dense, alpha, e.linear, e.u, 0.3).root()
    assert solve(e.linear, e.u, alpha, weight=0.3)[0] == 1
    assert p.dense.error(e.u, exact) < 1e-8


@pytest.mark.three_ranks
@pytest.mark.parametrize("alpha", [0.25, 1.5])
def test_a_nonlinear_residual(alpha):
    p = square()
    e = equation(p.V, f=30, cube=2, exp=1)
    exact = Semidiscrete(p.dense, alpha, e.nonlinear, e.u).root()
    assert solve(e.nonlinear, e.u, alpha)[0] < 10
    assert p.dense.error(e.u, exact) < 1e-8
    np.testing.assert_allclose(e.u.x.array, p.dense.as_function(exact).x.array, atol=1e-7)


def test_damping_tames_a_step_that_overflows():
    p = square()
    e = equation(p.V, f=1e4, exp=1)
    assert solve(e.nonlinear, e.u)[0] < 25
    assert p.dense.error(e.u, Semidiscrete(p.dense, 0.5, e.nonlinear, e.u).root()) < 1e-8


@pytest.mark.parametrize("alpha", [0.4, 1, 1.5])
@pytest.mark.parametrize("terms", [{"c": 1e-5}, {"robin": 1}, {"cube": 1}], ids=str)
def test_f_makes_a_null_space_regular(alpha, terms):
    p = square()
    e = equation(p.V, **terms)
    e.u.x.array[:] = 1
    F = e.nonlinear if "cube" in terms else e.linear
    solve(F, e.u, alpha, {"nullspace": "constant"})
    assert p.free.error(e.u, Semidiscrete(p.free, alpha, F, e.u, nullity=1).root()) < 1e-8


def test_periodic_sides():
    p = square()
    e = equation(p.V, c=1, wind=1, cube=1)
    dense = Constrained(p.a, periodic_rows(p.V, [(1, 0), (0, 1)]))
    exact = Semidiscrete(dense, 0.5, e.nonlinear, e.u, nullity=1).root()
    solve(
        e.nonlinear, e.u, 0.5, {"nullspace": "constant", "constraints": Periodic([(1, 0), (0, 1)])}
    )
    assert dense.error(e.u, exact) < 1e-8


def test_a_mere_source_is_solve_and_a_root_may_be_zero():
    p = square()
    u = fem.Function(p.V)
    one = constant(p.V.mesh, 1)
    solve(-ufl.inner(one, ufl.TestFunction(p.V)) * ufl.dx, u)
    assert p.dense.error(u, p.dense.power(0.5, one) + p.dense.lifting()) < 1e-8
    e = equation(p.V, f=0, c=1)
    for start in (1, 0):
        e.u.x.array[:] = start
        solve(e.linear, e.u, 0.5, {"bcs": [zero_on_boundary(p.V)]})
        assert np.abs(values(e.u)).max() <= 1e-13 * start


def test_an_inexact_jacobian_still_meets_rtol():
    p = square()
    e = equation(p.V, c=1)
    exact = Semidiscrete(p.dense, 0.25, e.linear, e.u).root()
    keywords = {"bcs": p.bcs, "rtol": 1e-4}
    assert solve(e.linear, e.u, 0.25, keywords, J=form(p.V, 0.0, 10.0))[0] > 10
    assert p.dense.error(e.u, exact) < 3e-4


def test_each_solve_reads_the_weight_the_data_and_the_solver():
    p = square()
    e, weight = equation(p.V, c=3), constant(p.V.mesh, 1)
    with (
        FractionalSolver(p.a, 0.5, bcs=p.bcs) as solver,
        FractionalProblem(solver, e.linear, e.u, weight=weight) as problem,
    ):
        problem.solve()
        solver.update(alpha=0.7)
        for weight.value, e.f.value in [(0.1, 2), (0, 5)]:
            problem.solve()
            exact = Semidiscrete(p.dense, 0.7, e.linear, e.u, float(weight.value.real)).root()
            assert p.dense.error(e.u, exact) < 1e-8
            assert solver.info.solves > 0
            assert solver.info.error_estimate < 2e-8


def test_multigrid_serves_the_products_and_the_blocks():
    p = square()
    e = equation(p.V, c=5, wind=1)
    exact = Semidiscrete(p.dense, 0.5, e.linear, e.u).root()
    solve(e.linear, e.u, 0.5, {"bcs": p.bcs, "petsc_options": AMG, "rtol": 1e-6})
    assert p.dense.error(e.u, exact) < 1e-6


def test_options_reach_the_snes_and_the_blocks():
    def counts(**options):
        e = equation(square().V, f=30, cube=2)
        return solve(e.nonlinear, e.u, petsc_options=options)

    steps, iterations = counts()
    assert counts(snes_rtol=1e-2)[0] < steps
    assert counts(block_pc_type="jacobi")[1] > iterations
    assert counts(snes_linesearch_type="bt")[0] < 12
    with pytest.raises(SolveError, match="DIVERGED_MAX_IT"):
        counts(snes_max_it=2)
    with pytest.raises(SolveError, match="DIVERGED_LINEAR_SOLVE"):
        counts(ksp_max_it=1)
    for options in [{"snes_type": "absent"}, {"pc_type": "ilu"}]:
        with pytest.raises(ArgumentError, match="block_"):
            counts(**options)


@pytest.mark.parametrize(
    ("terms", "is_neumann", "reason"),
    [
        ({"exp": -3, "f": 0}, False, "no solution near"),
        ({"f": np.nan}, False, "NaN"),
        ({"cube": 1}, True, "null space"),
        ({"wind": 1}, True, "null space"),
    ],
    ids=str,
)
def test_a_failure_names_its_reason_and_leaves_u(terms, is_neumann, reason):
    p = square()
    e = equation(p.V, **terms)
    keywords = {"nullspace": "constant"} if is_neumann else {"bcs": p.bcs}
    with (
        FractionalSolver(p.a, 0.5, rtol=1e-4, **keywords) as solver,
        FractionalProblem(solver, e.nonlinear, e.u, petsc_options={"snes_max_it": 8}) as problem,
    ):
        for _ in range(2):
            with pytest.raises(SolveError, match=reason):
                problem.solve()
            assert not values(e.u).any()


def test_a_stall_above_rtol_warns():
    p = square()
    e = equation(p.V, c=1)
    noise = 1e-8 * ufl.sin(1e12 * ufl.real(e.u))
    F = e.linear + ufl.inner(noise, ufl.TestFunction(p.V)) * ufl.dx
    with pytest.warns(AccuracyWarning, match="stalled"):
        solve(F, e.u, 0.5, {"bcs": p.bcs, "rtol": 1e-11}, J=form(p.V, 0.0, 1.0))


@pytest.mark.skipif(not IS_COMPLEX, reason="needs complex PETSc")
def test_a_complex_reaction():
    p = square()
    e, x = equation(p.V, c=2 + 3j), ufl.SpatialCoordinate(p.V.mesh)
    solve(e.linear, e.u, 0.5, {"bcs": [zero_on_boundary(p.V)]})
    exact = p.dense.function(lambda lam: 1 / (lam**0.5 + 2 + 3j), 1 + x[0])
    assert p.dense.error(e.u, exact) < 1e-8


@pytest.mark.parametrize("alpha", [0.25, 0.75])
@pytest.mark.parametrize("n", [16, pytest.param(64, marks=pytest.mark.slow)])
def test_the_iterations_are_few_on_any_mesh(alpha, n):
    V = square_space(n)
    with FractionalSolver(form(V), alpha, bcs=[zero_on_boundary(V)]) as solver:
        for c, diffusion in [
            (lambda x: 1 + 9 * x[0], 0),
            (lambda x: 1000.0 * (np.abs(x[:2] - 0.5).max(axis=0) < 0.25), 0),
            (lambda x: 0 * x[0], 1e-2),
        ]:
            e = equation(V, diffusion=diffusion)
            e.c.interpolate(c)
            with FractionalProblem(solver, e.linear, e.u) as problem:
                problem.solve()
                assert problem.solver.getIterationNumber() == 1
                assert problem.solver.getLinearSolveIterations() <= 9


def test_refusals():
    p = square()
    e, other = equation(p.V), square_space(3)
    with FractionalSolver(p.a, 0.5, bcs=p.bcs) as solver:
        for arguments, keywords, cause in [
            ((None, e.linear, e.u), {}, "pass a FractionalSolver"),
            ((solver, None, e.u), {}, "F is None"),
            ((solver, e.u, e.u), {}, "pass a UFL linear form"),
            ((solver, p.a, e.u), {}, "trial function"),
            ((solver, equation(other).linear, e.u), {}, "test function"),
            ((solver, e.linear, fem.Function(other)), {}, "u is not"),
            ((solver, e.linear, e.u), {"weight": -1}, "weight"),
            ((solver, e.linear, e.u), {"weight": e.c}, "weight"),
            ((solver, e.linear, e.u), {"J": e.linear}, "J is a form of rank 1"),
            ((solver, e.linear, e.u), {"J": form(other)}, "another function space"),
            ((solver, e.linear, e.u), {"petsc_options": 3}, "petsc_options"),
        ]:
            with pytest.raises(ArgumentError, match=cause):
                FractionalProblem(*arguments, **keywords)
        with FractionalProblem(solver, e.linear, e.u) as problem:
            e.u.x.array[:] = np.nan
            with pytest.raises(ArgumentError, match="u holds NaN"):
                problem.solve()
        with pytest.raises(FracpowError, match="destroyed"):
            problem.solve()
    for solver, cause in [
        (FractionalSolver(p.a, 2.5, bcs=p.bcs), "from 0 to 2"),
        (FractionalSolver(p.a, 0.5, bcs=p.bcs, symmetric=False), "symmetric=False"),
        (FractionalSolver.from_matrices(petsc_matrix(np.eye(5)), None, 0.5), "made from forms"),
    ]:
        with solver, pytest.raises(ArgumentError, match=cause):
            FractionalProblem(solver, e.linear, e.u)
