"""FractionalProblem meets rtol in each component, however the equation is conditioned."""

from contextlib import nullcontext
from functools import cache, partial
from types import SimpleNamespace

from support.meshes import zero_on_boundary

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from random_cases import verdicts
from random_cases.steady import SteadyProblem
from random_cases.steady_spaces import SPACES
from semidiscrete import Semidiscrete
from test_steady_problem import equation, square

from dolfinx_fracpow import AccuracyWarning, FractionalProblem, FractionalSolver, Minimax, Periodic
from helpers import COMM, constant, form
from reference import Dense, values


@cache
def clamped():
    p = square()
    bcs = [zero_on_boundary(p.V)]
    x = ufl.SpatialCoordinate(p.V.mesh)
    return SimpleNamespace(V=p.V, a=p.a, bcs=bcs, dense=Dense(p.a, bcs), f=1 + x[0])


def resonant(gap, mode=0, **keywords):
    """Return the error and its estimate for A^¾ u − c u = f, with c near an eigenvalue."""
    p = clamped()
    c = (1 - gap) * p.dense.eigenvalues[mode] ** 0.75
    e = equation(p.V, c=-c)
    with (
        FractionalSolver(p.a, 0.75, bcs=p.bcs, **keywords) as solver,
        FractionalProblem(solver, e.linear, e.u) as problem,
    ):
        problem.solve()
    exact = p.dense.function(lambda lam: 1 / (lam**0.75 - c), p.f)
    return p.dense.error(e.u, exact), solver.info.error_estimate


@pytest.mark.parametrize(
    ("gap", "mode"), [(1e-1, 0), pytest.param(1e-3, 0, marks=pytest.mark.three_ranks), (-1e-5, 1)]
)
def test_rtol_holds_near_a_resonance(gap, mode):
    error, estimate = resonant(gap, mode, rtol=1e-6)
    assert error <= estimate <= 1e-6


def test_a_resonance_that_round_off_decides_warns():
    with pytest.warns(AccuracyWarning, match="nearly singular"):
        error, estimate = resonant(1e-11)
    assert 1e-8 < error < estimate


def test_the_estimate_covers_a_scheme_of_fixed_size():
    error, estimate = resonant(1e-2, scheme=Minimax(3))
    assert 1e-3 < error < estimate
    with pytest.warns(AccuracyWarning, match="given parameters"):
        error, estimate = resonant(1e-4, scheme=Minimax(6), rtol=1e-6)
    assert 1e-6 < error < estimate


@pytest.mark.parametrize("kind", ["linear", "nonlinear"])
@pytest.mark.parametrize("size", [1e-20, 0])
def test_rtol_is_of_the_solution_and_not_of_the_start(size, kind):
    p = clamped()
    e = equation(p.V, c=1, f=size, cube=1)
    e.u.x.array[:] = 1
    with (
        FractionalSolver(p.a, 0.5, bcs=p.bcs) as solver,
        FractionalProblem(solver, getattr(e, kind), e.u) as problem,
    ):
        problem.solve()
    if size:
        exact = size * p.dense.function(lambda lam: 1 / (lam**0.5 + 1), p.f)
        assert p.dense.error(e.u, exact) < 1e-8
    else:
        assert not values(e.u).any()


def pair(kind="vector"):
    """Two components with the constant roots u_0 = big, and u_1³ + u_1 = 2 + leak (u_0 − big)."""
    domain = mesh.create_unit_interval(COMM, 12)
    p1, p2 = (basix.ufl.element("Lagrange", "interval", degree) for degree in (1, 2))
    element = ("Lagrange", 1, (2,)) if kind == "vector" else basix.ufl.mixed_element([p2, p1])
    V = fem.functionspace(domain, element)
    u, v = fem.Function(V), ufl.TestFunction(V)
    big, source, leak = (constant(domain, number) for number in (1, 2, 0))
    terms = [u[0] - big, u[1] ** 3 + u[1] - source - leak * (u[0] - big)]
    F = ufl.inner(ufl.as_vector(terms), v) * ufl.dx
    null = [fem.Function(V), fem.Function(V)]
    for k, z in enumerate(null):
        z.sub(k).interpolate(lambda x: 1 + 0 * x[0])
    u.x.array[:] = 10 * null[1].x.array

    def solve():
        with (
            FractionalSolver(form(V), 0.75, nullspace=null) as solver,
            FractionalProblem(solver, F, u) as problem,
        ):
            problem.solve()
        return [values(u)[values(z) != 0] for z in null]

    return SimpleNamespace(big=big, source=source, leak=leak, solve=solve)


@pytest.mark.parametrize("big", [pytest.param(1e10, marks=pytest.mark.three_ranks), 1e30, 1e-30])
@pytest.mark.parametrize("kind", ["vector", pytest.param("mixed", marks=pytest.mark.slow)])
def test_each_component_is_held_to_its_own_size(big, kind):
    p = pair(kind)
    p.big.value = big
    first, second = p.solve()
    np.testing.assert_allclose(first, big, rtol=1e-8)
    np.testing.assert_allclose(second, 1, rtol=1e-8)


