"""solver.gradient against dense algebra and Taylor's theorem."""

from functools import cache
from types import SimpleNamespace

from support.exact import integral
from support.meshes import boundary_facets, interval, zero_on_boundary

import basix.ufl
import numpy as np
import pytest
import ufl
from constrained import Constrained, periodic_rows
from dense_gradient import Jacobian, Weights, entries, load_form, relative_error
from dolfinx import fem, mesh
from petsc4py import PETSc

from dolfinx_fracpow import (
    AccuracyWarning,
    ArgumentError,
    FractionalSolver,
    Load,
    Minimax,
    Periodic,
)
from dolfinx_fracpow.derivatives.form_derivatives import FormDerivatives
from dolfinx_fracpow.solver import derivatives_of
from forced_routes import ROUTES, forced_route
from helpers import AMG, COMM, IS_COMPLEX, constant, form, petsc_matrix, rough, square_space
from reference import Dense, values

JACOBI = {"ksp_type": "cg", "pc_type": "jacobi"}


def field(V, formula):
    function = fem.Function(V)
    function.interpolate(formula)
    return function


@cache
def problem():
    """The log of the diffusion and the reaction are functions, and so is the weight of the mass."""
    V = square_space(12)
    m = field(V, lambda x: np.sin(3 * x[0]) * x[1])
    q, rho = field(V, lambda x: 2 + x[0]), field(V, lambda x: 1 + x[1] ** 2)
    w, phi = ufl.TrialFunction(V), ufl.TestFunction(V)
    a, mass, bcs = form(V, ufl.exp(m), q), rho * ufl.inner(w, phi) * ufl.dx, [zero_on_boundary(V)]
    loads = {
        "rough": (rough(V), rough(V, 1)),
        "smooth": (field(V, lambda x: 1 + x[0]), field(V, lambda x: np.cos(x[0] + x[1]))),
        "apart": tuple(
            field(V, lambda x, at=at: np.hypot(x[0] - at, x[1] - at) < 0.1) for at in (0.17, 0.83)
        ),
    }
    jacobians = {"dm": Jacobian(a, m), "dq": Jacobian(a, q, step=1), "dense": Dense(a, bcs)}
    return SimpleNamespace(
        V=V, m=m, q=q, rho=rho, a=a, mass=mass, bcs=bcs, loads=loads, **jacobians
    )


def assert_agree(results, exact, rtol=1e-8):
    errors = [relative_error(*pair) for pair in zip(results, exact, strict=True)]
    assert max(errors) <= 10 * rtol, errors


def check(alpha, loads="rough", bcs=None, dense=None, **keywords):
    """Solve, differentiate with respect to m, q, f and α, and return the gradient's record."""
    p = problem()
    (f, c), dense = p.loads[loads], dense or p.dense
    nullity = int("nullspace" in keywords)
    exact = Weights(dense, alpha, dense.M @ values(f), values(c), nullity)
    with FractionalSolver(p.a, alpha, bcs=p.bcs if bcs is None else bcs, **keywords) as solver:
        solver.solve(f)
        results = solver.gradient(f, Load(c), [p.m, "alpha", p.q, f])
    expected = [p.dm.against(exact.K), exact.alpha, p.dq.against(exact.K), dense.M @ exact.b]
    assert_agree(results, expected, keywords.get("rtol", 1e-8))
    assert solver.info.error_estimate <= 10 * keywords.get("rtol", 1e-8)
    return solver.info


@pytest.mark.parametrize("loads", ["rough", "smooth", "apart"])
@pytest.mark.parametrize("alpha", [0.02, 0.5, 1.0, 2.6, -0.4, -1.5])
def test_agrees_with_dense_algebra_and_factors_nothing(alpha, loads):
    assert check(alpha, loads).factorizations == 0


@pytest.mark.parametrize(("alpha", "rtol"), [(0.3, 1e-3), (0.3, 1e-11), (20, 1e-6), (-6.5, 1e-6)])
def test_other_tolerances_and_extreme_exponents(alpha, rtol):
    check(alpha, rtol=rtol)


