"""Memory, communicators and the form cache over many solves."""

import gc
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from support.meshes import zero_on_boundary

import pytest
from dolfinx import fem

from dolfinx_fracpow import GRM, FractionalPC, FractionalSolver, Minimax, OperatorError
from helpers import COMM, form, square_space, standard, standard_solver

pytestmark = pytest.mark.skipif(COMM.size > 2, reason="slow where ranks outnumber the cores")
# The full length is for two ranks, where communicators are spent too.
SHORTER = 5 if COMM.size == 1 else 1
STATM = Path("/proc/self/statm")


def growth_in_megabytes(action, count):
    def resident_after(repeats):
        for index in range(repeats):
            action(index)
        gc.collect()
        return int(STATM.read_text().split()[1]) * 4096 / 1e6

    warm = resident_after(count // 10)
    return max(COMM.allgather(resident_after(count) - warm))


@pytest.mark.skipif(not STATM.exists(), reason="needs Linux")
def test_3000_solves():
    V = square_space(5)
    make = partial(FractionalSolver, form(V), 0.5, bcs=[zero_on_boundary(V)], scheme=Minimax(2))
    with make(strategy="krylov", rtol=0.1) as krylov, make(strategy="recurrence") as recurrence:

        def one_solve(index):
            (recurrence if index % 3 else krylov).solve(1.0 + index)

        assert growth_in_megabytes(one_solve, 3000 // SHORTER) < 2


@pytest.mark.skipif(not STATM.exists(), reason="needs Linux")
def test_300_solvers():
    V = square_space(5)
    a, bcs = form(V), [zero_on_boundary(V)]

    def one_life(index):
        keywords = {"strategy": "recurrence", "shift_groups": COMM.size} if index % 2 else {}
        with FractionalSolver(a, 0.5, bcs=bcs, rtol=0.1, factor_memory=1e9, **keywords) as solver:
            solver.solve([1, 2])
        if index % 3 == 0:
            FractionalPC(a, 0.5, bcs=bcs).destroy()
            with pytest.raises(OperatorError):
                FractionalSolver(a, 0.5)

    assert growth_in_megabytes(one_life, 300 // SHORTER) < 4


def test_more_shifts_and_solvers_than_there_are_communicators():
    p = standard()
    keywords = {"scheme": GRM(4, 10, 10), "strategy": "recurrence", "factor_memory": 1e12}
    with ExitStack() as stack:
        for _ in range(3):
            solver = stack.enter_context(standard_solver(**keywords))
            assert p.dense.error(solver.solve(p.f), p.dense.power(0.5, p.f)) < 1e-8


def test_a_solver_collected_on_one_rank_first():
    p = standard()
    dropped = [standard_solver(strategy="recurrence", shift_groups=COMM.size, rtol=1e-2)]
    dropped[0].solve(1)
    for rank in range(COMM.size):
        if rank == COMM.rank:
            dropped.clear()
            gc.collect()
        with standard_solver() as solver:
            assert p.dense.error(solver.solve(p.f), p.dense.power(0.5, p.f)) < 1e-8


def test_alpha_and_numbers_compile_no_new_form(monkeypatch):
    signatures, compile_form = set(), fem.form

    def spy(ufl_form, **keywords):
        signatures.add(ufl_form.signature())
        return compile_form(ufl_form, **keywords)

    standard()
    monkeypatch.setattr(fem, "form", spy)
    for alpha in (0.2, 0.7, 1.5):
        with standard_solver(alpha) as solver:
            solver.solve(alpha)
    assert len(signatures) == 3
