"""Powers by multigrid on all shifts, against dense algebra and sine transforms."""

import warnings

from support.exact import relative_error, sine_solution
from support.meshes import zero_on_boundary
from support.problems import laplacian, unit_box

import cases
import numpy as np
import pytest
import scipy.sparse
from dolfinx import fem, mesh
from petsc4py import PETSc
from random_cases import verdicts
from random_cases.suites.multishift import FAMILIES

from dolfinx_fracpow import GRM, UM, FracpowWarning, FractionalSolver, Minimax
from dolfinx_fracpow.core.multigrid import coarsening, kernel
from dolfinx_fracpow.core.rational.approximation import approximate_power
from dolfinx_fracpow.core.rational.single_sum import as_single_sum
from dolfinx_fracpow.core.strategies import multishift
from forced_routes import SHARED, forced_route
from helpers import (
    AMG,
    COMM,
    IS_COMPLEX,
    assert_meets,
    constant,
    form,
    from_petsc,
    petsc_matrix,
    petsc_vector,
    rough,
    square_space,
    standard,
    standard_solver,
)
from reference import Dense, values


@pytest.fixture(params=["as built", "GAMG"])
def deep(request, monkeypatch):
    """Several levels on a small problem, from either coarsening."""
    if request.param == "GAMG":
        monkeypatch.setattr(coarsening, "takes_boomeramg", lambda K: False)
    with forced_route(SHARED):
        yield


def assert_by_multishift(info, hierarchies=1):
    assert (info.strategy, info.routes) == ("multishift", ("multigrid",))
    assert (info.factorizations, info.hierarchies) == (0, hierarchies)


@pytest.mark.three_ranks
def test_a_default_solve_takes_iterations_that_do_not_grow_with_the_mesh():
    counts = []
    for cells in (50, 150):
        V, bc = unit_box(2, cells)
        with FractionalSolver(laplacian(V), 0.5, bcs=[bc]) as solver:
            u = solver.solve(rough(V))
        assert_meets(solver, relative_error(u, sine_solution(V, rough(V), 0.5, cells)))
        assert_by_multishift(solver.info)
        counts.append(solver.info.iterations / solver.info.solves)
    assert counts[1] < 1.4 * counts[0]


@pytest.mark.parametrize("alpha", [1, 2])
def test_a_rough_load_is_solved_once_for_each_whole_power(alpha):
    V, bc = unit_box(2, 50)
    f = fem.Function(V)
    f.x.array[:] = np.random.default_rng(COMM.rank).standard_normal(len(f.x.array))
    f.x.scatter_forward()
    with FractionalSolver(laplacian(V), alpha, bcs=[bc]) as solver:
        assert_meets(solver, relative_error(solver.solve(f), sine_solution(V, f, alpha, 50)))
    assert solver.info.solves == alpha


@pytest.mark.parametrize("case", cases.ALL)
def test_each_kind_of_problem(case, deep):
    a, keywords = case()
    dense = Dense(a, keywords.get("bcs", ()), keywords.get("mass"), cases.nullity(keywords))
    f = rough(dense.V)
    for alpha in (0.4, 1.3):
        with FractionalSolver(a, alpha, strategy="multishift", **keywords) as solver:
            assert_meets(solver, dense.error(solver.solve(f), dense.power(alpha, f)))
        assert solver.info.strategy == "multishift"


@pytest.mark.parametrize("count", [2, 3, 13])
def test_each_load_is_held_to_its_own_size(count, deep):
    p = standard()
    sizes = 10.0 ** np.linspace(-90, 90, count) * (1 + 2j * np.arange(count) if IS_COMPLEX else 1)
    loads = [p.dense.as_function(size * values(rough(p.V, k))) for k, size in enumerate(sizes)]
    with standard_solver() as solver:
        for f, u in zip(loads, solver.solve(loads), strict=True):
            assert_meets(solver, p.dense.error(u, p.dense.power(0.5, f)))
    assert_by_multishift(solver.info)


