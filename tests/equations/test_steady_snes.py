"""Other SNES options, and the user's callbacks on the SNES of a FractionalProblem."""

from contextlib import contextmanager
from functools import cache
from types import SimpleNamespace

import pytest
from semidiscrete import Semidiscrete
from test_steady_problem import equation, square

from dolfinx_fracpow import (
    AccuracyWarning,
    ArgumentError,
    FracpowError,
    FractionalProblem,
    FractionalSolver,
    SolveError,
)
from helpers import COMM
from reference import values

RTOL = 1e-4
TERMS = {"f": 3, "c": 1, "cube": 1}


@cache
def root(kind):
    e = equation(square().V, **TERMS)
    return Semidiscrete(square().dense, 0.5, getattr(e, kind), e.u).root()


@contextmanager
def opened(kind="nonlinear", **options):
    p = square()
    e = equation(p.V, **TERMS)
    with (
        FractionalSolver(p.a, 0.5, bcs=p.bcs, rtol=RTOL) as solver,
        FractionalProblem(solver, getattr(e, kind), e.u, petsc_options=options) as problem,
    ):
        yield SimpleNamespace(
            solver=solver, problem=problem, u=e.u, error=lambda: p.dense.error(e.u, root(kind))
        )


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("linear", {"snes_type": "ksponly"}),
        ("nonlinear", {"snes_convergence_test": "default"}),
        ("nonlinear", {"snes_type": "newtontr"}),
        ("nonlinear", {"snes_type": "qn"}),
        ("nonlinear", {"snes_mf_operator": None}),
        ("nonlinear", {"snes_lag_jacobian": 2}),
        ("nonlinear", {"ksp_type": "fgmres", "snes_ksp_ew": None}),
    ],
    ids=str,
)
def test_other_methods_reach_the_root(kind, options):
    with opened(kind, **options) as p:
        p.problem.solve()
        assert p.error() <= p.solver.info.error_estimate <= RTOL


def test_what_an_option_spoils_is_put_down_to_it():
    with opened(snes_type="ksponly") as p:
        with pytest.warns(AccuracyWarning, match=r"ksponly.*without a test"):
            p.problem.solve()
        assert RTOL < p.error() < p.solver.info.error_estimate
    with (
        opened(snes_type="nrichardson", snes_max_it=2) as p,
        pytest.raises(SolveError, match=r"nrichardson.*may be the cause"),
    ):
        p.problem.solve()
    with pytest.raises(ArgumentError, match=r"cannot run.*ilu"), opened(pc_type="ilu") as p:
        p.problem.solve()
    with (
        opened(ksp_max_it=1, snes_error_if_not_converged=None) as p,
        pytest.raises(SolveError, match="DIVERGED_LINEAR_SOLVE"),
    ):
        p.problem.solve()


@pytest.mark.parametrize(
    "action",
    [
        lambda p: p.problem.destroy(),
        lambda p: p.problem.solve(),
        lambda p: setattr(p.problem, "weight", 2),
        lambda p: p.solver.update(),
        lambda p: p.solver.destroy(),
    ],
    ids=["destroy", "solve", "weight", "update the solver", "destroy the solver"],
)
def test_a_callback_cannot_pull_the_problem_away(action):
    with opened() as p:
        p.problem.solver.setMonitor(lambda *_: action(p))
        with pytest.raises(FracpowError, match=r"callback of FractionalProblem.solve\(\)"):
            p.problem.solve()
        assert not values(p.u).any()
        p.problem.solver.monitorCancel()
        p.problem.solve()
        assert p.error() < RTOL


def test_a_callback_may_solve_and_drop_its_snes():
    with opened() as p:
        p.problem.solver.ksp.setMonitor(lambda *_: p.solver.solve(1.0))
        p.problem.solver.setMonitor(lambda *_: p.problem.solver.destroy())
        p.problem.solve()
        assert p.error() < RTOL
        assert p.problem.solver.getIterationNumber() > 1


@pytest.mark.three_ranks
@pytest.mark.parametrize(
    ("name", "attach", "is_collective"),
    [
        ("SNES's monitor", lambda snes, call: snes.setMonitor(call), False),
        ("KSP's monitor", lambda snes, call: snes.ksp.setMonitor(call), False),
        ("SNES's update", lambda snes, call: snes.setUpdate(call), False),
        ("SNES's convergence test", lambda snes, call: snes.setConvergenceTest(call), False),
        ("callback of the SNES", lambda snes, call: snes.setLineSearchPreCheck(call), True),
    ],
    ids=["monitor", "KSP monitor", "update", "test", "line search"],
)
def test_an_error_in_a_callback_is_named_on_every_rank(name, attach, is_collective):
    is_broken = True

    def callback(*arguments):
        if is_broken and (is_collective or COMM.rank == COMM.size - 1):
            raise KeyError("x")
        return name.endswith("test") and arguments[1] > 5

    with opened() as p:
        attach(p.problem.solver, callback)
        snes = p.problem.solver
        references = snes.getRefCount(), snes.ksp.getRefCount()
        with pytest.raises(FracpowError) as kept:
            p.problem.solve()
        # A reference in the traceback of one rank would keep that rank from freeing the SNES.
        assert (snes.getRefCount(), snes.ksp.getRefCount()) == references
        assert f"{name} raised KeyError: 'x'" in str(kept.value)
        assert not values(p.u).any()
        is_broken = False
        p.problem.solve()
        assert p.error() < RTOL