def test_a_component_may_be_zero():
    p = pair()
    p.source.value = 0
    first, second = p.solve()
    np.testing.assert_allclose(first, 1, rtol=1e-8)
    assert not second.any()


def test_a_component_that_is_lost_in_another_warns():
    p = pair()
    p.big.value, p.leak.value = 1e12, 1
    with pytest.warns(AccuracyWarning, match="component 1 of u"):
        _, second = p.solve()
    np.testing.assert_allclose(second, 1, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"ksp_type": "cg", "pc_type": "jacobi"}], ids=str)
def test_a_component_that_is_zero_by_symmetry_warns_and_does_no_harm(options):
    """A sheared layer moves along x alone, as the scalar equation with half the stiffness says."""
    domain = mesh.create_unit_square(COMM, 4, 4, mesh.CellType.quadrilateral)
    results = []
    for shape in [(2,), None]:
        V = fem.functionspace(domain, basix.ufl.element("P", "quadrilateral", 1, shape=shape))
        w, v, u = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
        strain = ufl.sym(ufl.grad(w)) if shape else ufl.grad(w) / 2
        f = ufl.as_vector([1, 0]) if shape else 1
        F = ufl.inner(ufl.dot(u, u) * u - f if shape else u**3 - f, v) * ufl.dx
        floor = fem.locate_dofs_geometrical(V, lambda x: x[1] < 1e-9)
        with (
            FractionalSolver(
                ufl.inner(strain, ufl.grad(v)) * ufl.dx,
                0.5,
                bcs=[fem.dirichletbc(fem.Function(V), floor)],
                constraints=Periodic([(1, 0)]),
                petsc_options=options,
            ) as solver,
            FractionalProblem(solver, F, u) as problem,
            pytest.warns(AccuracyWarning, match="component 1") if shape else nullcontext(),
        ):
            results.append(values(problem.solve()).real)
    np.testing.assert_allclose(np.sort(results[0][::2]), np.sort(results[1]), atol=1e-7)
    assert np.abs(results[0][1::2]).max() < 1e-8


@pytest.mark.parametrize(("gap", "rtol"), [(1e-6, 1e-2), (1e-12, 1e-5), (0, 1e-9)])
def test_a_root_near_a_fold(gap, rtol):
    """Round-off leaves a double root uncertain by √ε."""
    p = clamped()
    u, v = fem.Function(p.V), ufl.TestFunction(p.V)
    F = ufl.inner(2 * u - u**2 - constant(p.V.mesh, 1 - gap), v) * ufl.dx
    with (
        FractionalSolver(p.a, 0.5, nullspace="constant", rtol=rtol) as solver,
        FractionalProblem(solver, F, u) as problem,
        nullcontext() if gap else pytest.warns(AccuracyWarning, match="round-off"),
    ):
        problem.solve()
    assert np.abs(values(u) - (1 - gap**0.5)).max() < solver.info.error_estimate < max(rtol, 1e-6)


def test_a_start_where_the_jacobian_is_nearly_singular():
    """The first step is 1e12 times too long."""
    p = square()
    e = equation(p.V, c=1e-12, cube=1)
    with (
        FractionalSolver(p.a, 0.5, nullspace="constant") as solver,
        FractionalProblem(solver, e.nonlinear, e.u) as problem,
    ):
        problem.solve()
    exact = Semidiscrete(p.free, 0.5, e.nonlinear, e.u, nullity=1).root()
    assert p.free.error(e.u, exact) < 1e-8


def test_a_new_weight_takes_effect():
    p = clamped()
    e = equation(p.V, c=1)
    with (
        FractionalSolver(p.a, 0.5, bcs=p.bcs) as solver,
        FractionalProblem(solver, e.linear, e.u) as problem,
    ):
        problem.weight = 2.0
        problem.solve()
        assert "linear, weight=2.0" in repr(problem)
    assert p.dense.error(e.u, p.dense.function(lambda lam: 1 / (2 * lam**0.5 + 1), p.f)) < 1e-8
    assert "destroyed" in repr(problem)


@pytest.mark.parametrize(
    "space", [SPACES[0], pytest.param(SPACES[5], marks=pytest.mark.slow)], ids=["scalar", "vector"]
)
def test_a_slice_of_the_campaign(space):
    seeds = [10 * problem + trial for problem in range(3) for trial in range(3)]
    cases = list(verdicts.cases(seeds, COMM, [partial(SteadyProblem, space=space)]))
    assert [str(case) for case in cases if case.verdict in verdicts.FAILURES] == []
    assert sum(case.verdict == verdicts.MET for case in cases) > len(cases) / 2


@pytest.mark.slow
def test_a_case_whose_hessenberg_matrix_understates_the_conditioning():
    (case,) = verdicts.cases([1267], COMM, [SteadyProblem])
    assert case.verdict == verdicts.MET


@pytest.mark.slow
def test_a_resonance_below_round_off_gets_no_low_estimate():
    (case,) = verdicts.cases([50096], COMM, [SteadyProblem])
    assert "α 2.000" in case.trial.description
    assert case.verdict not in verdicts.FAILURES, case
