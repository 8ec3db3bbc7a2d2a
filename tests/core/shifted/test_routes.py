"""The choice between a factor and CG, and each route's results, refusals and retreats."""

from contextlib import ExitStack

from support.exact import relative_error, sine_solution
from support.meshes import zero_on_boundary
from support.problems import laplacian, unit_box

import cases
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

from dolfinx_fracpow import FractionalSolver, Minimax, OperatorError, SolveError
from dolfinx_fracpow.core.shifted import iterative, systems
from dolfinx_fracpow.core.shifted.costs import factor_costs
from dolfinx_fracpow.core.spectrum import bounds, without_factor
from dolfinx_fracpow.core.strategies.krylov import planning
from forced_routes import ROUTES, SHARED, forced_route
from helpers import (
    AMG,
    COMM,
    assert_meets,
    constant,
    form,
    petsc_matrix,
    rough,
    standard,
    standard_solver,
)
from reference import Dense

CELLS = 18


@pytest.fixture(params=ROUTES)
def route(request, monkeypatch):
    # On so small a problem, a pole would rightly give way to a factor.
    monkeypatch.setattr(planning, "_SLOW_SOLVE", 1e6)
    monkeypatch.setattr(iterative, "_PATIENCE", 1e6)
    with forced_route(request.param):
        yield request.param


@pytest.fixture(scope="module")
def cube():
    V, bc = unit_box(3, CELLS)
    return V, laplacian(V), [bc]


@pytest.mark.three_ranks
@pytest.mark.parametrize("alpha", [-0.5, 0.3, 1, 1.6])
def test_each_route_meets_rtol(route, alpha):
    p = standard()
    with standard_solver(alpha, strategy="krylov") as solver:
        assert_meets(solver, p.dense.error(solver.solve(p.f), p.dense.power(alpha, p.f)))
    assert "multigrid" in solver.info.routes
    assert solver.info.hierarchies == (route == SHARED)
    assert "factor" not in solver.info.routes
    assert solver.info.iterations > solver.info.solves
    assert p.dense.eigenvalues[0] / 4 < solver.info.spectrum[0] < p.dense.eigenvalues[0]


@pytest.mark.parametrize("case", cases.ALL)
def test_each_kind_of_problem_without_a_factor(case):
    a, keywords = case()
    dense = Dense(a, keywords.get("bcs", ()), keywords.get("mass"), cases.nullity(keywords))
    f, exact = rough(dense.V), dense.power(0.4, rough(dense.V))
    for name in ROUTES:
        with forced_route(name), FractionalSolver(a, 0.4, strategy="krylov", **keywords) as solver:
            assert_meets(solver, dense.error(solver.solve(f), exact))
        assert solver.info.spectrum[0] < dense.eigenvalues[0]


def test_indefinite_and_singular_operators_are_refused(route):
    p = standard()
    least, mass = p.dense.eigenvalues[0], ufl.inner(*cases.arguments(p.V)) * ufl.dx
    problems = [
        (p.a - constant(p.V.mesh, q * least) * mass, {"bcs": p.bcs}) for q in (1 + 1e-7, 1, 20)
    ]
    problems += [(form(p.V), {}), (cases.interior_penalty(1.5)[0], {})]
    problems += [(cases.rigid_body_modes()[0], {"nullspace": "constant"})]
    for a, keywords in problems:
        with pytest.raises(OperatorError, match="indefinite or singular"):
            FractionalSolver(a, 0.5, **keywords)


@pytest.mark.parametrize("hidden", [-1e5, 1e-3])
def test_an_eigenvalue_that_smooth_vectors_miss(route, hidden):
    K = np.diag(np.geomspace(1, 1e6, 200))
    K[150:152, 150:152] = 1e6 + hidden / 2 * np.array([[1, -1], [-1, 1]])
    if hidden < 0:
        with pytest.raises(OperatorError, match="indefinite"):
            FractionalSolver.from_matrices(petsc_matrix(K), None, 0.5)
        return
    mat = petsc_matrix(K)
    with FractionalSolver.from_matrices(mat, None, 0.5, rtol=1e-2) as solver:
        solver.solve(mat.createVecRight())
    assert hidden / 4 < solver.info.spectrum[0] < hidden


