"""Nothing that a callback does may crash or hang the call that runs it."""

import numpy as np
import pytest

from dolfinx_fracpow import ArgumentError, FracpowError
from dolfinx_fracpow.core.callbacks import user_callback
from helpers import COMM, standard, standard_solver


def failing_at(call, action):
    """λ^-½, which also runs an action in one of its calls, and counts them."""

    def g(lam):
        g.calls += 1
        if g.calls == call:
            action()
        return lam**-0.5

    g.calls = 0
    return g


@pytest.mark.parametrize("method", ["update", "destroy"])
def test_g_cannot_rebuild_or_free_the_solver(method):
    case = standard()
    action = {"update": lambda: solver.update(0.9), "destroy": lambda: solver.destroy()}[method]
    with standard_solver() as solver:
        with pytest.raises(FracpowError, match=rf"{method}\(\) was called from .* evaluate\(\)"):
            solver.evaluate(failing_at(15, action), case.f)
        assert case.dense.error(solver.solve(case.f), case.dense.power(0.5, case.f)) < 1e-8
        solver.update()


def test_g_may_solve_with_the_same_solver():
    case, nested = standard(), []

    def g(lam):
        if len(lam) == 5:
            nested.append(solver.solve(case.f))
        return lam**-0.5

    with standard_solver(factor_memory=0) as solver:
        u = solver.evaluate(g, case.f)
    assert nested
    for result in (u, *nested):
        assert case.dense.error(result, case.dense.power(0.5, case.f)) < 1e-8


def test_an_exception_of_g_on_one_rank_reaches_all():
    def action():
        if COMM.rank == COMM.size - 1:
            raise KeyError("x")

    with standard_solver() as solver:
        solver.evaluate(counted := failing_at(0, action), standard().f)
        for call in np.linspace(1, counted.calls, 4).astype(int):
            with pytest.raises(ArgumentError, match="g raised KeyError: 'x'"):
                solver.evaluate(failing_at(call, action), standard().f)


def test_an_exception_names_its_type_and_its_callback_and_keeps_its_cause():
    with pytest.raises(FracpowError, match=r"^at_time raised KeyError: 'x'$") as caught:  # noqa: SIM117
        with user_callback(COMM, "at_time"):
            dict.fromkeys(range(1, COMM.size))[COMM.rank or "x"]
    assert isinstance(caught.value.__cause__, KeyError) == (COMM.rank == 0)


@pytest.mark.skipif(COMM.size == 1, reason="needs several ranks")
def test_a_g_that_differs_between_ranks_is_refused():
    with standard_solver() as solver, pytest.raises(ArgumentError, match="different ranks"):
        solver.evaluate(lambda lam: lam ** -(0.5 + COMM.rank), standard().f)
