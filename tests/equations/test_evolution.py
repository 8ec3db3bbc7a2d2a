"""FractionalEvolution against SciPy's solve_ivp on a dense eigendecomposition, and closed forms."""

import numpy as np
import pytest
import ufl
from constrained import Constrained, periodic_rows
from evolutions import dirichlet, equation, moving_data, neumann, square
from scipy.special import factorial, hyp1f1
from semidiscrete import Semidiscrete

from dolfinx_fracpow import (
    ArgumentError,
    FracpowError,
    FractionalEvolution,
    FractionalSolver,
    Periodic,
    SolveError,
)
from dolfinx_fracpow.equations.transient import step_control
from dolfinx_fracpow.equations.transient.phi import phi_functions
from helpers import COMM, constant, form, rough, square_space
from reference import Dense, values


@pytest.mark.parametrize("k", [1, 2, 3])
def test_the_phi_functions(k):
    z = -np.append(0, np.geomspace(1e-12, 500, 200))
    np.testing.assert_allclose(phi_functions(z)[k], hyp1f1(1, k + 1, z) / factorial(k), rtol=1e-13)


@pytest.mark.three_ranks
@pytest.mark.parametrize(
    ("alpha", "rtol"), [(0.3, 1e-4), pytest.param(1.2, 1e-3, marks=pytest.mark.slow)]
)
def test_rough_data_and_a_source_meet_rtol(alpha, rtol):
    p, e = square(), equation(rate=1, cube=1, wave=3)
    exact = Semidiscrete(p.dense, alpha, e.F, e.u, 0.1).at(0.5, e.t)
    with dirichlet(alpha) as solver:
        evolution = FractionalEvolution(solver, e.F, e.u, weight=0.1, t=e.t, rtol=rtol)
        assert evolution.info is None
        evolution.advance(0.2)
        assert evolution.advance(0.5) is e.u
    assert evolution.time == e.t.value == 0.5
    assert p.dense.error(e.u, exact) < rtol
    np.testing.assert_allclose(e.u.x.array, p.dense.as_function(exact).x.array, atol=10 * rtol)
    info = evolution.info
    assert info.factorizations == 0
    assert 0.1 * rtol < info.step_error <= rtol
    assert info.assemblies == 4 * (info.steps + info.rejected) + 1 < 100


def test_the_order_is_four_with_moving_dirichlet_data():
    def level(time):
        return np.cos(3 * time)

    bcs, dense, at_time = moving_data(level)
    errors = []
    with FractionalSolver(square().a, 0.4, bcs=bcs, rtol=1e-11) as solver:
        for steps in (4, 8):
            e = equation(rate=1, cube=0.3, wave=1)
            if not errors:
                exact = Semidiscrete(dense, 0.4, e.F, e.u, 0.2).at(0.5, e.t, level)
            evolution = FractionalEvolution(
                solver, e.F, e.u, weight=0.2, t=e.t, rtol=1e-9, at_time=at_time
            )
            evolution.advance(0.5, 0.5 / steps)
            assert evolution.info.steps == steps
            errors.append(dense.error(e.u, exact))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(4, abs=0.4)


@pytest.mark.parametrize(("weight", "order"), [(1e-3, 3.8), (100, 2)])
def test_the_order_for_a_manufactured_solution(weight, order):
    """u = cos(5t) times a rough function, whose source comes from the eigendecomposition."""
    p, errors = square(), []
    shape = p.dense.power(0, rough(p.V))
    s, image = (p.dense.as_function(x) for x in (shape, weight * p.dense.power(-1, rough(p.V))))
    u, t = s.copy(), constant(p.V.mesh, 0)
    source = ufl.cos(5 * t) * (image + s) - 5 * ufl.sin(5 * t) * s
    F = ufl.inner(u - source, ufl.TestFunction(p.V)) * ufl.dx
    with dirichlet(1) as solver:
        evolution = FractionalEvolution(solver, F, u, weight=weight, t=t, rtol=1e-10)
        for dt in (0.1, 0.05):
            u.x.array[:], t.value = s.x.array, 0
            errors.append(p.dense.error(evolution.advance(0.6, dt), np.cos(3) * shape))
    assert errors[0] < 1e-3
    assert np.log2(errors[0] / errors[1]) > order


