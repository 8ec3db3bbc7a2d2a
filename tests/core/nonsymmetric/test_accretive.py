"""symmetric=False, against SciPy's fractional power of the dense matrix."""

from functools import cache
from types import SimpleNamespace

from support.meshes import zero_on_boundary

import numpy as np
import pytest
import scipy.fft
import scipy.linalg
import scipy.sparse
import scipy.special
import ufl
from constrained import periodic_rows
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix
from petsc4py import PETSc

import dolfinx_fracpow as fracpow
from dolfinx_fracpow import GRM, UM, ArgumentError, FractionalSolver, Minimax, OperatorError
from dolfinx_fracpow.core.nonsymmetric import budget
from dolfinx_fracpow.core.nonsymmetric import operator as accretive
from dolfinx_fracpow.core.nonsymmetric.poles import FieldPlan
from helpers import (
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
)
from reference import Dense, values

GMRES = {"ksp_type": "gmres", "pc_type": "bjacobi", "sub_pc_factor_levels": 2}
needs_complex = pytest.mark.skipif(not IS_COMPLEX, reason="needs complex scalars")


@cache
def square():
    V = square_space(10)
    bcs = [zero_on_boundary(V)]
    return SimpleNamespace(V=V, bcs=bcs, dense=Dense(form(V), bcs), f=rough(V))


def advection(peclet, reaction=0.0, swirl=0.0):
    """−Δ + b·∇ + q, where div b = 0. All such forms compile to one."""
    V = square().V
    w, phi, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    b = constant(V.mesh, peclet) * ufl.as_vector([0.8, 0.6])
    b += constant(V.mesh, swirl) * ufl.as_vector([x[1] - 0.5, 0.5 - x[0]])
    return form(V, 1.0, reaction) + ufl.inner(ufl.dot(b, ufl.grad(w)), phi) * ufl.dx


def magnetic(field, reaction=0.0):
    V = square().V
    w, phi, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    potential = constant(V.mesh, 1j * field) * ufl.as_vector([-x[1], x[0]])
    kinetic = ufl.inner(ufl.grad(w) - potential * w, ufl.grad(phi) - potential * phi)
    return (kinetic + constant(V.mesh, reaction) * ufl.inner(w, phi)) * ufl.dx


def entries(a):
    """The dense matrix, with its imaginary part."""
    mat = assemble_matrix(fem.form(a))
    mat.assemble()
    starts, columns, data = mat.getValuesCSR()
    rows = scipy.sparse.csr_array((data, columns, starts), (len(starts) - 1, mat.getSize()[1]))
    mat.destroy()
    return np.vstack(COMM.allgather(rows.toarray()))


def kato(a, alpha, f, basis=None):
    """A^-α π_h f on the span of the columns, which by default vanish on the boundary."""
    dense = square().dense
    basis = np.eye(len(dense.M))[:, dense.free] if basis is None else basis
    K, M = basis.T @ entries(a) @ basis, basis.T @ dense.M @ basis
    power = scipy.linalg.fractional_matrix_power(np.linalg.solve(M, K), -alpha)
    return basis @ power @ np.linalg.solve(M, basis.T @ dense.M @ f)


def solver_of(a, alpha=0.4, **keywords):
    return FractionalSolver(a, alpha, symmetric=False, **{"bcs": square().bcs, **keywords})


def check(a, alpha=0.4, basis=None, **keywords):
    f, dense = square().f, square().dense
    with solver_of(a, alpha, **keywords) as solver:
        u = solver.solve(f)
    error = dense.error(u, kato(a, alpha, values(f), basis))
    assert_meets(solver, error, keywords.get("rtol", 1e-8))
    return solver.info


@pytest.mark.parametrize("peclet", [1e-6, 5, 50, 300])
@pytest.mark.parametrize("scheme", [None, Minimax()], ids=["GRM", "Minimax"])
def test_advection_diffusion(peclet, scheme, strategy):
    used = check(advection(peclet), scheme=scheme, strategy=strategy).strategy
    assert used in (("krylov", "recurrence") if strategy == "multishift" else (strategy,))


@pytest.mark.parametrize("alpha", [-1.6, -1, -0.3, 0, 1e-9, 0.99, 1, 2.5])
def test_any_exponent(alpha, strategy):
    check(advection(40, swirl=100), alpha, strategy=strategy, scheme=Minimax())


@pytest.mark.parametrize("rtol", [1e-2, 1e-11])
def test_other_tolerances(rtol, strategy):
    check(advection(0, swirl=300), rtol=rtol, strategy=strategy)


def test_a_uniform_time_mesh_in_a_krylov_space():
    info = check(advection(50), scheme=UM(), strategy="krylov")
    assert info.solves < 80 < 1000 < info.scheme.N