@pytest.mark.parametrize(("length", "diffusion"), [(1e-6, 1e12), (1e-9, 1e-30), (1e9, 1e40)])
@pytest.mark.three_ranks
def test_units_beyond_single_precision(length, diffusion, deep):
    V = square_space(12)
    V.mesh.geometry.x[:] *= length
    a = form(V, diffusion)
    dense, f = Dense(a, nullity=1), rough(V)
    with FractionalSolver(a, 0.5, nullspace="constant", rtol=1e-10) as solver:
        assert_meets(solver, dense.error(solver.solve(f), dense.power(0.5, f)), 1e-10)
    assert_by_multishift(solver.info)


@pytest.mark.three_ranks
def test_boundary_data_and_an_update(deep):
    V = square_space(12)
    data, diffusion = fem.Function(V), constant(V.mesh, 1)
    data.interpolate(lambda x: 1 + x[0] ** 2)
    bcs = [fem.dirichletbc(data, zero_on_boundary(V).dof_indices()[0].copy())]
    a, f = form(V, diffusion, 3.0), rough(V)
    with FractionalSolver(a, 0.5, bcs=bcs) as solver:
        for diffusion.value in (1, 0.01):
            solver.update(0.7)
            dense = Dense(a, bcs)
            assert_meets(
                solver, dense.error(solver.solve(f), dense.power(0.7, f) + dense.lifting())
            )
            assert_by_multishift(solver.info)
        solver.solve(f)
        assert_by_multishift(solver.info, hierarchies=0)


@pytest.mark.three_ranks
def test_a_matrix_that_does_not_coarsen():
    eigenvalues = np.geomspace(1, 1e4, 700)
    mat, f = petsc_matrix(np.diag(eigenvalues)), np.cos(np.arange(700.0))
    with FractionalSolver.from_matrices(mat, None, 0.5, strategy="multishift") as solver:
        u = from_petsc(solver.solve(petsc_vector(mat, f)))
    exact = f / np.sqrt(eigenvalues)
    assert_meets(solver, np.linalg.norm(u - exact) / np.linalg.norm(exact))
    assert_by_multishift(solver.info)


@pytest.mark.three_ranks
def test_ranks_without_unknowns(deep):
    """All rows lie on the last rank."""
    dense, matrices = standard().dense, []
    for whole in (dense.K, dense.M):
        block = whole[np.ix_(dense.free, dense.free)]
        rows = scipy.sparse.csr_array(block[: len(block) * (COMM.rank == COMM.size - 1)])
        csr = rows.indptr, rows.indices, rows.data.astype(PETSc.ScalarType)
        matrices.append(PETSc.Mat().createAIJ((rows.shape, rows.shape), csr=csr, comm=COMM))
    f, u = dense.modes[:, [0, 50]].sum(axis=1), np.zeros(len(dense.free), PETSc.ScalarType)
    with FractionalSolver.from_matrices(*matrices, 0.5) as solver:
        u[dense.free] = from_petsc(solver.solve(petsc_vector(matrices[0], f[dense.free])))
    exact = dense.modes[:, [0, 50]] @ dense.eigenvalues[[0, 50]] ** -0.5
    assert_meets(solver, dense.norm(u - exact) / dense.norm(exact))
    assert_by_multishift(solver.info)


@pytest.mark.parametrize(
    "keywords",
    [
        {"petsc_options": AMG},
        {"petsc_options": {"pc_type": "cholesky"}},
        {"petsc_options": {"cg_ksp_max_it": 500}},
        {"scheme": UM(m=8, N=500)},
    ],
    ids=["a named CG", "a named factor", "options for a KSP", "too many shifts"],
)
def test_what_it_cannot_take_goes_to_another_strategy(keywords):
    p = standard()
    with standard_solver(strategy="multishift", **keywords) as solver:
        assert_meets(solver, p.dense.error(solver.solve(p.f), p.dense.power(0.5, p.f)))
    assert solver.info.strategy == "krylov"