@pytest.mark.three_ranks
def test_a_cube_is_solved_without_a_factor(cube):
    V, a, bcs = cube
    with FractionalSolver(a, 0.5, bcs=bcs) as solver:
        for f in (constant(V.mesh, 1), rough(V)):
            assert_meets(solver, relative_error(solver.solve(f), sine_solution(V, f, 0.5, CELLS)))
            assert solver.info.factorizations == 0
            assert 0 < solver.info.iterations < 40


def test_a_vector_space_on_a_large_grid():
    scalars = unit_box(3, 14)[0]
    domain = scalars.mesh
    V = fem.functionspace(domain, ("Lagrange", 1, (2,)))
    w, phi = cases.arguments(V)
    a = ufl.inner(ufl.grad(w), ufl.grad(phi)) * ufl.dx
    loads = rough(scalars), constant(domain, 1)
    with FractionalSolver(a, 0.5, bcs=[zero_on_boundary(V)]) as solver:
        u = solver.solve(ufl.as_vector(loads))
    exact = ufl.as_vector([sine_solution(scalars, f, 0.5, 14) for f in loads])
    assert_meets(solver, relative_error(u, exact))
    assert solver.info.strategy == "multishift"


def test_a_huge_factor_is_the_only_one_and_is_used_more_often(monkeypatch):
    monkeypatch.setattr(planning, "_HUGE_FACTOR", 0)
    monkeypatch.setattr(without_factor, "SMALL", np.inf)
    V, bc = unit_box(2, 300)
    with FractionalSolver(laplacian(V), 0.5, bcs=[bc]) as solver:
        u = solver.solve(rough(V))
        shifts = [pole.shift for pole in planning.plan_poles(solver._assembled.operator).poles]
    assert_meets(solver, relative_error(u, sine_solution(V, rough(V), 0.5, 300)))
    assert solver.info.factorizations == 1
    assert shifts.count(0) > 1


def test_dirichlet_data_need_no_factor_either(cube):
    V, a, bcs = cube
    plane = fem.Function(V)
    plane.interpolate(lambda x: 1 + x[0] - 2 * x[2])
    bc = fem.dirichletbc(plane, bcs[0].dof_indices()[0].copy())
    with FractionalSolver(a, 0.5, bcs=[bc]) as solver:
        assert relative_error(solver.solve(0), plane) < 1e-8
    assert solver.info.factorizations == 0


@pytest.mark.parametrize(
    ("keywords", "expected"),
    [
        ({"petsc_options": {"mat_mumps_icntl_14": 40}}, "factor"),
        ({"petsc_options": {"pc_type": "cholesky"}}, "factor"),
        ({"petsc_options": AMG}, f"cg with {AMG['pc_type']}"),
        ({"strategy": "recurrence", "scheme": Minimax()}, "factor"),
    ],
    ids=["mumps", "cholesky", "amg", "recurrence"],
)
def test_a_named_solver_and_the_recurrence_are_left_alone(cube, keywords, expected):
    V, a, bcs = cube
    with FractionalSolver(a, 0.5, bcs=bcs, rtol=1e-3, **keywords) as solver:
        u = solver.solve(1)
    assert_meets(solver, relative_error(u, sine_solution(V, constant(V.mesh, 1), 0.5, CELLS)), 1e-3)
    assert set(solver.info.routes) - {"Jacobi"} == {expected}


def test_what_must_be_linear_keeps_its_factors(route):
    with standard_solver(-1.5) as solver:
        solver.solve(1)
        mat = solver.matrix()
        x, y = mat.createVecs()
        x.set(1)
        mat.mult(x, y)
        assert solver.info.routes == ("factor",)