@pytest.mark.parametrize("alpha", [0.4, 1.5])
def test_gmres(alpha, strategy):
    info = check(advection(20), alpha, strategy=strategy, petsc_options=GMRES, scheme=Minimax())
    assert info.iterations > info.solves


def test_multigrid():
    check(advection(5), petsc_options={"ksp_type": "gmres", "pc_type": "gamg"})


@pytest.mark.parametrize(("most", "routes"), [(400, ("Jacobi", "factor")), (1, ("factor",))])
def test_a_large_pole_needs_no_factor_while_gmres_converges(most, routes, monkeypatch):
    """Only large problems plan such a pole, so this one is given it."""
    plan = FieldPlan([(100.0, True), (3000.0, False)], 30, 1)
    monkeypatch.setattr(accretive, "plan_for_field", lambda *_: plan)
    monkeypatch.setitem(accretive._JACOBI_GMRES, "ksp_max_it", most)
    info = check(advection(50))
    assert info.routes == routes


def test_loose_inner_solves_are_noticed_and_repeated(monkeypatch):
    usual = check(advection(20), strategy="krylov", petsc_options=GMRES).solves
    monkeypatch.setattr(budget, "krylov_residual", lambda _: 100.0)
    assert check(advection(20), strategy="krylov", petsc_options=GMRES).solves > usual + 10


@pytest.mark.three_ranks
@pytest.mark.parametrize("K", [[[2.0, 1], [-1, 2]], [[2.0]]], ids=["two", "one"])
def test_fewer_unknowns_than_ranks(K, strategy):
    exact, mat = (
        scipy.linalg.fractional_matrix_power(K, -0.3).sum(axis=1),
        petsc_matrix(np.array(K)),
    )
    keywords = {"symmetric": False, "strategy": strategy}
    with FractionalSolver.from_matrices(mat, None, 0.3, **keywords) as solver:
        u = from_petsc(solver.solve(petsc_vector(mat, np.ones(len(K)))))
    assert_meets(solver, np.linalg.norm(u - exact) / np.linalg.norm(exact))


@pytest.mark.parametrize("scheme", [GRM(m=2, N=1), UM(m=2, N=10), Minimax(poles=5)], ids=str)
def test_a_fixed_scheme_is_obeyed_and_its_error_is_bounded(scheme):
    a, f, dense, results = advection(300), square().f, square().dense, []
    for strategy in ("recurrence", "krylov"):
        with solver_of(a, scheme=scheme, strategy=strategy) as solver:
            results.append(solver.solve(f))
        assert 1e-6 < dense.error(results[-1], kato(a, 0.4, values(f))) < solver.info.error_estimate
    assert dense.error(results[1], values(results[0])) < 1e-8


def test_the_scheme_holds_off_the_real_axis(strategy):
    """The real parts are all 1, where a single shift would do, and the eigenvalues 1 ± iω."""
    omega = np.geomspace(0.1, 1e4, 12)
    K = petsc_matrix(np.eye(24) + np.kron(np.diag(omega), [[0, -1], [1, 0]]))
    f = petsc_vector(K, np.tile([1.0, 0.0], 12))
    exact = (1 + 1j * omega) ** -0.7
    exact = np.column_stack([exact.real, exact.imag]).ravel()
    for scheme in (GRM(), Minimax()):
        keywords = {"symmetric": False, "scheme": scheme, "strategy": strategy}
        with FractionalSolver.from_matrices(K, None, 0.7, **keywords) as solver:
            error = np.linalg.norm(from_petsc(solver.solve(f)) - exact) / np.linalg.norm(exact)
        assert_meets(solver, error)


def test_a_jordan_block_with_a_mass_matrix(strategy):
    """There is no basis of eigenvectors, and (1 + N)^-α is the binomial series."""
    M = 2 * np.eye(20)
    K = petsc_matrix(M @ (np.eye(20) + np.eye(20, k=-1)))
    exact = scipy.special.binom(-0.5, np.arange(20))
    keywords = {"symmetric": False, "strategy": strategy}
    with FractionalSolver.from_matrices(K, petsc_matrix(M), 0.5, **keywords) as solver:
        u = from_petsc(solver.solve(petsc_vector(K, np.eye(20)[0])))
    assert_meets(solver, np.linalg.norm(u - exact) / np.linalg.norm(exact))


