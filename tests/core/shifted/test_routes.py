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

from dolfinx_fracpow import FractionalSolver, MaternField, Minimax, OperatorError
from dolfinx_fracpow.core.shifted import iterative, routes
from dolfinx_fracpow.core.spectrum import bounds
from dolfinx_fracpow.core.strategies.krylov import planning
from forced_routes import ROUTES, forced_route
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
    assert route in solver.info.routes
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
            assert 0 < solver.info.iterations < 600


@pytest.mark.serial
def test_a_large_grid_is_over_relaxed_though_its_rows_share_patterns():
    scalars = unit_box(3, 24)[0]
    domain = scalars.mesh
    V = fem.functionspace(domain, ("Lagrange", 1, (2,)))
    w, phi = cases.arguments(V)
    a = ufl.inner(ufl.grad(w), ufl.grad(phi)) * ufl.dx
    loads = rough(scalars), constant(domain, 1)
    with FractionalSolver(a, 0.5, bcs=[zero_on_boundary(V)]) as solver:
        u = solver.solve(ufl.as_vector(loads))
    exact = ufl.as_vector([sine_solution(scalars, f, 0.5, 24) for f in loads])
    assert_meets(solver, relative_error(u, exact))
    assert "SSOR" in solver.info.routes


@pytest.mark.serial
@pytest.mark.parametrize(("spread", "is_relaxed"), [(0.0, True), (1.0, False)])
def test_rough_coefficients_are_not_over_relaxed(spread, is_relaxed):
    domain = mesh.create_unit_interval(COMM, 12_000)
    V = fem.functionspace(domain, ("Lagrange", 1))
    a = fem.Function(fem.functionspace(domain, ("DG", 0)))
    a.x.array[:] = np.random.default_rng(0).lognormal(0, spread, a.x.array.size)
    w, phi = cases.arguments(V)
    bilinear = a * ufl.inner(ufl.grad(w), ufl.grad(phi)) * ufl.dx
    with FractionalSolver(bilinear, 0.5, bcs=[zero_on_boundary(V)], rtol=1e-3) as solver:
        light = solver._assembled.operator.systems.costs.light_routes
    assert (routes.Route.RELAXATION in light) == is_relaxed


def test_a_huge_factor_is_the_only_one_and_is_used_more_often(monkeypatch):
    monkeypatch.setattr(planning, "_HUGE_FACTOR", 0)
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
    p = standard()
    with standard_solver(-1.5) as solver:
        solver.solve(1)
        mat = solver.matrix()
        x, y = mat.createVecs()
        x.set(1)
        mat.mult(x, y)
        assert solver.info.routes == ("factor",)
    with MaternField(p.V, 1.0, 0.3) as field:
        field.sample()
    assert field.info.routes == ("factor",)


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
        systems = solver._assembled.operator.systems
        costs, tried = systems.costs, systems.work.iterations
        u = solver.solve(rough(V))
    assert "factor" in solver.info.routes
    wasted = costs.iterating(routes.Route.INCOMPLETE, tried)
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
def test_a_lumped_mass_needs_no_solve(alpha):
    for (a, keywords), mass in [(cases.lumped_mass(), {}), (cases.floating(), {"mass": "lumped"})]:
        dense = Dense(a, keywords.get("bcs", ()), "lumped", cases.nullity(keywords))
        loads = [rough(dense.V), dense.as_function(dense.modes[:, 2])]
        with forced_route("Jacobi"), FractionalSolver(a, alpha, **keywords, **mass) as solver:
            for f in loads:
                assert_meets(solver, dense.error(solver.solve(f), dense.power(alpha, f)))
                assert solver.info.solves == 0
        assert solver.info.routes == ("no solve",)


@pytest.mark.parametrize("alpha", [-0.5, 0.5])
def test_a_large_lumped_cube_against_the_shifted_solves(cube, alpha):
    V, a, bcs = cube
    keywords = {"bcs": bcs, "mass": "lumped"}
    with FractionalSolver(a, alpha, **keywords) as solver:
        u, info = solver.solve(rough(V)), solver.info
    with FractionalSolver(a, alpha, rtol=1e-12, **keywords) as solver:
        error = relative_error(u, solver.evaluate(lambda lam: lam**-alpha, rough(V)))
    assert "no solve" in info.routes
    assert error < info.error_estimate <= 1e-8


def test_a_high_power_sharpens_a_loose_bound(route):
    p = standard()
    with standard_solver(9.5, strategy="krylov", rtol=1e-6) as solver:
        assert_meets(solver, p.dense.error(solver.solve(p.f), p.dense.power(9.5, p.f)), 1e-6)


@pytest.mark.parametrize("name", ["Jacobi", "SSOR"])
def test_a_pole_that_converges_too_slowly_gets_a_factor(name, monkeypatch):
    p = standard()
    monkeypatch.setattr(iterative, "_MOST_ITERATIONS", 2)
    with forced_route(name), standard_solver(strategy="krylov") as solver:
        assert_meets(solver, p.dense.error(solver.solve(p.f), p.dense.power(0.5, p.f)))
    assert "factor" in solver.info.routes


@pytest.mark.parametrize("memory", [None, 0])
def test_a_solver_in_constant_use_moves_to_factors_if_they_fit(memory):
    p, used = standard(), []
    with (
        forced_route("multigrid"),
        standard_solver(strategy="krylov", factor_memory=memory) as solver,
    ):
        for _ in range(4):
            assert_meets(solver, p.dense.error(solver.solve(p.f), p.dense.power(0.5, p.f)))
            used.append("multigrid" in solver.info.routes)
    assert used[0]
    assert used[-1] == (memory == 0)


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