@pytest.mark.parametrize(
    "keywords",
    [
        {"petsc_options": AMG},
        {"petsc_options": JACOBI},
        {"strategy": "krylov"},
        {"strategy": "recurrence"},
        {"strategy": "recurrence", "scheme": Minimax()},
        {"strategy": "recurrence", "scheme": Minimax(), "factor_memory": 1e9},
    ],
    ids=str,
)
def test_every_route(keywords):
    assert check(0.4, **keywords).factorizations == 0


@pytest.mark.parametrize("route", ROUTES)
def test_routes_without_a_factor(route):
    with forced_route(route):
        info = check(0.4, strategy="krylov", factor_memory=0)
    assert info.factorizations == 0
    assert set(info.routes) - {"Jacobi"} == {"multigrid"}


def test_solvers_that_hold_no_factor():
    check(0.4, factor_memory=0)
    check(0.4, strategy="recurrence", scheme=Minimax(), shift_groups=COMM.size)


@pytest.mark.three_ranks
@pytest.mark.parametrize("alpha", [0.6, -0.6])
def test_dirichlet_data(alpha):
    p = problem()
    dofs = fem.locate_dofs_topological(p.V, 1, boundary_facets(p.V.mesh))
    bcs = [fem.dirichletbc(field(p.V, lambda x: 1 + x[0] * x[1]), dofs)]
    assert check(alpha, bcs=bcs, dense=Dense(p.a, bcs)).factorizations == 0


@pytest.mark.three_ranks
def test_constant_dirichlet_data_do_not_spoil_a_derivative_in_silence():
    """Their extension is constant for every diffusivity, so the exact derivative is unchanged."""
    p = problem()
    f, c = p.loads["smooth"]
    dofs = fem.locate_dofs_topological(p.V, 1, boundary_facets(p.V.mesh))

    def derivative(level, **keywords):
        bcs = [fem.dirichletbc(constant(p.V.mesh, level), dofs, p.V)]
        with FractionalSolver(form(p.V, ufl.exp(p.m)), 0.5, bcs=bcs, **keywords) as solver:
            return entries(solver.gradient(f, Load(c), [p.m])[0])

    exact, raised = derivative(0), derivative(1e4, petsc_options=JACOBI)
    assert np.linalg.norm(raised - exact) < 1e-7 * np.linalg.norm(exact)
    with pytest.warns(AccuracyWarning):
        derivative(1e10)


def test_a_lumped_mass():
    p = problem()
    check(0.7, mass="lumped", dense=Dense(p.a, p.bcs, "lumped"))


@pytest.mark.parametrize("mass", [None, "lumped"])
def test_periodic(mass):
    p, shifts = problem(), [(1, 0), (0, 1)]
    dense = Constrained(p.a, periodic_rows(p.V, shifts), mass=mass)
    check(0.6, bcs=[], dense=dense, mass=mass, constraints=Periodic(shifts))


@cache
def weighted():
    """With no reaction and no condition there is a null space, which the weight of M tilts."""
    p = problem()
    f, a = p.loads["smooth"][0], form(p.V, ufl.exp(p.m))
    load = load_form(f, p.V, p.mass)
    dM, db = (Jacobian(linear, p.rho, step=1) for linear in (p.mass, load))
    return SimpleNamespace(f=f, a=a, dM=dM, db=db)


