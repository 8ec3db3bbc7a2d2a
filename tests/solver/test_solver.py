"""The solver against dense eigendecompositions and closed forms."""

import dataclasses

from support.exact import relative_error, sine_solution
from support.meshes import zero_on_boundary
from support.problems import laplacian

from mpi4py import MPI

import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_matrix

from dolfinx_fracpow import GRM, UM, ArgumentError, FractionalSolver, Minimax
from helpers import (
    COMM,
    IS_COMPLEX,
    as_array,
    assert_meets,
    check_against_dense,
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
from reference import Dense, to_dense, values


@pytest.mark.parametrize("alpha", [0.05, 0.5, 0.95])
@pytest.mark.parametrize(
    ("scheme", "rtol"),
    [(None, 1e-3), (GRM(), 1e-11), (GRM(N=2), 1e-8), (UM(m=8), 1e-4), (Minimax(), 1e-8)],
    ids=str,
)
def test_each_scheme_meets_rtol(scheme, rtol, alpha, strategy):
    p = standard()
    info = check_against_dense(p.a, p.bcs, alpha, scheme=scheme, rtol=rtol, strategy=strategy)
    assert info.strategy == strategy


@pytest.mark.parametrize("scheme", [GRM(1, 2, 9, 5.0), GRM(2, 1, 4, 20.0), UM(2, 7, 10.0)], ids=str)
def test_given_parameters_give_the_papers_iterate(scheme, strategy):
    p, alpha = standard(), 0.3
    if isinstance(scheme, UM):
        times = np.linspace(0, 1, scheme.N + 1)
    else:
        ends = [0, *2.0 ** np.arange(-scheme.L, 1)]
        times = np.interp(
            np.arange((scheme.L + 1) * scheme.N + 1) / scheme.N, range(len(ends)), ends
        )

    def pade(x):
        def polynomial(a):
            second = (2 + a) / 2 * x + (2 + a) * (1 + a) / 12 * x**2
            return 1 + ((1 + a) / 2 * x if scheme.m == 1 else second)

        return polynomial(-alpha) / polynomial(alpha)

    def iterate(lam):
        B = lam - scheme.delta
        steps = pade(np.diff(times)[:, None] * B / (scheme.delta + times[:-1, None] * B))
        return scheme.delta**-alpha * steps.prod(axis=0)

    with standard_solver(alpha, scheme=scheme, strategy=strategy, rtol=1e-10) as solver:
        u = solver.solve(p.f)
    assert solver.info.scheme == scheme
    assert p.dense.error(u, p.dense.function(iterate, p.f)) < 1e-10
    missed_by = p.dense.error(u, p.dense.power(alpha, p.f))
    assert 1e-6 < missed_by <= solver.info.error_estimate < 20 * missed_by


def test_the_resolved_scheme_repeats_the_solve():
    with standard_solver(strategy="recurrence", rtol=1e-3) as first:
        expected = values(first.solve(1))
    with standard_solver(strategy="recurrence", scheme=first.info.scheme) as second:
        np.testing.assert_allclose(values(second.solve(1)), expected, rtol=1e-13)


@pytest.mark.parametrize(
    "alpha", [-2.3, -1, -0.5, -1e-9, 0, 1e-14, 1 - 1e-6, 1 - 1e-13, 1, 1 + 1e-11, 1.5, 2, 3.7]
)
def test_any_real_alpha(alpha, strategy):
    check_against_dense(standard().a, standard().bcs, alpha, strategy=strategy)


@pytest.mark.parametrize("alpha", [-0.7, 0.5, 1, 1.5])
def test_apply_undoes_solve(alpha, strategy):
    p = standard()
    with standard_solver(alpha, strategy=strategy, rtol=1e-10) as solver:
        back = solver.apply(solver.solve(p.f))
    assert p.dense.error(back, p.dense.power(0, p.f)) < 1e-8


def test_every_kind_of_f_is_projected(strategy):
    p = standard()
    step = ufl.conditional(ufl.lt(ufl.real(p.x[0]), 0.3), 1.0, 0.0)
    quadratic = rough(fem.functionspace(p.V.mesh, ("Lagrange", 2)))
    flux = ufl.inner(p.x[1], ufl.TestFunction(p.V)) * ufl.dx
    two = constant(p.V.mesh, 2)
    with standard_solver(strategy=strategy, scheme=Minimax()) as solver:
        for f, same in [
            (2, two),
            (np.float32(2), two),
            *((f, f) for f in (two, step, quadratic, flux)),
        ]:
            assert_meets(solver, p.dense.error(solver.solve(f), p.dense.power(0.5, same)))
        two.value[...] = 6
        assert p.dense.error(solver.solve(two), 3 * values(solver.solve(2))) < 1e-8


def test_u_may_be_f_and_its_ghosts_are_current(strategy):
    p = standard()
    u = p.f.copy()
    with standard_solver(strategy=strategy) as solver:
        assert solver.solve(u, u) is u
    expected = p.dense.as_function(p.dense.power(0.5, p.f)).x.array
    np.testing.assert_allclose(u.x.array, expected, atol=1e-8)


def test_zero_huge_tiny_and_eigenvector_loads(strategy):
    p = standard()
    with standard_solver(strategy=strategy, scheme=Minimax()) as solver:
        for zero in (0, 0 * p.x[0], fem.Function(p.V)):
            assert not values(solver.solve(zero)).any()
        for size in (1e-250, 1e250):
            f = p.dense.as_function(size * values(p.f))
            assert_meets(solver, p.dense.error(solver.solve(f), p.dense.power(0.5, f)))
        for index in (0, 5, -1):
            mode = p.dense.modes[:, index]
            u = solver.solve(p.dense.as_function(mode))
            assert_meets(solver, p.dense.error(u, mode / np.sqrt(p.dense.eigenvalues[index])))
            assert strategy != "krylov" or solver.info.solves <= 2


def test_a_sequence_of_loads(strategy):
    p = standard()
    loads = [rough(p.V, seed) for seed in range(9)] + [constant(p.V.mesh, 1), 0]
    outputs = [fem.Function(p.V) for _ in loads]
    with standard_solver(strategy=strategy, scheme=Minimax()) as solver:
        assert solver.solve([]) == []
        assert solver.solve(loads, outputs)[3] is outputs[3]
    for f, u in zip(loads[:-1], outputs, strict=False):
        assert_meets(solver, p.dense.error(u, p.dense.power(0.5, f)))
    assert not values(outputs[-1]).any()


@pytest.mark.skipif(not IS_COMPLEX, reason="needs complex PETSc")
def test_complex_data(strategy):
    p = standard()
    f = p.dense.as_function(values(p.f) + 1j * values(rough(p.V, 1)))
    with standard_solver(strategy=strategy) as solver:
        for load, same in [(f, f), (2j, constant(p.V.mesh, 2j))]:
            assert_meets(solver, p.dense.error(solver.solve(load), p.dense.power(0.5, same)))
        wave = solver.evaluate(lambda lam: np.exp(0.1j * lam**0.5), f)
    assert p.dense.error(wave, p.dense.function(lambda lam: np.exp(0.1j * lam**0.5), f)) < 1e-8


# The centre values of (−Δ)^-α 1 in one to three dimensions, from the heat-kernel integral.
CENTRE_VALUES = {
    0.25: (0.6210141744, 0.5521083665, 0.5200563718),
    0.5: (0.3712268727, 0.2903465640, 0.2562288968),
    0.75: (0.2169095042, 0.1478601527, 0.1216228415),
    1: (0.125, 0.0736713533, 0.0562128298),
}


def box(d, n):
    if d == 1:
        return mesh.create_unit_interval(COMM, n)
    if d == 2:
        return mesh.create_unit_square(COMM, n, n, mesh.CellType.quadrilateral)
    return mesh.create_unit_cube(COMM, n, n, n, mesh.CellType.hexahedron)


@pytest.mark.parametrize(
    ("d", "n", "discretisation_error"), [(1, 512, 1e-5), (2, 64, 3e-4), (3, 16, 1e-2)]
)
def test_the_unit_box_against_closed_forms(d, n, discretisation_error):
    V = fem.functionspace(box(d, n), ("Lagrange", 1))
    for alpha, expected in CENTRE_VALUES.items():
        with FractionalSolver(laplacian(V), alpha, bcs=[zero_on_boundary(V)]) as solver:
            u = solver.solve(1)
        assert_meets(solver, relative_error(u, sine_solution(V, constant(V.mesh, 1), alpha, n)))
        distances = np.abs(V.tabulate_dof_coordinates()[:, :d] - 0.5).sum(axis=1)
        centre = max(COMM.allgather(u.x.array.real[distances < 1e-9].max(initial=0)))
        assert centre == pytest.approx(expected[d - 1], rel=discretisation_error)


@pytest.mark.parametrize("degree", [1, 2])
def test_the_order_in_h(degree):
    errors = []
    for n in (8, 16):
        V = square_space(n, ("Lagrange", degree))
        x = ufl.SpatialCoordinate(V.mesh)
        exact = ufl.sin(np.pi * x[0]) * ufl.sin(np.pi * x[1])
        with FractionalSolver(form(V), 0.6, bcs=[zero_on_boundary(V)]) as solver:
            errors.append(relative_error(solver.solve((2 * np.pi**2) ** 0.6 * exact), exact))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(degree + 1, abs=0.15)


@pytest.mark.three_ranks
def test_all_ranks_agree_with_one(strategy):
    def solve(comm):
        V = square_space(16, comm=comm)
        with FractionalSolver(form(V), 0.5, bcs=[zero_on_boundary(V)], strategy=strategy) as solver:
            u = solver.solve(1)
        return V, u, solver.info

    (V, u, info), (W, alone, info_alone) = solve(COMM), solve(MPI.COMM_SELF)
    places = [np.rint(S.tabulate_dof_coordinates() @ [16, 16 * 17, 0]).astype(int) for S in (V, W)]
    expected = alone.x.array[np.argsort(places[1])][places[0]]
    np.testing.assert_allclose(
        u.x.array, expected, atol=1e-13 if strategy == "recurrence" else 1e-9
    )
    assert info.spectrum == pytest.approx(info_alone.spectrum, rel=1e-12)


def test_update_follows_a_coefficient(strategy):
    V = square_space(6)
    diffusion = constant(V.mesh, 1)
    with FractionalSolver(
        form(V, diffusion), 0.5, bcs=[zero_on_boundary(V)], strategy=strategy
    ) as solver:
        before = values(solver.solve(1))
        diffusion.value[...] = 1e4
        solver.update()
        np.testing.assert_allclose(values(solver.solve(1)), before / 100, rtol=1e-7)


@pytest.mark.parametrize("with_mass", [False, True])
def test_finite_differences_from_matrices(with_mass, strategy):
    n = 40
    K = n**2 * (2 * np.eye(n - 1) - np.eye(n - 1, k=1) - np.eye(n - 1, k=-1))
    # This M couples neighbours that K does not.
    M = np.eye(n - 1) + with_mass * 0.2 * (np.eye(n - 1, k=2) + np.eye(n - 1, k=-2))
    eigenvalues, modes = scipy.linalg.eigh(K, M)
    f = np.cos(np.arange(n - 1.0) ** 2)
    K_mat, M_mat = petsc_matrix(K), petsc_matrix(M) if with_mass else None
    f_vec = petsc_vector(K_mat, f)
    with FractionalSolver.from_matrices(K_mat, M_mat, 0.3, strategy=strategy) as solver:
        u = solver.solve(f_vec)
        np.testing.assert_array_equal(to_dense(K_mat), K)
        K_mat.scale(2.0)
        solver.update()
        after = solver.solve(f_vec)
    exact = modes @ (eigenvalues**-0.3 * (modes.T @ M @ f))
    assert np.linalg.norm(from_petsc(u) - exact) < 1e-8 * np.linalg.norm(exact)
    assert np.linalg.norm(2**0.3 * from_petsc(after) - exact) < 1e-8 * np.linalg.norm(exact)
    np.testing.assert_array_equal(from_petsc(f_vec), f)


@pytest.mark.parametrize("alpha", [-0.5, 0.5, 1])
def test_matrix_is_the_forward_operator(alpha):
    V = square_space(4)
    a, bcs = form(V, 1.0, 1.0), [zero_on_boundary(V)]
    dense = Dense(a, bcs)
    loads = dense.free[:, None] * (dense.M @ dense.modes)
    expected = (loads * dense.eigenvalues**alpha) @ loads.T + np.diag(~dense.free)
    with FractionalSolver(a, alpha, bcs=bcs) as solver:
        mat = solver.matrix()
        for product in (mat.mult, mat.multTranspose):
            np.testing.assert_allclose(
                as_array(V, product), expected, atol=1e-8 * np.abs(expected[dense.free]).max()
            )


def test_a_given_spectrum_is_used(strategy):
    p = standard()
    spectrum = tuple(p.dense.eigenvalues[[0, -1]])
    with standard_solver(spectrum=spectrum, strategy=strategy) as solver:
        assert_meets(solver, p.dense.error(solver.solve(p.f), p.dense.power(0.5, p.f)))
    assert solver.info.spectrum == spectrum


def test_info_is_a_readable_frozen_record():
    with standard_solver() as solver:
        assert solver.info is None
        solver.solve(1)
    assert all(field.name in str(solver.info) for field in dataclasses.fields(solver.info))
    assert solver.info.seconds > 0
    with pytest.raises(dataclasses.FrozenInstanceError):
        solver.info.solves = 0


@pytest.mark.parametrize("progress", [None, False, True])
def test_the_bar_shows_on_rank_0_when_asked_for(progress, strategy, capsys):
    with standard_solver(progress=progress, strategy=strategy, rtol=1e-3) as solver:
        solver.solve(1)
    assert (strategy in capsys.readouterr().err) == (bool(progress) and COMM.rank == 0)


def test_the_estimate_of_a_sequence_is_that_of_its_worst_load():
    loads = [rough(standard().V, seed) for seed in range(4)] + [1.0, standard().x[0]]
    with standard_solver(strategy="krylov") as solver:
        alone = [(solver.solve(f), solver.info.error_estimate)[1] for f in loads]
        solver.solve(loads)
    assert solver.info.error_estimate == pytest.approx(max(alone), rel=1e-2)


def test_update_takes_a_new_alpha():
    p = standard()
    with standard_solver(0.3) as solver:
        solver.solve(p.f)
        with pytest.raises(ArgumentError, match="alpha"):
            solver.update(alpha=100)
        solver.update(alpha=0.8)
        assert_meets(solver, p.dense.error(solver.solve(p.f), p.dense.power(0.8, p.f)))


def test_evaluate_writes_into_its_outputs():
    p = standard()
    functions = [lambda lam: 1 / (1 + lam), lambda lam: lam**-0.3]
    expected = [p.dense.function(g, p.f) for g in functions]
    u, pair = p.f.copy(), [p.f.copy(), p.f.copy()]
    with standard_solver() as solver:
        assert solver.evaluate(functions[0], u, u) is u
        assert solver.evaluate(functions, pair[0], pair)[1] is pair[1]
        with pytest.raises(ArgumentError, match="2 functions"):
            solver.evaluate(functions, p.f, u)
        with pytest.raises(ArgumentError, match="The output"):
            solver.evaluate(functions[0], p.f, 3)
    for result, exact in zip([u, *pair], [expected[0], *expected], strict=True):
        assert p.dense.error(result, exact) < 1e-8


@pytest.mark.parametrize("with_conditions", [False, True])
def test_matrix_plus_an_assembled_one(with_conditions):
    V = square_space(4)
    a, bcs = form(V), [zero_on_boundary(V)]
    advection = fem.form(ufl.inner(ufl.TrialFunction(V).dx(0), ufl.TestFunction(V)) * ufl.dx)
    C = assemble_matrix(advection, bcs=bcs * with_conditions)
    dense = Dense(a, bcs)
    with FractionalSolver(a, 0.5, bcs=bcs) as solver:
        with pytest.raises(ArgumentError, match="assemble"):
            solver.matrix(plus=C)
        C.assemble()
        with pytest.raises(ArgumentError, match="layout"):
            solver.matrix(plus=petsc_matrix(np.eye(7)))
        mat = solver.matrix(weight=0.3, plus=C)
        loads, free = dense.M @ dense.modes, np.outer(dense.free, dense.free)
        expected = free * (0.3 * (loads * dense.eigenvalues**0.5) @ loads.T + to_dense(C))
        expected += np.diag(~dense.free)
        C.destroy()
        np.testing.assert_allclose(as_array(V, mat.mult), expected, atol=1e-8)
        np.testing.assert_allclose(as_array(V, mat.multTranspose), expected.T, atol=1e-8)
        mat.destroy()


def test_a_product_with_matrix_sets_info():
    K = np.diag(np.geomspace(1, 1e4, 30))
    K_mat = petsc_matrix(K)
    x, y = petsc_vector(K_mat, np.ones(30)), K_mat.createVecLeft()
    with FractionalSolver.from_matrices(K_mat, None, 0.5, rtol=1e-5) as solver:
        mat = solver.matrix(plus=K_mat)
        mat.mult(x, y)
        assert solver.info.factorizations > solver.info.scheme.poles
        mat.mult(x, y)
    assert (solver.info.factorizations, solver.info.solves) == (0, solver.info.scheme.poles)
    roots = np.diag(K) ** 0.5
    error = np.linalg.norm(from_petsc(y) - np.diag(K) - roots) / np.linalg.norm(roots)
    assert 1e-8 < error <= solver.info.error_estimate <= 1e-5


def test_functions_of_a_need_a_symmetric_solver():
    with standard_solver(symmetric=False) as solver:
        for call in (solver.matrix, lambda: solver.evaluate(np.exp, 1.0)):
            with pytest.raises(ArgumentError, match="symmetric=False"):
                call()


@pytest.mark.skipif(COMM.size == 1, reason="needs ranks that can differ")
def test_an_output_on_one_rank_only_is_refused():
    u = fem.Function(standard().V)
    with standard_solver() as solver, pytest.raises(ArgumentError, match="output_is_given"):
        solver.solve(1, u if COMM.rank else None)
