"""Each PETSc option is obeyed, overridden safely, or refused by name."""

import re

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc

from dolfinx_fracpow import ArgumentError, FractionalPC, FractionalSolver, Minimax, SolveError
from dolfinx_fracpow.core.shifted import memory, mumps, options
from dolfinx_fracpow.core.shifted.inner_solver import InnerSolver
from helpers import (
    COMM,
    ROOT,
    assert_meets,
    form,
    output_of,
    petsc_matrix,
    standard,
    standard_solver,
)
from reference import gather, values

GAMG = {"ksp_type": "cg", "pc_type": "gamg"}
OWN_LU = {"pc_type": "redundant", "redundant_pc_type": "lu"}
UNSAFE = [
    {"ksp_diagonal_scale": True},
    {"KSP_Diagonal_Scale": None, "ksp_diagonal_scale_fix": None},
    {"ksp_reuse_preconditioner": True},
    {"ksp_constant_null_space": True},
    {"ksp_initial_guess_nonzero": True},
    {"ksp_knoll": True},
    {"ksp_guess_type": "fischer"},
    {"ksp_fischer_guess": "1,5"},
    {"ksp_type": "none"},
    {"pc_factor_in_place": True},
    {"mat_mumps_icntl_24": 1, "mat_mumps_icntl_25": 0},
    OWN_LU | {"redundant_ksp_reuse_preconditioner": True},
    OWN_LU | {"redundant_pc_factor_in_place": True},
    OWN_LU | {"redundant_ksp_diagonal_scale": True},
]
UNSAFE_IN_ITERATIONS = [
    GAMG | {"ksp_atol": 1e-10},
    GAMG | {"ksp_atol": 1e3},
    GAMG | {"ksp_rtol": 0.9},
    GAMG | {"ksp_type": "gmres", "ksp_rtol": 1e-30},
    GAMG | {"mg_levels_ksp_diagonal_scale": True},
    {"pc_type": "jacobi", "ksp_norm_type": "none", "ksp_pc_side": "right"},
    {"pc_type": "bjacobi", "sub_pc_type": "ilu", "sub_pc_factor_in_place": True},
    {"pc_factor_shift_type": "nonzero", "pc_factor_shift_amount": 0.1},
]


@pytest.fixture(params=["petsc_options", "database"])
def given(request):
    """Turns options into a solver's keywords, or puts them into the database for this test."""
    database, keys = PETSc.Options("given_"), []

    def give(choice):
        if request.param == "petsc_options":
            return {"petsc_options": choice}
        for key, value in choice.items():
            database[key] = value
            keys.append(key)
        return {"petsc_options_prefix": "given_"}

    yield give
    for key in keys:
        del database[key]


def check_solve(**keywords):
    p = standard()
    with standard_solver(scheme=Minimax(), **keywords) as solver:
        assert_meets(solver, p.dense.error(solver.solve(p.f), p.dense.power(0.5, p.f)))


@pytest.mark.parametrize("choice", UNSAFE, ids=str)
def test_options_that_would_spoil_a_factor_do_not(choice, strategy):
    check_solve(strategy=strategy, petsc_options=choice)


@pytest.mark.parametrize("choice", UNSAFE_IN_ITERATIONS, ids=str)
def test_options_that_would_spoil_an_iteration_do_not(choice):
    check_solve(petsc_options=choice)


def test_nor_from_the_database_which_stays_as_it_was(given, strategy):
    keywords = given({"KSP_Diagonal_Scale": None, "ksp_reuse_preconditioner": 1, "ksp_atol": 9})
    before = PETSc.Options().getAll()
    check_solve(strategy=strategy, **keywords)
    assert PETSc.Options().getAll() == before


@pytest.mark.parametrize("choice", UNSAFE, ids=str)
def test_nor_the_preconditioner_which_measures_no_residual(choice):
    p = standard()
    load, x = p.dense.as_function(p.dense.M @ values(p.f)), fem.Function(p.V)
    pc = PETSc.PC().create(COMM)
    pc.setOperators(petsc_identity(load.x.petsc_vec))
    with FractionalPC(p.a, 0.5, bcs=p.bcs, rtol=1e-6, petsc_options=choice) as block:
        block.attach(pc)
        pc.apply(load.x.petsc_vec, x.x.petsc_vec)
    result = gather(p.V, x.x.array) * p.dense.free
    exact = p.dense.power(0.5, p.f)
    assert p.dense.norm(result - exact) < 1e-6 * p.dense.norm(exact)
    pc.destroy()


def petsc_identity(vec):
    return PETSc.Mat().createConstantDiagonal((vec.getSizes(),) * 2, 1.0, comm=COMM)


@pytest.mark.parametrize(
    "choice", [{"mat_mumps_icntl_25": 1}, {"mass_ksp_max_it": 1}, {"mass_pc_type": "none"}], ids=str
)
def test_options_that_are_refused_by_name(choice, given):
    with pytest.raises(ArgumentError, match=next(iter(choice))):
        standard_solver(**given(choice))


def test_a_matrix_type_that_is_meant_for_other_matrices():
    with options.inserted("", {"mat_type": "sbaij"}):
        check_solve()


