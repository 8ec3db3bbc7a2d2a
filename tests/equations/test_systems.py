"""Systems, components, mobilities and at_stage, against matrix exponentials and SciPy's Radau."""

import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem
from evolutions import dirichlet, equation, moving_data, neumann, pair, square
from scipy.integrate import solve_ivp
from semidiscrete import Semidiscrete

from dolfinx_fracpow import AccuracyWarning, ArgumentError, FractionalEvolution, FractionalSolver
from helpers import COMM, ROOT, constant, form, rough, square_space
from reference import values

with pytest.MonkeyPatch.context() as patch:
    patch.syspath_prepend(ROOT / "benchmarks")
    from random_cases import verdicts
    from random_cases.evolution import EvolutionProblem


def free_rates(alpha):
    return np.pad(square().free.eigenvalues[1:] ** alpha, (1, 0))


@pytest.mark.three_ranks
@pytest.mark.parametrize("diffuses", [False, True], ids=["trapped", "own exponent"])
def test_each_species_has_its_own_conditions_exponent_and_size(diffuses):
    p, tiny = square(), 1e-12
    forms, (u, v) = pair((-5, 1 / tiny, 0, 0), (5 * tiny, -1, 0, 0))
    v.x.array[:] = 0
    U, V = p.dense.modes, p.free.modes
    overlap = U.T @ p.free.M @ V
    J = np.block(
        [
            [np.diag(-5 - 0.1 * p.dense.eigenvalues**0.75), overlap],
            [5 * overlap.T, np.diag(-1 - 0.2 * diffuses * free_rates(0.3))],
        ]
    )
    start = np.append(U.T @ p.free.M @ values(u), np.zeros(V.shape[1]))
    end = scipy.linalg.expm(0.5 * J) @ start
    with dirichlet(0.75) as first, neumann(0.3) as second:
        solvers = [first, second if diffuses else None]
        with FractionalEvolution(solvers, forms, [u, v], weight=[0.1, 0.2]) as evolution:
            assert evolution.advance(0.5) == [u, v]
            assert evolution.weight == (0.1, 0.2)
    assert p.dense.error(u, U @ end[: U.shape[1]]) < 1e-4
    assert p.free.error(v, tiny * V @ end[U.shape[1] :]) < 1e-4


def test_nonlinear_kinetics_meet_rtol():
    """Uniform data follow the ODE, here Lotka and Volterra's."""
    forms, (u, v) = pair((1, 0, -1, 0), (0, -1, 1, 0))
    u.x.array[:], v.x.array[:] = 2, 0.5

    def rate(t, y):
        return y[0] - y[0] * y[1], y[0] * y[1] - y[1]

    exact = solve_ivp(rate, (0, 3), [2, 0.5], "Radau", rtol=1e-9, atol=1e-12).y[:, -1]
    with neumann() as solver, FractionalEvolution([solver, None], forms, [u, v]) as evolution:
        evolution.advance(3)
    for function, value in zip((u, v), exact, strict=True):
        np.testing.assert_allclose(values(function), value, rtol=2e-4)


def test_a_species_that_is_noise_needs_only_an_atol():
    forms, (u, v) = pair((0, 0, 0, 0), (1, 0, 0, -1))
    u.x.array[:], v.x.array[:] = 1, 0
    with neumann() as solver:
        evolution = FractionalEvolution([solver, solver], forms, [u, v], atol=[0, 1e-10])
        evolution.advance(1)
    assert evolution.info.steps + evolution.info.rejected < 6
    assert np.abs(values(v)).max() < 1e-10


def logistic_pair(coupling):
    """A vector whose second component grows logistically beside a first that is at rest."""
    V = square_space(2, ("Lagrange", 1, (2,)))
    u, w, phi = fem.Function(V), ufl.TrialFunction(V), ufl.TestFunction(V)
    a = form(V) + constant(V.mesh, coupling) * ufl.inner(ufl.div(w), ufl.div(phi)) * ufl.dx
    return a, -ufl.inner(u[1] * (1 - u[1]), phi[1]) * ufl.dx, u


