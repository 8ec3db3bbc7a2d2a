"""Factors, their reuse, their options, and what replaces them."""

import dataclasses

from support.exact import relative_error, sine_solution
from support.meshes import zero_on_boundary
from support.problems import laplacian, unit_box

import cases
import numpy as np
import pytest
from dolfinx import mesh
from petsc4py import PETSc

from dolfinx_fracpow import (
    GRM,
    UM,
    FracpowWarning,
    FractionalSolver,
    Minimax,
    OperatorError,
    SolveError,
)
from dolfinx_fracpow.core.shifted import inner_solver, mumps, options
from dolfinx_fracpow.core.spectrum import without_factor
from dolfinx_fracpow.core.strategies.krylov import iteration
from helpers import (
    AMG,
    COMM,
    IS_COMPLEX,
    assert_meets,
    check_against_dense,
    constant,
    petsc_matrix,
    rough,
    square_space,
    standard,
    standard_solver,
)
from reference import values

several_ranks = pytest.mark.skipif(COMM.size == 1, reason="needs several ranks")
# Without MUMPS's count of negative pivots, a test for definiteness adds to the work.
exact_counts = pytest.mark.skipif(IS_COMPLEX, reason="counts the work of real MUMPS")
# For tests of inner tolerances: BoomerAMG is so accurate in 1D that even loose ones would do.
GAMG = AMG | {"pc_type": "gamg"}


def events(name):
    return PETSc.Log.Event(name).getPerfInfo()["count"]


@exact_counts
def test_the_recurrence_analyses_once_and_counts_what_petsc_counts():
    PETSc.Log.begin()
    standard_solver().destroy()
    before = [events(name) for name in ("MatCholFctrSym", "MatCholFctrNum", "MatSolve")]
    with standard_solver(scheme=GRM(2, 1, 9), strategy="recurrence") as solver:
        solver.solve(1)
    after = [events(name) for name in ("MatCholFctrSym", "MatCholFctrNum", "MatSolve")]
    assert list(np.subtract(after, before)) == [1, 21, solver.info.solves]
    assert solver.info.factorizations == 21


@exact_counts
@pytest.mark.parametrize(
    ("keywords", "expected"),
    [
        ({"strategy": "recurrence"}, [7, 6, 0]),
        ({"strategy": "recurrence", "factor_memory": 1e9}, [7, 0, 0]),
        ({"strategy": "recurrence", "factor_memory": 0}, [7, 6, 6]),
    ],
    ids=str,
)
def test_the_recurrence_keeps_the_factors_that_fit(keywords, expected):
    counts, results = [], []
    with standard_solver(scheme=Minimax(6), **keywords) as solver:
        for _ in expected:
            results.append(values(solver.solve(1)))
            counts.append(solver.info.factorizations)
    assert counts == expected
    np.testing.assert_allclose(results[2], results[0], rtol=1e-12)


@pytest.mark.parametrize("memory", [0, 1e5 / COMM.size, None])
def test_later_solves_are_right_whatever_fits(memory, strategy):
    p = standard()
    with standard_solver(scheme=Minimax(), strategy=strategy, factor_memory=memory) as solver:
        for f in (p.f, constant(p.V.mesh, 1), p.f):
            assert_meets(solver, p.dense.error(solver.solve(f), p.dense.power(0.5, f)))
    factors_nothing = memory is None or strategy == "multishift"
    assert (solver.info.factorizations == 0) == factors_nothing or (strategy == "krylov" and memory)


@exact_counts
def test_a_krylov_solve_factors_at_most_three_times_and_then_never(monkeypatch):
    monkeypatch.setattr(without_factor, "SMALL", np.inf)
    V = square_space(96, cell_type=mesh.CellType.quadrilateral)
    with FractionalSolver(laplacian(V), 0.25, bcs=[zero_on_boundary(V)]) as solver:
        solver.solve(1)
        assert solver.info.strategy == "krylov"
        assert 1 <= solver.info.factorizations <= 3
        assert solver.info.solves <= 40
        f = rough(V)
        assert_meets(solver, relative_error(solver.solve(f), sine_solution(V, f, 0.25, 96)))
        assert solver.info.factorizations == 0


