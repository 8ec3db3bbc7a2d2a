"""Loops under a checkpointing schedule.

With a uniform reaction q and Neumann conditions, a solve multiplies a uniform u by q^-α.
"""

import gc
from types import SimpleNamespace

import pytest
import ufl
from taped import adjoint, dxa, pyadjoint, square, tape, uniform  # noqa: F401

from dolfinx_fracpow import FracpowError, FractionalSolver
from helpers import form, square_space
from reference import values

schedules = pytest.importorskip("checkpoint_schedules")
ALPHA, STEPS = 0.6, 4


@pytest.fixture
def s(tape):  # noqa: F811
    tape.enable_checkpointing(schedules.Revolve(STEPS, 2))
    V = square_space(2)
    q, u = uniform(V, 2), uniform(V, 3)
    controls = [pyadjoint.Control(q), pyadjoint.Control(u)]
    with FractionalSolver(form(V, ufl.exp(uniform(V, 0)), q), ALPHA) as solver:
        steps = tape.timestepper(iter(range(STEPS)))
        yield SimpleNamespace(V=V, q=q, u=u, solver=solver, steps=steps, controls=controls)


def assert_right(s, J, counts):
    """J is the sum of the squares of u after some counts of solves."""
    reduced = pyadjoint.ReducedFunctional(J, s.controls)
    for q, u in [(2, 3), (1.5, 4)]:
        terms = {n: u**2 * q ** (-2 * ALPHA * n) for n in counts}
        value = float(J) if q == 2 else reduced([uniform(s.V, q), uniform(s.V, u)])
        in_q, in_u = (values(derivative).sum() for derivative in reduced.derivative())
        assert value == pytest.approx(sum(terms.values()), rel=1e-6)
        assert in_u == pytest.approx(2 * value / u, rel=1e-6)
        assert in_q == pytest.approx(-2 * ALPHA / q * sum(n * terms[n] for n in counts), rel=1e-6)


@pytest.mark.three_ranks
@pytest.mark.parametrize("is_in_place", [True, False])
def test_every_block_sees_the_values_from_the_step_before(s, is_in_place):
    J, new = 0, dxa.Function(s.V)
    for _ in s.steps:
        J = J + square(s.u)
        dxa.assign(adjoint.solve(s.solver, s.u, s.u if is_in_place else new), s.u)
    assert_right(s, J + square(s.u), range(STEPS + 1))


def test_a_value_that_the_loop_first_meets_late(s):
    for step in s.steps:
        square(s.q)
        if step >= 2:
            adjoint.solve(s.solver, s.u, s.u)
    assert_right(s, square(s.u), [2])


def test_a_late_value_of_another_block_is_refused(s):
    copy = dxa.Function(s.V)
    for step in s.steps:
        square(s.q)
        if step >= 2:
            dxa.assign(s.u, copy)
            adjoint.solve(s.solver, copy, s.u)
    with pytest.raises(FracpowError, match="schedule has lost a value"):
        pyadjoint.ReducedFunctional(square(s.u), s.controls).derivative()


def test_the_tangent_is_refused(s):
    for _ in s.steps:
        adjoint.solve(s.solver, s.u, s.u)
    with pytest.raises(FracpowError, match="tangent does not recompute"):
        pyadjoint.ReducedFunctional(square(s.u), s.controls).tlm([s.q, s.q])


@pytest.mark.slow
def test_the_stored_states_do_not_grow_with_the_steps(tape):  # noqa: F811
    tape.enable_checkpointing(schedules.Revolve(30, 3))
    V = square_space(2)
    q, u = uniform(V, 1), uniform(V, 1)
    with FractionalSolver(form(V, 1.0, q), ALPHA) as solver:
        for _ in tape.timestepper(iter(range(30))):
            adjoint.solve(solver, u, u)
        pyadjoint.ReducedFunctional(square(u), pyadjoint.Control(q))(uniform(V, 2))
    gc.collect()
    assert sum(type(o) is dxa.Function and o.function_space is V for o in gc.get_objects()) < 15