@pytest.mark.parametrize(("coupling", "partner"), [(0, 1e30), (1, 1e6)])
def test_a_small_component_is_held_to_its_own_size(coupling, partner):
    a, F, u = logistic_pair(coupling)
    u.x.array.reshape(-1, 2)[:] = partner, 0.01
    with FractionalSolver(a, 0.75, nullspace="constant") as solver:
        FractionalEvolution(solver, F, u, rtol=1e-3).advance(6)
    np.testing.assert_allclose(values(u)[1::2], 1 / (1 + 99 * np.exp(-6)), rtol=1e-3)


def test_an_iterative_solver_extends_the_dirichlet_data_of_a_small_component():
    a, _, u = logistic_pair(0)
    V, data = u.function_space, u.copy()
    data.interpolate(lambda x: [1e15 * (1 + x[1] ** 2), np.ones(x.shape[1])])
    bcs = [fem.dirichletbc(data, fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9))]
    options = {"ksp_type": "cg", "pc_type": "jacobi"}
    with FractionalSolver(a, 0.5, bcs=bcs, petsc_options=options) as solver:
        FractionalEvolution(solver, None, u).advance(100)
    np.testing.assert_allclose(values(u)[1::2], 1, rtol=1e-6)


def test_a_coupled_component_below_round_off_warns_unless_it_has_an_atol():
    a, _, u = logistic_pair(1)
    with FractionalSolver(a, 0.75, nullspace="constant") as solver:
        u.x.array.reshape(-1, 2)[:] = 1e20, 0.01
        with pytest.warns(AccuracyWarning, match="Component 1 of u.*atol"):
            FractionalEvolution(solver, None, u).advance(1)
        FractionalEvolution(solver, None, u, atol=1e10).advance(1)


@pytest.mark.slow
@pytest.mark.parametrize("dt", [None, 0.1])
def test_a_component_that_is_noise_does_not_stop_the_run(dt):
    a, _, u = logistic_pair(0)
    u.x.array.reshape(-1, 2)[:] = 1, 0
    noise, rng = constant(u.function_space.mesh, 0), np.random.default_rng(0)
    F = ufl.inner(ufl.as_vector([u[0], noise]), ufl.TestFunction(u.function_space)) * ufl.dx

    def at_stage(time):
        noise.value = 1e-16 * rng.standard_normal()

    solver = FractionalSolver(a, 0.75, nullspace="constant")
    with solver, pytest.warns(AccuracyWarning, match="Component 1"):
        FractionalEvolution(solver, F, u, at_stage=at_stage).advance(1, dt)
    np.testing.assert_allclose(values(u)[::2], np.exp(-1), rtol=1e-4)


@pytest.mark.parametrize("s", [0.4, 1])
def test_a_mobility_gives_the_growth_rates_of_linear_stability(s):
    p, e = square(), equation(rate=1, cube=1)
    e.u.x.array[:] *= 1e-6
    start = p.free.modes.T @ p.free.M @ values(e.u)
    growth = free_rates(s) * (1 - 0.1 * free_rates(0.7))
    with neumann(0.7) as solver:
        FractionalEvolution(solver, e.F, e.u, weight=0.1, mobility=s, rtol=1e-3).advance(0.2)
    assert p.free.error(e.u, p.free.modes @ (np.exp(0.2 * growth) * start)) < 1e-3


@pytest.mark.three_ranks
@pytest.mark.parametrize("beta", [1, pytest.param(0.7, marks=pytest.mark.slow)])
def test_cahn_hilliard_conserves_the_mean_and_loses_energy(beta):
    p, e = square(), equation(rate=1, cube=1)
    M, modes, rates = p.free.M, p.free.modes, 0.02 * free_rates(0.8)
    potential = fem.form((1 - e.u**2) ** 2 / 4 * ufl.dx)
    mean, energies = (M @ values(e.u)).sum(), []
    with neumann(0.8) as solver:
        evolution = FractionalEvolution(
            solver, e.F, e.u, weight=0.02, mobility=0.5, time_order=beta, rtol=1e-2
        )
        for time in (0, 0.05, 0.2, 0.5, 1):
            x = values(evolution.advance(time))
            bulk = COMM.allreduce(fem.assemble_scalar(potential)).real
            energies.append(bulk + rates @ np.abs(modes.T @ M @ x) ** 2 / 2)
            assert abs((M @ x).sum() - mean) < 1e-14
    assert np.all(np.diff(energies) < 0)
    assert np.abs(x).max() > 0.8