@pytest.mark.parametrize("rtol", [1e-4, 1e-9])
@pytest.mark.parametrize("alpha", [-0.5, 0.25, 1.5])
def test_multigrid_meets_rtol(alpha, rtol, strategy):
    V = square_space(32, cell_type=mesh.CellType.quadrilateral)
    keywords = {"strategy": strategy, "rtol": rtol, "petsc_options": AMG, "scheme": Minimax()}
    with FractionalSolver(laplacian(V), alpha, bcs=[zero_on_boundary(V)], **keywords) as solver:
        for f in (constant(V.mesh, 1), rough(V)):
            assert_meets(
                solver, relative_error(solver.solve(f), sine_solution(V, f, alpha, 32)), rtol
            )


@pytest.mark.parametrize("n", [8000, 12000])
def test_inner_tolerances_suffice_at_the_first_attempt_on_a_fine_mesh(n, monkeypatch):
    attempts, converge = [], iteration._converge
    monkeypatch.setattr(iteration, "_converge", lambda *args: attempts.append(converge(*args)))
    V, bc = unit_box(1, n)
    with FractionalSolver(laplacian(V), 0.5, bcs=[bc], rtol=1e-6, petsc_options=GAMG) as solver:
        f = constant(V.mesh, 1)
        assert_meets(solver, relative_error(solver.solve(f), sine_solution(V, f, 0.5, n)), 1e-6)
    assert len(attempts) == 1


def test_inner_solves_that_were_too_loose_are_repeated(monkeypatch):
    shares, converge = [], iteration._converge

    def loose_at_first(operator, iterates, share, *poles):
        converge(operator, iterates, share if shares else 1000 * share, *poles)
        shares.append(share)

    monkeypatch.setattr(iteration, "_converge", loose_at_first)
    V, bc = unit_box(1, 2000)
    with FractionalSolver(laplacian(V), 0.5, bcs=[bc], rtol=1e-6, petsc_options=GAMG) as solver:
        f = rough(V)
        assert_meets(solver, relative_error(solver.solve(f), sine_solution(V, f, 0.5, 2000)), 1e-6)
    assert len(shares) == 2
    assert shares[1] < shares[0]


@pytest.mark.parametrize(
    "choice",
    [
        AMG,
        AMG | {"ksp_rtol": 1e-2},
        {"pc_type": "jacobi"},
        {"ksp_type": "gmres", "pc_type": "bjacobi"},
        {"pc_type": "lu"},
        {"pc_type": "redundant", "redundant_pc_type": "ilu"},
    ],
    ids=str,
)
def test_any_inner_solver_meets_rtol(choice, strategy):
    check_against_dense(standard().a, standard().bcs, strategy=strategy, petsc_options=choice)


def test_multigrid_with_a_null_space(strategy):
    a, keywords = cases.floating()
    check_against_dense(a, nullity=1, strategy=strategy, petsc_options=AMG, **keywords)


@pytest.mark.parametrize("missing", [{"mumps"}, {"mumps", "superlu_dist"}], ids=str)
def test_without_mumps(missing, strategy, monkeypatch):
    present = options.has_package
    monkeypatch.setattr(options, "has_package", lambda name: name not in missing and present(name))
    for case in (cases.tiny_cube, cases.floating, cases.one_free_dof):
        a, keywords = case()
        with pytest.warns(FracpowWarning, match="no MUMPS; using"):
            check_against_dense(
                a, nullity=cases.nullity(keywords), strategy=strategy, scheme=Minimax(), **keywords
            )


@pytest.mark.parametrize("needed", [100, 10**6])
def test_a_workspace_error_is_retried_with_more_room(needed, monkeypatch):
    """Without pivoting MUMPS seldom runs short, so its report is altered here."""
    true_report, rooms = mumps.report, []

    def report(pc):
        result = true_report(pc)
        rooms.append(result.extra_workspace_percent)
        return dataclasses.replace(result, status=-9) if rooms[-1] < needed else result

    monkeypatch.setattr(mumps, "report", report)
    keywords = {"petsc_options": {"mat_mumps_icntl_14": 30}}
    if needed == 100:
        check_against_dense(standard().a, standard().bcs, **keywords)
    else:
        with pytest.raises(SolveError, match="mat_mumps_icntl_14"):
            standard_solver(**keywords)
    assert rooms[:3] == [30, 60, 120]