@pytest.mark.slow
@pytest.mark.parametrize(
    "level", [lambda t: np.sin(4 * t), lambda t: 1.0 * (t > 0.11)], ids=["smooth", "jump"]
)
def test_the_steps_follow_the_dirichlet_data(level):
    bcs, dense, at_time = moving_data(level)
    e = equation(start=0)
    exact = Semidiscrete(dense, 0.7, e.F, e.u).at(0.3, None, level)
    with FractionalSolver(square().a, 0.7, bcs=bcs) as solver:
        FractionalEvolution(solver, None, e.u, rtol=1e-3, at_time=at_time).advance(0.3)
    assert dense.error(e.u, exact) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize(
    "profile",
    [lambda t: t**4, lambda t: 1.0 * (t > 0.6), lambda t: np.sin(2 * np.pi * t) * (t > 0.5)],
    ids=["power", "switch", "wave"],
)
def test_a_source_may_start_from_rest(profile):
    p, e = square(), equation(start=0)

    def at_time(time):
        e.source.value = profile(time)

    with dirichlet() as solver:
        evolution = FractionalEvolution(solver, e.F, e.u, weight=0.1, rtol=1e-2, at_time=at_time)
        evolution.advance(0.5)
        evolution.advance(1.5)
    s = (np.arange(3000) + 0.5) / 2000

    def duhamel(lam):
        return np.exp(-0.1 * np.outer(lam**0.5, 1.5 - s)) @ profile(s) / 2000

    exact = p.dense.function(duhamel, 1 + ufl.SpatialCoordinate(p.V.mesh)[0])
    assert p.dense.error(e.u, exact) < 2e-2
    assert evolution.info.steps < 40


@pytest.mark.parametrize(("t_end", "dt", "steps"), [(0.3, None, 1), (0.3, 0.07, 5), (1e9, 5e8, 2)])
def test_diffusion_conserves_the_mean_with_any_step(t_end, dt, steps):
    p, u = square(), rough(square().V)
    start = values(u)
    exact = p.free.function(lambda lam: np.exp(-t_end * (lam * (lam > 1)) ** 0.5), u)
    with neumann() as solver:
        evolution = FractionalEvolution(solver, None, u)
        evolution.advance(t_end, dt)
    assert (evolution.time, evolution.info.steps) == (t_end, steps)
    assert p.free.error(u, exact) < 1e-4
    assert abs((p.free.M @ (values(u) - start)).sum()) < 1e-15


def test_no_step_size_needs_a_factor():
    V = square_space(12)
    with FractionalSolver(form(V), 0.5, nullspace="constant", petsc_options={"pc_type": "lu"}) as s:
        for dt in (3e-4, 0.03, 0.3):
            FractionalEvolution(s, None, rough(V), rtol=1e-6).advance(dt)
        for dt in (1e-5, 1e-3, 0.1, 1):
            evolution = FractionalEvolution(s, None, rough(V), rtol=1e-6)
            evolution.advance(dt)
            assert evolution.info.solves > evolution.info.factorizations == 0


def test_one_long_step_reaches_the_steady_state():
    p, e = square(), equation(source=1)
    with dirichlet() as solver:
        FractionalEvolution(solver, e.F, e.u).advance(1e8, 1e8)
    assert p.dense.error(e.u, p.dense.power(0.5, 1 + ufl.SpatialCoordinate(p.V.mesh)[0])) < 1e-4


def test_periodic_sides():
    p, e, shifts = square(), equation(rate=1, cube=1, source=1), [(1, 0), (0, 1)]
    dense = Constrained(p.a, periodic_rows(p.V, shifts))
    exact = Semidiscrete(dense, 0.5, e.F, e.u, 0.2, nullity=1).at(0.4)
    with neumann(constraints=Periodic(shifts)) as solver:
        FractionalEvolution(solver, e.F, e.u, weight=0.2, rtol=1e-3).advance(0.4)
    assert dense.error(e.u, exact) < 1e-3


def test_a_vector_space_with_a_lumped_mass():
    V = square_space(3, ("Lagrange", 1, (2,)))
    u, a = rough(V), form(V)
    F = ufl.inner(ufl.as_vector([u[1], -u[0] * u[1]]), ufl.TestFunction(V)) * ufl.dx
    dense = Dense(a, mass="lumped")
    exact = Semidiscrete(dense, 0.6, F, u, 0.1, nullity=2).at(0.5)
    with FractionalSolver(a, 0.6, mass="lumped", nullspace="constant") as solver:
        FractionalEvolution(solver, F, u, weight=0.1).advance(0.5)
    assert dense.error(u, exact) < 1e-4