@pytest.mark.three_ranks
def test_dirichlet_data_enter_by_their_harmonic_extension(strategy):
    V, f, dense, a = square().V, square().f, square().dense, advection(50)
    data, free, K = rough(V, seed=3), dense.free, entries(a)
    bcs = [fem.dirichletbc(data, square().bcs[0].dof_indices()[0])]
    lifting = values(data) * ~free
    lifting[free] = -np.linalg.solve(K[np.ix_(free, free)], (K @ lifting)[free])
    with solver_of(a, bcs=bcs, strategy=strategy, rtol=1e-10) as solver:
        u = solver.solve(f)
        back = solver.apply(u)
    assert dense.error(u, lifting + kato(a, 0.4, values(f))) < 1e-10
    assert dense.error(back, kato(a, -0.4, values(u) - lifting)) < 1e-10


@pytest.mark.parametrize(("reaction", "alpha"), [(3.0, 0.4), (0.0, 0.4), (0.0, 1.5), (0.0, -0.5)])
def test_a_periodic_flow_and_its_null_space(reaction, alpha, strategy):
    shifts = [(1, 0), (0, 1)]
    rows = periodic_rows(square().V, shifts)
    keywords = {"bcs": None, "constraints": fracpow.Periodic(shifts), "strategy": strategy}
    if not reaction:
        rows = np.vstack([rows, square().dense.M.sum(axis=0)])
        keywords["nullspace"] = "constant"
    check(
        advection(50, reaction), alpha, scipy.linalg.null_space(rows), scheme=Minimax(), **keywords
    )


def test_many_loads_share_the_factors_and_an_update_renews_them():
    a, V, dense = advection(50), square().V, square().dense
    loads = [rough(V, seed) for seed in range(3)]
    with solver_of(a) as solver:
        solver.solve(1.0)
        assert solver.info.strategy == "krylov"
        assert solver.info.factorizations <= 4
        *results, zero = solver.solve([*loads, 0.0])
        assert solver.info.factorizations == 0
        assert not values(zero).any()
        for u, f in zip(results, loads, strict=True):
            assert dense.error(u, kato(a, 0.4, values(f))) < 1e-8
        (speed,) = (c for c in a.constants() if c.value == 50)
        for speed.value in (0, -200):
            solver.update()
            assert dense.error(solver.solve(loads[0]), kato(a, 0.4, values(loads[0]))) < 1e-8


def test_a_symmetric_form_costs_and_gives_the_same():
    runs = []
    for symmetric in (True, False):
        with FractionalSolver(advection(0), 0.4, bcs=square().bcs, symmetric=symmetric) as solver:
            runs.append((solver.solve(square().f), solver.info.factorizations, solver.info.solves))
    assert square().dense.error(runs[1][0], values(runs[0][0])) < 1e-13
    assert runs[0][1:] == runs[1][1:]


def test_the_spectrum_is_that_of_the_hermitian_part():
    lowest, highest = square().dense.eigenvalues[[0, -1]]
    lower, upper = check(advection(300)).spectrum
    assert lowest / 1.6 < lower < lowest < highest < upper
    check(advection(300), spectrum=(lowest, highest), scheme=GRM(delta=lowest))
    with pytest.raises(ArgumentError, match="lower end of spectrum"):
        solver_of(advection(300), spectrum=(2 * lowest, highest))


def test_a_loose_bound_is_not_sharpened_with_solves_that_are_not_hermitian():
    lowest, highest = square().dense.eigenvalues[[0, -1]]
    with solver_of(advection(5), 2.5, spectrum=(lowest / 3, highest)) as solver:
        operator = solver._assembled.operator
        assert operator.spectrum.lower == operator.field.lower < lowest
        assert not operator.spectrum.is_sharp


@pytest.mark.skipif(COMM.size == 1, reason="needs several ranks")
@pytest.mark.three_ranks
def test_shift_groups():
    check(advection(50), strategy="recurrence", scheme=Minimax(), shift_groups=2)


@needs_complex
@pytest.mark.parametrize("reaction", [0, 200j], ids=["Hermitian", "absorbing"])
@pytest.mark.parametrize("alpha", [-0.5, 0.4, 1.5])
def test_the_magnetic_laplacian(alpha, reaction, strategy):
    check(magnetic(10, reaction), alpha, strategy=strategy)


@needs_complex
@pytest.mark.slow
def test_a_large_hermitian_matrix_solves_its_large_poles_by_cg():
    """A phase on every edge of a chain is a gauge transformation of its Laplacian."""
    n, phase = 20_000, np.exp(0.7j)
    rows = scipy.sparse.diags_array([-phase, 2.01, -phase.conj()], offsets=[-1, 0, 1], shape=(n, n))
    own = np.array_split(np.arange(n), COMM.size)[COMM.rank]
    rows = rows.tocsr()[own]
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    K = PETSc.Mat().createAIJ(((len(own), n),) * 2, csr=csr, comm=COMM)
    f, gauge = np.random.default_rng(0).standard_normal(n), phase ** np.arange(n)
    lam = 2.01 - 2 * np.cos(np.pi * np.arange(1, n + 1) / (n + 1))
    exact = gauge * scipy.fft.idst(lam**-0.4 * scipy.fft.dst(f / gauge, 1), 1)
    with FractionalSolver.from_matrices(K, None, 0.4, symmetric=False) as solver:
        u = from_petsc(solver.solve(petsc_vector(K, f)))
    assert "Jacobi" in solver.info.routes
    assert_meets(solver, np.linalg.norm(u - exact) / np.linalg.norm(exact))