@pytest.fixture
def workspaces(monkeypatch):
    """The value of one MUMPS option in each factorisation."""
    seen, set_up = [], inner_solver.InnerSolver.set_up

    def spy(solver):
        set_up(solver)
        if solver.report:
            seen.append(solver.report.extra_workspace_percent)

    monkeypatch.setattr(inner_solver.InnerSolver, "set_up", spy)
    return seen


def test_options_reach_every_factor_and_no_other_solver(workspaces, strategy):
    before = PETSc.Options().getAll()
    with standard_solver(
        strategy=strategy, factor_memory=1e9, petsc_options={"mat_mumps_icntl_14": 77}
    ) as solver:
        solver.solve(1)
        assert PETSc.Options().getAll() == before
        assert workspaces == [77] * solver.info.factorizations
        standard_solver().destroy()
    assert workspaces[-1] != 77


def test_the_command_line_wins_and_stays(workspaces):
    with options.inserted("mine_", {"mat_mumps_icntl_14": 88}):
        before = PETSc.Options().getAll()
        with standard_solver(
            petsc_options_prefix="mine_", petsc_options={"mat_mumps_icntl_14": 77}
        ) as solver:
            solver.solve(1)
        assert PETSc.Options().getAll() == before
    assert set(workspaces) == {88}


@several_ranks
@pytest.mark.parametrize("groups", range(2, COMM.size + 1))
@pytest.mark.parametrize("scheme", [GRM(), GRM(1, 1, 8), UM(3, 5), Minimax()], ids=str)
@pytest.mark.parametrize("case", [cases.robin, cases.floating, cases.one_free_dof])
@pytest.mark.three_ranks
def test_shift_groups_change_nothing(case, scheme, groups):
    a, keywords = case()
    V = a.arguments()[0].ufl_function_space()
    results, counts = [], []
    for count in (1, groups):
        with FractionalSolver(
            a, 1.4, scheme=scheme, rtol=1e-5, strategy="recurrence", shift_groups=count, **keywords
        ) as solver:
            results.append([values(u) for u in solver.solve([rough(V), rough(V, 1)])])
            counts.append((solver.info.factorizations, solver.info.solves))
    np.testing.assert_allclose(results[1], results[0], atol=1e-13 * np.abs(results[0]).max())
    assert counts[0] == counts[1]


@several_ranks
def test_a_failure_in_one_group_reaches_all(monkeypatch):
    with standard_solver(
        strategy="recurrence", shift_groups=COMM.size, petsc_options=AMG, scheme=Minimax()
    ) as solver:
        with monkeypatch.context() as patch:
            if COMM.rank == 1:
                patch.setattr(inner_solver, "_REFINEMENTS", 0)
            with pytest.raises(SolveError, match="did not converge"):
                solver.solve(1)
        p = standard()
        assert_meets(solver, p.dense.error(solver.solve(p.f), p.dense.power(0.5, p.f)))


def test_a_refactorisation_happens_at_set_up_where_its_failure_is_seen():
    mat = petsc_matrix(np.diag([1.0, 2.0, 3.0]))
    chosen = options.with_defaults({}, "again_", COMM.size, None)
    solver = inner_solver.InnerSolver(mat, np.ones(mat.getLocalSize()[0]), "again_", chosen)
    solver.set_up()
    mat.shift(-1.0)
    with pytest.raises(OperatorError):
        solver.set_up()
    solver.destroy()


def test_stored_zeros_stay_out_of_the_factor_of_K(monkeypatch):
    V = square_space(40)
    sizes, set_up = [], inner_solver.InnerSolver.set_up

    def spy(self):
        sizes.append(self.matrix.mat.getInfo(PETSc.Mat.InfoType.GLOBAL_SUM)["nz_used"])
        set_up(self)

    monkeypatch.setattr(inner_solver.InnerSolver, "set_up", spy)
    a, bcs = laplacian(V), [zero_on_boundary(V)]
    with FractionalSolver(a, 0.5, bcs=bcs, scheme=UM(2, 1)) as solver:
        pruned = solver.solve(1)
    assert sizes[0] == 5 * 39**2 - 4 * 39 < sizes[1]
    with FractionalSolver(a, 0.5, bcs=bcs, scheme=UM(2, 1), strategy="recurrence") as solver:
        assert relative_error(pruned, solver.solve(1)) < 1e-8