def elasticity(cells, bulk=1.0):
    domain = mesh.create_box(COMM, [(0, 0, 0), np.divide(cells, cells[1])], cells)
    V = fem.functionspace(domain, ("Lagrange", 1, (3,)))
    w, phi = cases.arguments(V)
    shear = 2 * ufl.inner(ufl.sym(ufl.grad(w)), ufl.sym(ufl.grad(phi)))
    a = (shear + constant(domain, bulk) * ufl.inner(ufl.div(w), ufl.div(phi))) * ufl.dx
    return V, a, [zero_on_boundary(V, lambda x: x[0] < 1e-9)]


@pytest.mark.slow
def test_slow_convergence_falls_back_to_a_factor():
    V, a, bcs = elasticity((17, 17, 17), bulk=1e5)
    with FractionalSolver(a, 0.5, bcs=bcs, rtol=1e-3) as solver:
        used = solver._assembled.operator.systems
        costs, tried = used.costs, used.work.iterations
        u = solver.solve(rough(V))
    assert "factor" in solver.info.routes
    wasted = tried * costs.step_on_all_lanes
    assert 0 < wasted < 0.3 * (2 * costs.factor + 30 * costs.back_solve)
    with FractionalSolver(
        a, 0.5, bcs=bcs, rtol=1e-5, petsc_options={"pc_type": "cholesky"}
    ) as solver:
        assert relative_error(u, solver.solve(rough(V))) < 1e-3


@pytest.mark.parametrize("source", ["form", "matrices", "groups"])
def test_multigrid_gets_the_blocks_and_the_rigid_body_modes(source):
    V, a, bcs = elasticity((16, 4, 4))
    options = {"ksp_type": "cg", "pc_type": "gamg"}
    keywords = {"petsc_options": options, "rtol": 1e-4, "strategy": "recurrence"}
    if source == "groups":
        keywords |= {"scheme": Minimax(2), "shift_groups": COMM.size}
    solver, f = FractionalSolver(a, 0.9 if source == "groups" else 1, bcs=bcs, **keywords), rough(V)
    with ExitStack() as stack:
        pencil = stack.enter_context(solver)._assembled.operator.pencil
        assert pencil.K.mat.getBlockSize() == 3
        if source == "matrices":
            solver = FractionalSolver.from_matrices(pencil.K.mat, pencil.M.mat, 1, **keywords)
            stack.enter_context(solver)
            f = pencil.M.mat.getDiagonal()
        for _ in range(2):
            solver.solve(f)
    # Without the modes, the first solve takes over 100.
    assert solver.info.iterations / solver.info.solves < 40


@pytest.mark.three_ranks
@pytest.mark.parametrize("alpha", [-0.6, 0.1, 0.9])
def test_a_lumped_mass_on_the_hierarchy(alpha):
    for (a, keywords), mass in [(cases.lumped_mass(), {}), (cases.floating(), {"mass": "lumped"})]:
        dense = Dense(a, keywords.get("bcs", ()), "lumped", cases.nullity(keywords))
        loads = [rough(dense.V), dense.as_function(dense.modes[:, 2])]
        with forced_route(SHARED), FractionalSolver(a, alpha, **keywords, **mass) as solver:
            for f in loads:
                assert_meets(solver, dense.error(solver.solve(f), dense.power(alpha, f)))
        assert solver.info.strategy == "multishift"


@pytest.mark.parametrize("alpha", [-0.5, 0.5])
def test_a_large_lumped_cube_against_a_krylov_space(cube, alpha):
    V, a, bcs = cube
    keywords = {"bcs": bcs, "mass": "lumped"}
    with FractionalSolver(a, alpha, **keywords) as solver:
        u, info = solver.solve(rough(V)), solver.info
    with FractionalSolver(a, alpha, rtol=1e-12, **keywords) as solver:
        error = relative_error(u, solver.evaluate(lambda lam: lam**-alpha, rough(V)))
    assert info.strategy == "multishift"
    assert error < info.error_estimate <= 1e-8