@pytest.mark.parametrize(("alpha", "is_singular"), [(-0.7, False), (0.45, True)])
def test_the_mass_and_a_null_space(alpha, is_singular):
    p, s, c = problem(), weighted(), problem().loads["rough"][1]
    keywords = {"nullspace": "constant"} if is_singular else {"bcs": p.bcs}
    dense = Dense(s.a, keywords.get("bcs", ()), p.mass)
    exact = Weights(dense, alpha, dense.M @ values(s.f), values(c), int(is_singular))
    expected = [
        p.dm.against(exact.K),
        s.dM.against(exact.M) + s.db.against(exact.b),
        dense.M @ exact.b,
    ]
    with FractionalSolver(s.a, alpha, mass=p.mass, **keywords) as solver:
        assert_agree(solver.gradient(s.f, Load(c), [p.m, p.rho, s.f]), expected)
        # The tangent is the transpose of the gradient.
        directions = [rough(p.V, seed) for seed in (2, 3, 4)]
        for parameter, direction, slope in zip(
            [p.m, p.rho, s.f], directions, expected, strict=True
        ):
            du = derivatives_of(solver).tangent(alpha, s.f, [parameter], [direction.x.array])
            assert values(c) @ values(du) == pytest.approx(slope @ values(direction), rel=1e-6)


@pytest.mark.slow
def test_constants_other_spaces_and_a_linear_form():
    V = square_space(7, ("Lagrange", 2), cell_type=mesh.CellType.quadrilateral)
    domain, x = V.mesh, ufl.SpatialCoordinate(V.mesh)
    domain.geometry.x[:, 0] *= 1 + 0.3 * domain.geometry.x[:, 1]
    w, phi = ufl.TrialFunction(V), ufl.TestFunction(V)
    axis, robin = (
        fem.Constant(domain, np.array([0.8, 0.3], PETSc.ScalarType)),
        constant(domain, 1.5),
    )
    cells = field(fem.functionspace(domain, ("DG", 0)), lambda x: 1 + x[0])
    tensor = cells**2 * ufl.Identity(2) + ufl.outer(axis, axis)
    a = ufl.inner(tensor * ufl.grad(w), ufl.grad(phi)) * ufl.dx
    a += ufl.exp(robin * x[0]) * ufl.inner(w, phi) * ufl.ds
    f = ufl.inner(ufl.sin(robin * x[1]) * axis, ufl.grad(phi)) * ufl.dx + ufl.conj(phi) * ufl.dx
    dense, c = Dense(a), rough(V)
    exact = Weights(dense, 0.5, dense.load(f), values(c))
    with FractionalSolver(a, 0.5) as solver:
        results = solver.gradient(f, Load(c), (axis, robin, cells))
    assert [np.shape(result) for result in results[:2]] == [(2,), ()]
    assert results[2].function_space is cells.function_space
    assert_agree(
        results,
        [
            Jacobian(a, z).against(exact.K) + Jacobian(f, z).against(exact.b)
            for z in (axis, robin, cells)
        ],
    )


@pytest.mark.slow
def test_subdomains_interior_facets_and_quadrature_elements():
    V = square_space(5, ("DG", 1))
    domain, w, phi = V.mesh, ufl.TrialFunction(V), ufl.TestFunction(V)
    m, penalty = rough(fem.functionspace(domain, ("Lagrange", 1))), constant(domain, 3.0)
    element = basix.ufl.quadrature_element(domain.basix_cell(), degree=2)
    q = fem.Function(fem.functionspace(domain, element))
    q.x.array[:] = 2
    count = domain.topology.index_map(2).size_local + domain.topology.index_map(2).num_ghosts
    cells = np.arange(count, dtype=np.int32)
    sides = 1 + (mesh.compute_midpoints(domain, 2, cells)[:, 0] > 0.5).astype(np.int32)
    dx = ufl.dx(domain, subdomain_data=mesh.meshtags(domain, 2, cells, sides))
    a = ufl.exp(m) * ufl.inner(ufl.grad(w), ufl.grad(phi)) * dx((1, 2))
    a += (2 + m**3) * ufl.inner(w, phi) * dx(1) + q**2 * ufl.inner(w, phi) * dx(2)
    a += ufl.exp(penalty + ufl.avg(m)) * ufl.inner(ufl.jump(w), ufl.jump(phi)) * ufl.dS
    dense, f, c = Dense(a), rough(V), rough(V, 1)
    exact = Weights(dense, 0.5, dense.M @ values(f), values(c))
    with FractionalSolver(a, 0.5) as solver:
        results = solver.gradient(f, Load(c), [m, penalty, q])
    assert_agree(results, [Jacobian(a, z).against(exact.K) for z in (m, penalty, q)])