@needs_complex
def test_complex_forms_with_iterative_solvers():
    check(magnetic(10), petsc_options={"ksp_type": "cg", "pc_type": "jacobi"})
    check(magnetic(10, 200j), petsc_options=GMRES)
    check(advection(5, 200j))


@needs_complex
@pytest.mark.parametrize("reaction", [-60, -60 + 200j])
def test_an_indefinite_complex_form_is_refused(reaction):
    with pytest.raises(OperatorError, match="indefinite"):
        solver_of(magnetic(10, reaction))


@needs_complex
def test_a_hermitian_form_needs_the_keyword_and_no_cholesky():
    with pytest.raises(OperatorError, match="symmetric=False"):
        FractionalSolver(magnetic(10), 0.4, bcs=square().bcs)
    with pytest.raises(ArgumentError, match="'pc_type': 'lu'"):
        solver_of(magnetic(10), petsc_options={"pc_type": "cholesky"})


def test_without_the_keyword_the_refusal_names_it():
    with pytest.raises(OperatorError, match="symmetric=False"):
        FractionalSolver(advection(5), 0.4, bcs=square().bcs)


@pytest.mark.parametrize(
    "options", [None, {"pc_type": "lu"}, GMRES], ids=["default", "LU", "GMRES"]
)
def test_a_form_that_is_not_accretive_is_refused(options):
    """Its eigenvalues all have positive real parts, which is not enough."""
    a, free = advection(50, reaction=-25), np.ix_(*[square().dense.free] * 2)
    assert scipy.linalg.eigvals(entries(a)[free], square().dense.M[free]).real.min() > 100
    with pytest.raises(OperatorError, match="not accretive"):
        solver_of(a, petsc_options=options)


def test_a_negative_direction_far_from_zero_is_found():
    hermitian = np.diag(np.geomspace(1, 1e4, 40))
    hermitian[-1, -2] = hermitian[-2, -1] = 2e4
    K = petsc_matrix(hermitian + np.eye(40, k=1) - np.eye(40, k=-1))
    for options in (None, {"pc_type": "lu"}, GMRES):
        with pytest.raises(OperatorError, match="not accretive"):
            FractionalSolver.from_matrices(K, None, 0.5, symmetric=False, petsc_options=options)


@pytest.mark.parametrize("nullspace", [None, "constant"])
def test_inflow_without_a_condition_is_refused(nullspace):
    with pytest.raises(OperatorError, match="not accretive"):
        solver_of(advection(5), bcs=None, nullspace=nullspace)


@pytest.mark.parametrize("options", [{"pc_type": "cholesky"}, {"ksp_type": "cg"}], ids=str)
def test_inner_solvers_that_need_symmetry_are_refused(options):
    with pytest.raises(ArgumentError, match="needs a symmetry"):
        solver_of(advection(5), petsc_options=options)


def test_the_mass_matrix_must_still_be_symmetric():
    with pytest.raises(OperatorError, match="mass matrix is not symmetric"):
        solver_of(advection(5), mass=advection(5))


@pytest.mark.parametrize(
    "call",
    [
        lambda solver, u, F: solver.evaluate(np.sqrt, 1.0),
        lambda solver, u, F: solver.matrix(),
        lambda solver, u, F: solver.estimate_error(1.0, u),
        lambda solver, u, F: solver.gradient(1.0, F, ["alpha"]),
        lambda solver, u, F: fracpow.FractionalProblem(solver, F, u),
        lambda solver, u, F: fracpow.FractionalEvolution(solver, F, u),
        lambda solver, u, F: fracpow.solve_adaptively(
            lambda _: (advection(5), 1.0, square().bcs),
            square().V.mesh,
            0.4,
            tol=0.1,
            symmetric=False,
        ),
    ],
    ids=["evaluate", "matrix", "estimate", "gradient", "problem", "evolution", "adaptivity"],
)
def test_what_needs_symmetry_refuses(call):
    with solver_of(advection(5)) as solver:
        u = solver.solve(1.0)
        with pytest.raises(ArgumentError, match="symmetric=False"):
            call(solver, u, ufl.inner(u, ufl.TestFunction(square().V)) * ufl.dx)