def test_a_high_power_sharpens_a_loose_bound(route):
    p = standard()
    with standard_solver(9.5, strategy="krylov", rtol=1e-6) as solver:
        assert_meets(solver, p.dense.error(solver.solve(p.f), p.dense.power(9.5, p.f)), 1e-6)


def test_a_pole_that_converges_too_slowly_gets_a_factor(route, monkeypatch):
    p = standard()
    monkeypatch.setattr(iterative, "MOST_ITERATIONS", 2)
    with standard_solver(strategy="krylov") as solver:
        assert_meets(solver, p.dense.error(solver.solve(p.f), p.dense.power(0.5, p.f)))
    assert "factor" in solver.info.routes


@pytest.mark.parametrize("stage", [iterative, without_factor], ids=["a pole", "the bounds"])
def test_a_factor_that_has_no_room_is_not_started(route, stage, monkeypatch):
    monkeypatch.setattr(stage, "MOST_ITERATIONS", 2)
    monkeypatch.setattr(
        without_factor, "_budget", lambda costs: 0 if stage is without_factor else 99
    )
    monkeypatch.setattr(without_factor, "_USUAL_ITERATIONS", 0)
    monkeypatch.setattr(systems.ShiftedSystems, "has_room_for_a_factor", False)
    monkeypatch.setattr(systems.ShiftedSystems, "factor", None)
    with (
        pytest.raises(SolveError, match="more than is free"),
        standard_solver(strategy="krylov") as s,
    ):
        s.solve(standard().f)


def test_many_ranks_favour_multigrid():
    # A cube of 10⁷ unknowns. The unit of cost shrinks with the ranks, and MUMPS less so.
    one, many = (factor_costs(10**7, 2e10, 7e14, ranks) for ranks in (1, 256))
    assert np.divide(many, one) == pytest.approx(16)


def test_gamg_coarsens_again_for_each_shift():
    V, bc = unit_box(2, 80)
    keywords = {"bcs": [bc], "scheme": Minimax(5), "strategy": "recurrence", "factor_memory": 0}
    counts = []
    for more in ({}, {"pc_gamg_reuse_interpolation": True}):
        options = {"ksp_type": "cg", "pc_type": "gamg", **more}
        with FractionalSolver(laplacian(V), 0.5, petsc_options=options, **keywords) as solver:
            # The second solve begins with the largest shift, on a new KSP.
            for _ in range(2):
                solver.solve(rough(V))
            counts.append(solver.info.iterations)
    assert counts[0] < 0.7 * counts[1]


@pytest.mark.parametrize("memory", [None, 0])
def test_a_solver_in_constant_use_moves_to_factors_if_they_fit(memory, monkeypatch):
    monkeypatch.setattr(planning, "_SLOW_SOLVE", 1e6)
    p, used = standard(), []
    with (
        forced_route(SHARED),
        standard_solver(strategy="krylov", factor_memory=memory) as solver,
    ):
        for _ in range(4):
            assert_meets(solver, p.dense.error(solver.solve(p.f), p.dense.power(0.5, p.f)))
            used.append("factor" in solver.info.routes)
    assert not used[0]
    assert used[-1] == (memory is None)


@pytest.mark.parametrize(
    "case", [cases.robin, cases.floating, cases.curl_curl, cases.on_three_ranks(cases.one_free_dof)]
)
def test_the_hurried_bound_of_a_large_factor(case, monkeypatch):
    monkeypatch.setattr(bounds, "_DEAR_SOLVES", 0)
    a, keywords = case()
    dense = Dense(a, keywords.get("bcs", ()), None, cases.nullity(keywords))
    f = rough(dense.V)
    for alpha in (-1.5, 0.5, 1.5, 4.5):
        with FractionalSolver(a, alpha, strategy="krylov", **keywords) as solver:
            assert_meets(solver, dense.error(solver.solve(f), dense.power(alpha, f)))
        assert dense.eigenvalues[0] / 4 < solver.info.spectrum[0] < dense.eigenvalues[0]