def test_a_blow_up_names_its_time_and_leaves_the_last_good_step():
    e = equation(start=1, square=1)
    with neumann() as solver:
        evolution = FractionalEvolution(solver, e.F, e.u, weight=0, t=e.t, rtol=0.05)
        with pytest.raises(SolveError, match=r"stopped at t = (0\.99|1\.0).*blows up"):
            evolution.advance(2)
    assert evolution.time == pytest.approx(1, abs=0.02)
    assert 1e8 < np.abs(values(e.u)).max() < np.inf


def test_a_stiff_f_raises(monkeypatch):
    monkeypatch.setattr(step_control, "_WINDOW", 15)
    e = equation(start=1.5, rate=1e9, square=-1e9)
    with neumann() as solver:
        evolution = FractionalEvolution(solver, e.F, e.u, weight=0, rtol=1e-2)
        with pytest.raises(SolveError, match=r"lie ahead.*stiff"):
            evolution.advance(1)
        np.testing.assert_allclose(values(e.u), 1, atol=0.05)
        before, reached = values(e.u), evolution.time
        assert 0 < reached < 1e-6
        with pytest.raises(SolveError, match="is unstable"):
            evolution.advance(1, dt=0.1)
    assert evolution.time == reached
    np.testing.assert_array_equal(values(e.u), before)


@pytest.mark.three_ranks
def test_a_failure_on_one_rank_reaches_all_and_turns_the_time_back():
    p, e = square(), equation(source=1)
    exact = Semidiscrete(p.dense, 0.5, e.F, e.u).at(0.1)

    def at_time(time):
        if time > 0.16 and COMM.rank == COMM.size - 1:
            raise KeyError("no data")

    with dirichlet() as solver:
        evolution = FractionalEvolution(solver, e.F, e.u, t=e.t, at_time=at_time)
        with pytest.raises(FracpowError, match="at_time raised KeyError: 'no data'"):
            evolution.advance(1, dt=0.1)
    assert (evolution.time, evolution.info.steps) == (0.1, 1)
    assert p.dense.error(e.u, exact) < 1e-4


@pytest.mark.parametrize("progress", [None, True])
def test_there_is_one_bar_on_rank_0_when_asked_for(progress, capsys):
    with dirichlet(progress=progress) as solver:
        capsys.readouterr()
        FractionalEvolution(solver, None, rough(square().V)).advance(0.1, 0.05)
    shown = capsys.readouterr().err
    assert ("evolution: 100%" in shown) == (bool(progress) and COMM.rank == 0)
    assert "krylov" not in shown


def test_refusals():
    e = equation(source=1)
    before = values(e.u)
    with dirichlet() as solver:
        for keywords in [{"t": 0.0}, {"rtol": 0}, {"at_time": 1}, {"weight": -1}]:
            with pytest.raises(ArgumentError, match=next(iter(keywords)) + " is"):
                FractionalEvolution(solver, e.F, e.u, **keywords)
        with FractionalEvolution(solver, e.F, e.u, t=e.t) as evolution:
            for arguments, cause in [((-1,), "t_end"), ((np.inf,), "t_end"), ((1, 0), "dt")]:
                with pytest.raises(ArgumentError, match=cause):
                    evolution.advance(*arguments)
            evolution.advance(0)
            e.source.value = np.nan
            with pytest.raises(SolveError, match="t = 0: F holds NaN"):
                evolution.advance(1)
        with pytest.raises(FracpowError, match="destroyed"):
            evolution.advance(1)
        with pytest.raises(ArgumentError, match="weight changed"):
            FractionalEvolution(solver, None, e.u, weight=e.t, t=e.t).advance(1)
    np.testing.assert_array_equal(values(e.u), before)
    for solver, cause in [(dirichlet(-0.5), "alpha"), (dirichlet(symmetric=False), "symmetric")]:
        with solver, pytest.raises(ArgumentError, match=cause):
            FractionalEvolution(solver, None, e.u)


@pytest.mark.parametrize(
    ("rtol", "rate"), [(1e-2, -2), pytest.param(1e-2, 1.5, marks=pytest.mark.slow)]
)
def test_steps_far_longer_than_the_decay_are_held_to_rtol(rtol, rate):
    """The source is 1e5 times slower than the decay, so that each stage is an iteration."""
    p, e = square(), equation(start=0, rate=rate)

    def exact(time):
        response = p.dense.function(
            lambda lam: np.exp(1e-5j * time) / (lam**0.5 - rate + 1e-5j), 1 + x[0]
        )
        return response.real

    def at_time(time):
        e.source.value = np.cos(1e-5 * time)

    x = ufl.SpatialCoordinate(p.V.mesh)
    e.u.x.array[:] = p.dense.as_function(exact(0)).x.array
    with dirichlet() as solver:
        FractionalEvolution(solver, e.F, e.u, rtol=rtol, at_time=at_time).advance(1e5)
    assert p.dense.error(e.u, exact(1e5)) < rtol


