"""A call that the tape does not record is refused just when a derivative would lack its part.

With a uniform reaction q and Neumann conditions, a solve multiplies a uniform f by q^-α.
"""

import weakref
from types import SimpleNamespace

import numpy as np
import pytest
import ufl
from dolfinx import fem
from taped import adjoint, dxa, pyadjoint, square, tape, uniform  # noqa: F401

from dolfinx_fracpow import (
    ArgumentError,
    FracpowError,
    FractionalEvolution,
    FractionalProblem,
    FractionalSolver,
    MaternField,
)
from helpers import form, square_space
from reference import values


@pytest.fixture
def s():
    V = square_space(2)
    q, c = uniform(V, 4), uniform(V, 3)
    a = form(V, ufl.exp(uniform(V, 0)), q)
    with FractionalSolver(a, 0.5) as solver:
        yield SimpleNamespace(V=V, q=q, c=c, a=a, solver=solver)


def slope(J, control):
    return values(pyadjoint.ReducedFunctional(J, pyadjoint.Control(control)).derivative()).sum()


def steady(s):
    u = fem.Function(s.V)
    with FractionalProblem(s.solver, (u - s.c) * ufl.TestFunction(s.V) * ufl.dx, u) as problem:
        return problem.solve()


def evolved(s):
    with FractionalEvolution(s.solver, None, adjoint.solve(s.solver, s.c)) as evolution:
        evolution.advance(0.5)
        return evolution.advance(1)


def covariance(s):
    with MaternField(s.V, 1.0, 0.3) as field:
        return field.covariance(s.c)


CALLS = {
    "solve": lambda s: s.solver.solve(s.c),
    "solve of a list": lambda s: s.solver.solve([1.0, s.c])[1],
    "solve into a plain function": lambda s: s.solver.solve(s.c, fem.Function(s.V)),
    "solve into a tracked function": lambda s: s.solver.solve(s.c, dxa.Function(s.V)),
    "apply after another call": lambda s: s.solver.apply(s.solver.solve(s.c)),
    "evaluate": lambda s: s.solver.evaluate(np.sqrt, adjoint.solve(s.solver, s.c)),
    "FractionalProblem.solve": steady,
    "advance": evolved,
    "covariance": covariance,
}


@pytest.mark.parametrize("name", CALLS)
def test_every_sweep_is_refused(s, name):
    reduced = pyadjoint.ReducedFunctional(
        square(CALLS[name](s)) + square(s.c), pyadjoint.Control(s.c)
    )
    for sweep in (reduced.derivative, lambda: reduced.tlm(s.q), lambda: reduced(s.q)):
        with pytest.raises(FracpowError, match=f"{name.split()[0]}.* was called .*stop_annotating"):
            sweep()


def test_a_control_in_the_form_or_overwritten_by_the_call(s):
    with pytest.raises(FracpowError, match="does not record"):
        slope(square(s.solver.solve(1.0)) + square(s.q), s.q)
    control = pyadjoint.Control(s.c)
    with pytest.raises(FracpowError, match="does not record"):
        pyadjoint.ReducedFunctional(square(s.solver.solve(s.c, s.c)), control).derivative()


def test_output_and_data_are_let_through(s):
    u = adjoint.solve(s.solver, s.c)
    unused = weakref.ref(s.solver.apply(u))
    assert unused() is None
    data = s.solver.solve(2.0)  # It depends on q, but not on the control.
    with pyadjoint.stop_annotating():
        frozen = s.solver.solve(s.c)
    J = square(u) + square(data) + square(frozen)
    s.solver.apply(u, fem.Function(s.V))
    assert slope(J, s.c) == pytest.approx(2 * 3 / 4)
    reduced = pyadjoint.ReducedFunctional(J, pyadjoint.Control(s.c))
    assert reduced(uniform(s.V, 6)) == pytest.approx(9 + 1 + 9 / 4)


@pytest.mark.three_ranks
@pytest.mark.parametrize("kind", [None, fem.Function, dxa.Function])
def test_synthetic_data_from_other_values_of_the_control(s, kind):
    data = s.solver.solve(1.0, kind and kind(s.V))
    s.q.x.array[:] = 1
    assert slope(square(adjoint.solve(s.solver, data)), s.q) == pytest.approx(-1 / 4)


def test_a_call_that_overwrites_a_taped_function_is_replayed_as_a_constant(s):
    f, J = dxa.Function(s.V), 0
    for level in (2.0, 6.0):
        s.solver.solve(level, f)
        J = J + square(adjoint.solve(s.solver, f + s.c))
    assert slope(J, s.c) == pytest.approx((1 + 3) / 2 + (3 + 3) / 2)


def test_a_tracked_value_in_a_plain_condition(s):
    bc = fem.dirichletbc(s.c, fem.locate_dofs_geometrical(s.V, lambda x: x[0] < 1e-9))
    with FractionalSolver(form(s.V, ufl.exp(s.q)), 0.5, bcs=[bc]) as solver:
        J = square(adjoint.solve(solver, 0.0))
        with pytest.raises(ArgumentError, match="Dirichlet values"):
            slope(J + square(s.c), s.c)
        reduced = pyadjoint.ReducedFunctional(J, pyadjoint.Control(s.c))
        assert reduced(uniform(s.V, 5)) == pytest.approx(25)
        with pytest.raises(FracpowError, match="does not record"):
            pyadjoint.ReducedFunctional(square(solver.solve(0.0)), pyadjoint.Control(s.c))(s.q)