def test_the_solve_with_M_may_be_watched(given, tmp_path):
    log = COMM.bcast(tmp_path / "view.txt")
    with standard_solver(**given({"mass_ksp_view": f":{log}"})) as solver:
        solver.solve(1)
    COMM.barrier()
    assert "chebyshev" in log.read_text()


@pytest.mark.serial
def test_the_manuals_way_to_the_command_line(tmp_path):
    page = (ROOT / "docs/petsc_options.md").read_text()
    program = tmp_path / "program.py"
    program.write_text(re.search(r"```python\n(.*?)```", page, re.S)[1])
    flags = re.search(r"python program.py (.*)", page)[1].split()
    assert "Linear fracpow_ solve converged" in output_of(program, *flags)


def chain_solver(n, choice):
    mat = petsc_matrix(2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1))
    ones = np.ones(mat.getLocalSize()[0], PETSc.ScalarType)
    solver = InnerSolver(mat, ones.real, "chain_", {"ksp_type": "preonly"} | choice)
    solver.set_up()
    return solver, ones[None]


def test_the_cg_round_a_lone_preconditioner_obeys_its_options(tmp_path):
    log = COMM.bcast(tmp_path / "reasons.txt")
    choice = {"pc_type": "jacobi", "ksp_converged_reason": f":{log}"}
    solver, b = chain_solver(100, choice | {"ksp_max_it": 49})
    with pytest.raises(SolveError, match=r"49 iterations. Raise 'ksp_max_it' under .* 'chain_'"):
        solver.solve(b, 1e-8)
    solver.destroy()
    solver, b = chain_solver(100, choice | {"ksp_max_it": 10**6})
    solver.solve(b, 1e-8)
    assert solver._iterative_ksp().max_it == 10**6
    solver.destroy()
    COMM.barrier()
    assert "iterations 50" in log.read_text()


def test_the_cg_that_the_package_chooses_follows_the_same_rules(given, tmp_path):
    log = COMM.bcast(tmp_path / "reasons.txt")
    unsafe = {"cg_ksp_diagonal_scale": True, "cg_ksp_atol": 1e3, "cg_ksp_constant_null_space": True}
    V = fem.functionspace(mesh.create_unit_cube(COMM, 14, 14, 14), ("Lagrange", 1))
    keywords = given(unsafe | {"cg_ksp_converged_reason": f":{log}"})
    a, x = form(V, 1.0, 4.0), ufl.SpatialCoordinate(V.mesh)[0]
    with FractionalSolver(a, 0.5, **keywords) as solver:
        u = solver.solve(x)
    with FractionalSolver(a, 0.5, petsc_options={"pc_type": "cholesky"}) as solver:
        np.testing.assert_allclose(values(u), values(solver.solve(x)), rtol=1e-6)
    COMM.barrier()
    assert "cg_ solve converged" in log.read_text()


def test_a_loose_solve_leaves_the_tolerance_of_later_ones():
    solver, b = chain_solver(100, {"ksp_type": "cg", "pc_type": "jacobi"})
    b = b * np.cos(np.arange(b.size))
    solver.solve(b, 0.5)
    np.testing.assert_allclose(solver.matrix @ solver.apply(b), b, atol=1e-10)
    solver.destroy()


@pytest.mark.parametrize("raises", [False, True])
def test_a_real_workspace_error_is_retried(raises, given, monkeypatch):
    true_report, statuses = mumps.report, []

    def report(pc):
        if result := true_report(pc):
            statuses.append(result.status)
        return result

    monkeypatch.setattr(mumps, "report", report)
    V = fem.functionspace(mesh.create_unit_cube(COMM, 14, 14, 14), ("Lagrange", 1))
    keywords = given({"mat_mumps_icntl_14": -50, "ksp_error_if_not_converged": raises})
    with FractionalSolver(form(V, 1.0, 4.0), 0.5, **keywords) as solver:
        np.testing.assert_allclose(values(solver.solve(1)), 0.5, rtol=1e-7)
    assert statuses[0] in mumps.WORKSPACE_TOO_SMALL


@pytest.mark.serial
@pytest.mark.parametrize(
    ("membership", "folder", "names"),
    [
        ("0::/slurm/job/step", "", ("memory.max", "memory.current", "inactive_file")),
        (
            "5:cpu:/other\n4:memory,hugetlb:/slurm/job/step",
            "memory",
            ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
        ),
    ],
    ids=["v2", "v1"],
)
def test_the_memory_limit_of_a_batch_job_is_seen(tmp_path, membership, folder, names):
    limit, use, cache = names
    job = f"sys/fs/cgroup/{folder}/slurm/job"
    for path, text in {
        "proc/meminfo": "MemTotal: 9000 kB\nMemAvailable: 8000 kB",
        "proc/self/cgroup": membership,
        f"{job}/{limit}": "5000",
        f"{job}/{use}": "2000",
        f"{job}/memory.stat": f"active_file 7\n{cache} 500",
        f"{job}/step/{limit}": "max",
        f"{job}/step/{use}": "1000",
    }.items():
        (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / path).write_text(text)
    assert memory.available_bytes(tmp_path) == 3500
    (tmp_path / "proc/self/cgroup").unlink()
    assert memory.available_bytes(tmp_path) == 8000 * 1024