def test_a_solve_that_turns_out_slow_is_done_by_another_strategy(monkeypatch):
    monkeypatch.setattr(multishift, "_PATIENCE", 0)
    monkeypatch.setattr(multishift, "_GRACE", 3)
    p = standard()
    with standard_solver(strategy="multishift") as solver:
        assert_meets(solver, p.dense.error(solver.solve(p.f), p.dense.power(0.5, p.f)))
    assert solver.info.strategy != "multishift"


@pytest.mark.parametrize("variable", ["CC", "XDG_CACHE_HOME"])
@pytest.mark.three_ranks
def test_without_a_kernel_on_one_rank_it_says_so_once(variable, monkeypatch):
    p = standard()
    with standard_solver() as solver:
        solver.solve(p.f)
    if COMM.rank == COMM.size - 1:
        # A file is neither a compiler nor a folder.
        monkeypatch.setenv(variable, __file__)
    monkeypatch.setattr(kernel, "_on_this_rank", kernel._on_this_rank.__wrapped__)
    monkeypatch.setattr(kernel, "_given_warnings", set())
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FracpowWarning)
        for _ in range(2):
            with standard_solver(strategy="multishift") as solver:
                assert_meets(solver, p.dense.error(solver.solve(p.f), p.dense.power(0.5, p.f)))
    assert [variable in str(warning.message) for warning in caught] == [True]
    assert (solver.info.strategy != "multishift", solver.info.hierarchies) == (True, 0)


def test_steps_that_lose_digits_are_noticed(deep):
    """A rough result under a tiny eigenvalue: CG's steps are far larger than the solution."""
    V = fem.functionspace(mesh.create_unit_interval(COMM, 150), ("Lagrange", 1))
    a = fem.Function(fem.functionspace(V.mesh, ("DG", 0)))
    a.interpolate(lambda x: np.where(abs(x[0] - 0.5) < 0.2, 1, 1e-7))
    bilinear, bcs, f = form(V, a), [zero_on_boundary(V)], rough(V)
    dense = Dense(bilinear, bcs)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FracpowWarning)
        with FractionalSolver(bilinear, -0.08, bcs=bcs, strategy="multishift") as solver:
            u = solver.solve(f)
        with FractionalSolver(bilinear, -0.08, bcs=bcs, petsc_options={"pc_type": "lu"}) as direct:
            exact = values(direct.solve(f))
    assert solver.info.strategy == "krylov"
    assert dense.error(u, exact) < solver.info.error_estimate + direct.info.error_estimate < 1e-4


@pytest.mark.serial
@pytest.mark.parametrize("scheme", [GRM(), GRM(m=1, N=1, L=3), UM(m=2, N=300), Minimax(5)], ids=str)
@pytest.mark.parametrize("alpha", [-1.3, 1e-3, 0.5, 0.999])
def test_a_scheme_as_one_sum(scheme, alpha):
    function = approximate_power(scheme, alpha, 7.0, 3e7, 1e-9).function
    single, error = as_single_sum(function, 7.0, 3e7, 1e-10)
    lam = np.geomspace(7, 3e7, 5000)
    assert np.abs(single(lam) / function(lam) - 1).max() <= error <= 1e-10
    assert single.weights.min() > 0 == single.constants[0]
    assert single.shifts.size <= min(26, function.shifts.size + 1)


@pytest.mark.serial
def test_a_graph_with_empty_rows_does_not_reach_hypre():
    (case,) = verdicts.cases([16390], COMM, FAMILIES)
    assert "graph" in case.trial.description
    assert case.verdict not in verdicts.FAILURES
    assert not coarsening.takes_boomeramg(petsc_matrix(np.diag([1.0, 0, 1])))


@pytest.mark.serial
def test_a_slice_of_the_campaign():
    seeds = [10 * problem + trial for problem in range(6) for trial in range(3)]
    found = list(verdicts.cases(seeds, COMM, [FAMILIES[0], *FAMILIES[-2:]]))
    assert [str(case) for case in found if case.verdict in verdicts.FAILURES] == []
    assert sum(case.verdict == verdicts.MET for case in found) > len(found) / 2