@pytest.mark.slow
def test_a_mode_that_f_nearly_stops_from_decaying():
    """Each long step changes u by less than rtol, but the mode decays by e over the span."""
    p, slowest = square(), 150 * square().dense.eigenvalues[0] ** 0.5
    e = equation(rate=slowest - 1)
    e.u.x.array[:] = p.dense.as_function(p.dense.modes[:, 0]).x.array
    with dirichlet() as solver:
        FractionalEvolution(solver, e.F, e.u, weight=150, rtol=1e-2).advance(1)
    assert p.dense.error(e.u, np.exp(-1) * p.dense.modes[:, 0]) < 0.1


def test_max_dt_finds_a_short_pulse():
    e = equation(start=1)
    before = (square().free.M @ values(e.u)).sum()

    def at_time(time):
        e.source.value = 20.0 * (1 < time < 1.05)

    with neumann() as solver:
        FractionalEvolution(solver, e.F, e.u, rtol=1e-3, at_time=at_time, max_dt=0.08).advance(2)
    assert (square().free.M @ values(e.u)).sum() == pytest.approx(before + 1.5, rel=3e-3)


def test_a_new_weight_takes_effect():
    p, u = square(), rough(square().V)
    exact = p.dense.function(lambda lam: np.exp(-0.3 * lam**0.5), u)
    with dirichlet() as solver, FractionalEvolution(solver, None, u) as evolution:
        evolution.advance(0.1)
        evolution.weight = 2.0
        with pytest.raises(ArgumentError, match="weight is -1"):
            evolution.weight = -1
        assert evolution.weight == 2
        evolution.advance(0.2)
        assert "t = 0.2" in repr(evolution)
    assert p.dense.error(u, exact) < 1e-4


def test_a_coefficient_that_changes_with_time_is_refused_and_the_remedy_works():
    p, u = square(), rough(square().V)
    t, D = constant(p.V.mesh, 1), constant(p.V.mesh, 1)
    start = values(u)
    exact = p.dense.function(lambda lam: np.exp(-2 / 27 * (1.9**1.5 - 1) * lam**0.5), u)
    with FractionalSolver(form(p.V, t), 0.5, bcs=p.bcs) as solver:
        with pytest.raises(ArgumentError, match=r"t changed the Constant.*update\(\)"):
            FractionalEvolution(solver, None, u, t=t).advance(2)
        assert t.value == 1
    with FractionalSolver(form(p.V, D), 0.5, bcs=p.bcs) as solver:

        def set_diffusivity(time):
            D.value = 1 + 9 * time

        with pytest.raises(ArgumentError, match="at_time changed the Constant"):
            FractionalEvolution(solver, None, u, at_time=set_diffusivity).advance(0.1)
        np.testing.assert_array_equal(values(u), start)
        evolution = FractionalEvolution(solver, None, u)
        for time in np.linspace(0.01, 0.1, 10):
            set_diffusivity(time - 0.005)
            solver.update()
            evolution.advance(time)
    assert p.dense.error(u, exact) < 2e-4


@pytest.mark.parametrize("callback", ["at_time", "at_stage"])
def test_no_callback_can_free_or_change_what_a_step_uses(callback):
    e = equation(source=1)
    calls = [
        lambda: solver.update(),
        lambda: solver.destroy(),
        lambda: evolution.destroy(),
        lambda: evolution.advance(1),
        lambda: setattr(evolution, "weight", 2),
    ]
    exact = Semidiscrete(square().dense, 0.5, e.F, e.u).at(0.1)
    with dirichlet() as solver:
        evolution = FractionalEvolution(
            solver, e.F, e.u, **{callback: lambda time: time > 0 and calls and calls[-1]()}
        )
        while calls:
            with pytest.raises(FracpowError, match=r"called from a callback of advance\(\)"):
                evolution.advance(0.1)
            calls.pop()
        evolution.advance(0.1)
    assert square().dense.error(e.u, exact) < 1e-4


def test_later_steps_reuse_the_krylov_spaces_of_earlier_ones():
    V = square_space(16)
    u = rough(V)
    with FractionalSolver(form(V), 0.7, nullspace="constant") as solver:
        evolution = FractionalEvolution(solver, None, u, weight=0.01)
        evolution.advance(0.1)
        first = evolution.info.solves
        evolution.advance(1, dt=0.1)
    assert evolution.info.solves < first