def test_a_taylor_test_has_order_2_and_compiles_once(monkeypatch):
    p = problem()
    f, data = p.loads["smooth"]
    u, start = fem.Function(p.V), p.m.x.array.copy()
    dJ = ufl.inner(2 * (u - data), ufl.TestFunction(p.V)) * ufl.dx
    if not IS_COMPLEX:
        dJ = ufl.derivative((u - data) ** 2 * ufl.dx, u)
    direction, remainders = rough(p.V, 5), []
    with FractionalSolver(p.a, 0.6, bcs=p.bcs, rtol=1e-11) as solver:
        J = integral(p.V.mesh, (solver.solve(f, u) - data) ** 2)
        dm, dalpha = solver.gradient(f, dJ, [p.m, "alpha"])
        slope = entries(dm) @ entries(direction) + 0.3 * dalpha
        monkeypatch.setattr(FormDerivatives, "_compile", None)
        try:
            for h in (2e-3, 1e-3, 5e-4):
                p.m.x.array[:] = start + h * direction.x.array
                solver.update(0.6 + 0.3 * h)
                moved = integral(p.V.mesh, (solver.solve(f, u) - data) ** 2)
                remainders.append(abs(moved - J - h * slope))
                solver.gradient(f, dJ, [p.m])
        finally:
            p.m.x.array[:] = start
    np.testing.assert_allclose(-np.diff(np.log2(remainders)), 2, atol=0.02)


def test_ghosts_are_current_and_a_load_is_a_parameter():
    p = problem()
    b, c = p.loads["rough"]
    with FractionalSolver(p.a, 0.5, bcs=p.bcs) as solver:
        (result,) = solver.gradient(Load(b), Load(c), [b])
    assert_agree([result], [Weights(p.dense, 0.5, values(b), values(c)).b])
    before = result.x.array.copy()
    result.x.scatter_forward()
    assert all(COMM.allgather(np.array_equal(before, result.x.array)))


def test_zeros_that_are_true():
    p, zero = problem(), fem.Function(problem().V)
    f, c = p.loads["rough"]
    exact = Weights(p.dense, 0.5, values(f), values(c))
    with FractionalSolver(p.a, 0.5, bcs=p.bcs) as solver:
        dm, df, dalpha = solver.gradient(zero, Load(c), [p.m, zero, "alpha"])
        assert_agree([df], [p.dense.M @ exact.b])
        results = [dm, dalpha, *solver.gradient(f, Load(zero), [p.m, f, "alpha"])]
        solver.update(0.0)
        results += solver.gradient(f, Load(c), [p.m])
        assert solver.gradient(f, Load(c), []) == []
    assert not any(entries(result).any() for result in results)


def test_round_off_is_reported_at_the_callers_line():
    p = problem()
    eigenvector = p.dense.as_function(p.dense.modes[:, 0])
    with FractionalSolver(p.a, -8.5, bcs=p.bcs) as solver, pytest.warns(AccuracyWarning) as caught:
        solver.gradient(eigenvector, load_form(eigenvector, p.V), [p.m])
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.three_ranks
def test_a_derivative_that_is_nothing_but_round_off_is_reported():
    """At α = −1 the derivative is cᵀ dK f, which is 0 since c and f have no cell in common."""
    p = problem()
    f, c = p.loads["apart"]
    with FractionalSolver(p.a, -1, bcs=p.bcs) as solver, pytest.warns(AccuracyWarning):
        solver.gradient(f, load_form(c, p.V), [p.m])