def test_at_stage_may_solve_with_the_same_solver():
    """u_t + A^½ u = 3 A^-½ u, where the right-hand side stands in F as a function of its own."""
    p = square()
    (F, _), (u, psi) = pair((0, 3, 0, 0), (0, 0, 0, 0))
    exact = p.dense.function(lambda lam: np.exp(0.3 * (3 * lam**-0.5 - lam**0.5)), u)
    with dirichlet() as solver:
        evolution = FractionalEvolution(solver, F, u, at_stage=lambda time: solver.solve(u, psi))
        evolution.advance(0.3)
    assert p.dense.error(u, exact) < 1e-4
    assert p.dense.error(psi, p.dense.power(0.5, u)) < 1e-7
    assert evolution.info.solves > 0


def test_a_mobility_with_moving_dirichlet_data():
    def level(time):
        return np.cos(3 * time)

    bcs, dense, at_time = moving_data(level)
    e = equation()
    exact = Semidiscrete(dense, 0.9, e.F, e.u, 0.05).at(0.4, None, level)
    with FractionalSolver(square().a, 0.4, bcs=bcs) as solver:
        keywords = {"weight": 0.05, "mobility": 0.5, "rtol": 1e-3}
        FractionalEvolution(solver, None, e.u, at_time=at_time, **keywords).advance(0.4)
        assert dense.error(e.u, exact) < 1e-3
        with pytest.raises(ArgumentError, match="at_stage changed the Dirichlet data"):
            FractionalEvolution(solver, e.F, e.u, at_stage=at_time).advance(1)


def test_refusals():
    forms, (u, v) = pair((1, 0, 0, 0), (0, 1, 0, 0))
    elsewhere = rough(square_space(2))
    with dirichlet() as solver:
        given = {"solver": [solver, None], "F": forms, "u": [u, v]}
        for change, cause in [
            ({"solver": solver}, "Some of solver, F and u are lists"),
            ({"F": forms[:1]}, "F is a list of 1, but there are 2"),
            ({"u": []}, "empty list"),
            ({"u": [u, u]}, "shares its values"),
            ({"u": [u, elsewhere]}, "another mesh"),
            ({"u": [u, 0.0]}, "not a Function"),
            ({"solver": [solver, "none"]}, "pass a FractionalSolver"),
            ({"weight": [1, 2, 3]}, "weight is a list of 3"),
            ({"atol": [0, -1]}, "atol is -1"),
            ({"mobility": 1}, "species 1, which has no solver"),
            ({"mobility": [-1, 0]}, "mobility is -1"),
            ({"time_order": 0}, "time_order is 0"),
            ({"time_order": 1.5}, "time_order is 1.5"),
            ({"time_order": [0.5, 1]}, "time_order is"),
            ({"max_dt": 0}, "max_dt is 0"),
            ({"at_stage": 1}, "at_stage is 1"),
        ]:
            with pytest.raises(ArgumentError, match=cause):
                FractionalEvolution(**given | change)


@pytest.mark.parametrize(
    "seeds", [range(5, 10), pytest.param([0, 4], marks=pytest.mark.slow)], ids=["quick", "more"]
)
def test_a_slice_of_the_campaign(seeds):
    def family(rng, comm):
        return EvolutionProblem(rng, comm, (2, (1,), 3, 3))

    cases = verdicts.cases(seeds, COMM, [family])
    assert [str(case) for case in cases if case.verdict != verdicts.MET] == []