@pytest.mark.parametrize("alpha", [2, 3])
def test_round_off_at_the_low_end_for_a_load_that_lies_high(alpha):
    """With a lumped mass, A is n² times a second difference, which is exact on integers."""
    n = 64
    V = fem.functionspace(interval(np.linspace(0, 1, n + 1)), ("Lagrange", 1))

    def differences_of_a_hat(count, scale=1):
        nodal = scale * np.eye(n + 1)[n // 3]
        for _ in range(count):
            nodal = np.convolve(nodal, [-1, 2, -1], "same")
        return field(V, lambda x: nodal[np.rint(n * x[0]).astype(int)])

    f, load = differences_of_a_hat(0), Load(differences_of_a_hat(4 + alpha, n ** (2 * alpha)))
    keywords = {"bcs": [zero_on_boundary(V)], "mass": "lumped", "rtol": 1e-6}
    with FractionalSolver(form(V), alpha, **keywords) as solver:
        (df,) = solver.gradient(f, load, [f])
    assert relative_error(df, values(differences_of_a_hat(4))) <= solver.info.error_estimate <= 1e-5


def test_refusals():
    p = problem()
    f, c = p.loads["rough"]
    phi, level = ufl.TestFunction(p.V), constant(p.V.mesh, 0.5)
    switch = ufl.conditional(ufl.lt(ufl.SpatialCoordinate(p.V.mesh)[0], ufl.real(level)), 1, 0)
    not_finite = field(p.V, lambda x: np.where(x[0] > 0.6, np.nan, 0))
    cases = [
        ("wrt.1. stands in none", f, Load(c), [p.m, p.m.copy()]),
        ("stands in none", f, Load(c), [level]),
        ("'beta'; pass a Function", f, Load(c), ["beta"]),
        ("pass a Function", f, Load(c), [2 * p.m]),
        ("pass a list", f, Load(c), p.m),
        ("pass a list", f, Load(c), "alpha"),
        ("f is a list", [f], Load(c), [p.m]),
        ("dJ is not a linear form", f, c, [p.m]),
        ("dJ is not a linear form", f, f * ufl.dx, [p.m]),
        ("dJ holds NaN", f, Load(not_finite), [p.m]),
    ]
    if IS_COMPLEX:
        cases.append(("real data", 1j, Load(c), [p.m]))
    else:
        # FFCx 0.10 cannot compile a condition on a complex Constant.
        load = ufl.inner(switch, phi) * ufl.dx
        cases.append(("no derivative, as in a condition", load, Load(c), [level]))
    if COMM.size > 1:
        cases.append(("same on every rank", f, Load(c), [p.q if COMM.rank else p.m]))
        cases.append(("same on every rank", f, Load(c), ["alpha" if COMM.rank else p.m]))
    with FractionalSolver(p.a, 0.5, bcs=p.bcs) as solver:
        for message, *arguments in cases:
            with pytest.raises(ArgumentError, match=message):
                solver.gradient(*arguments)


def test_refusals_of_solvers():
    p, dJ = problem(), Load(problem().loads["rough"][1])
    q, dofs = constant(p.V.mesh, 0), fem.locate_dofs_topological(p.V, 1, boundary_facets(p.V.mesh))
    a = form(p.V, ufl.exp(p.m), q)

    def assert_refuses(solver, parameter, message):
        with solver, pytest.raises(ArgumentError, match=message):
            solver.gradient(p.q, dJ, [parameter])

    assert_refuses(FractionalSolver(a, 0.5, nullspace="constant"), q, "remove the null space")
    for value, bc in [(q, fem.dirichletbc(q, dofs, p.V)), (p.m, fem.dirichletbc(p.m, dofs))]:
        assert_refuses(FractionalSolver(a, 0.5, bcs=[bc]), value, "Dirichlet values")
    stale = FractionalSolver(a, 0.5, bcs=p.bcs)
    q.value = 1
    assert_refuses(stale, p.m, "call update")
    assert_refuses(FractionalSolver(a, 0.5, symmetric=False), p.m, "symmetric")
    matrix = petsc_matrix(np.eye(6))
    assert_refuses(FractionalSolver.from_matrices(matrix, None, 0.5), "alpha", "from matrices")
