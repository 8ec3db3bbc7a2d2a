"""Bad input raises on every rank, and names its cause."""

from support.meshes import zero_on_boundary

import cases
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc
from ufl import dx, inner

from dolfinx_fracpow import (
    GRM,
    UM,
    ArgumentError,
    FracpowError,
    FractionalPC,
    FractionalSolver,
    MaternField,
    Minimax,
    OperatorError,
    SolveError,
)
from helpers import (
    AMG,
    COMM,
    IS_COMPLEX,
    constant,
    form,
    from_petsc,
    petsc_matrix,
    square_space,
    standard,
    standard_solver,
)
from reference import values

LAST_RANK = COMM.rank == COMM.size - 1


@pytest.fixture(params=[FractionalSolver, FractionalPC])
def build(request):
    return request.param


def test_the_hierarchy():
    assert issubclass(ArgumentError, FracpowError)
    assert issubclass(ArgumentError, ValueError)
    assert issubclass(OperatorError, ArgumentError)


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"alpha": np.nan}, "finite"),
        ({"alpha": "half"}, "finite"),
        ({"alpha": 1j}, "finite"),
        ({"alpha": 1e6}, "-20 to 20"),
        ({"rtol": 1e-17}, "round-off"),
        ({"rtol": 1}, "below 1"),
        ({"strategy": "fast"}, "recurrence"),
        ({"scheme": GRM}, r"GRM\(\)"),
        ({"scheme": GRM(delta=40.0)}, "λ_min is at most"),
        ({"scheme": UM(), "rtol": 1e-11}, "Use GRM"),
        ({"spectrum": 5}, "lower, upper"),
        ({"spectrum": (0, 5)}, "positive"),
        ({"spectrum": (9, 5)}, "upper end"),
        ({"spectrum": (40, 1e5)}, "λ_min is at most"),
        ({"spectrum": (1, 3000)}, "λ_max is at least"),
        pytest.param(
            {"shift_groups": COMM.size + 1}, "shift_groups", marks=pytest.mark.three_ranks
        ),
        ({"factor_memory": -1}, "factor_memory"),
        ({"progress": "yes"}, "progress"),
        ({"mass": "lump"}, "lumped"),
        ({"nullspace": "constants"}, "'constant'"),
        ({"nullspace": "constant"}, "not in the operator's null space"),
        ({"nullspace": [1.0]}, "not a Function"),
        ({"petsc_options": "-pc_type lu"}, "petsc_options"),
        ({"petsc_options": {"pc_type": "no_such_type"}}, "petsc_options"),
        ({"petsc_options_prefix": ""}, "prefix"),
    ],
    ids=str,
)
def test_bad_arguments(keywords, cause):
    with pytest.raises(ArgumentError, match=cause):
        standard_solver(**keywords)


@pytest.mark.parametrize(
    ("scheme", "keywords"),
    [
        (GRM, {"m": 0}),
        (GRM, {"m": 1000}),
        (GRM, {"N": 2.5}),
        (GRM, {"L": -1}),
        (GRM, {"L": 10**4}),
        (GRM, {"N": 10**6, "L": 10}),
        (GRM, {"delta": 0}),
        (GRM, {"ratio": 1}),
        (UM, {"N": 10**9}),
        (UM, {"m": True}),
        (Minimax, {"poles": 0}),
    ],
)
def test_absurd_schemes(scheme, keywords):
    with pytest.raises(ArgumentError, match="pass"):
        scheme(**keywords)


def test_a_delta_a_hair_above_the_least_eigenvalue():
    least = standard().dense.eigenvalues[0]
    standard_solver(scheme=GRM(delta=least * (1 - 1e-9))).destroy()
    with pytest.raises(ArgumentError, match="delta"):
        standard_solver(scheme=GRM(delta=least * 1.001))


@pytest.mark.skipif(COMM.size == 1, reason="needs several ranks")
@pytest.mark.parametrize("keywords", [{"alpha": np.nan}, {"alpha": 0.3}, {"rtol": 1e-3}], ids=str)
def test_an_argument_that_differs_on_one_rank(keywords):
    with pytest.raises(ArgumentError, match=f"^{next(iter(keywords))} is"):
        standard_solver(**(keywords if LAST_RANK else {}))


def test_forms_and_conditions_that_do_not_fit(build):
    p, other = standard(), square_space(3)
    w, phi = cases.arguments(p.V)
    quadratic = fem.functionspace(p.V.mesh, ("Lagrange", 2))
    for a, keywords, cause in [
        (inner(1, phi) * dx, {}, "rank 1"),
        (fem.form(p.a), {}, "not a compiled one"),
        (inner(ufl.TrialFunction(quadratic), phi) * dx, {}, "different spaces"),
        (p.a, {"bcs": [zero_on_boundary(other)]}, "another mesh"),
        (p.a, {"bcs": [zero_on_boundary(quadratic)]}, "function space"),
        (p.a, {"bcs": [0.0]}, "dirichletbc"),
        (p.a, {"mass": form(other)}, "another function space"),
        (inner(w * w, phi) * dx, {}, "could not compile"),
        (form(quadratic, 1.0, 1.0), {"mass": "lumped"}, "lumped mass"),
    ]:
        with pytest.raises(ArgumentError, match=cause):
            build(a, 0.5, **keywords)


def test_each_failure_to_compile_names_its_own_cause():
    p, coarse = standard(), square_space(3)
    single = np.complex64 if IS_COMPLEX else np.float32
    prisms = fem.functionspace(mesh.create_unit_cube(COMM, 2, 2, 2, mesh.CellType.prism), ("P", 1))
    w, phi = cases.arguments(p.V)
    for build, cause in [
        (lambda: FractionalSolver(form(square_space(3, dtype=np.float32)), 0.5), "float32 coord"),
        (lambda: FractionalSolver(form(p.V, fem.Constant(p.V.mesh, single(1))), 0.5), "dtype"),
        (lambda: FractionalSolver(inner(w * w, phi) * dx, 0.5), "Check the form"),
        (lambda: MaternField(prisms, 1.5, 0.3, robin=True), "Robin term, on prisms"),
    ]:
        with pytest.raises(ArgumentError, match=cause) as caught:
            build()
        assert "entity_maps" not in str(caught.value)
    with pytest.raises(ArgumentError, match="pass entity_maps"):
        FractionalSolver(inner(fem.Function(coarse) * w, phi) * dx(p.V.mesh), 0.5)


@pytest.mark.skipif(not IS_COMPLEX, reason="needs complex PETSc")
def test_a_real_condition_in_a_complex_build():
    p = standard()
    dofs = p.bcs[0].dof_indices()[0]
    real = fem.Function(p.V, dtype=np.float64)
    for bc in (fem.dirichletbc(np.float64(0), dofs, p.V), fem.dirichletbc(real, dofs)):
        with pytest.raises(ArgumentError, match=r"bcs has the dtype float64.*PETSc.ScalarType"):
            FractionalSolver(p.a, 0.5, bcs=[bc])


def test_a_form_that_one_rank_cannot_create(monkeypatch):
    create = fem.form

    def fail_on_the_last_rank(*arguments, **keywords):
        compiled = create(*arguments, **keywords)
        if LAST_RANK:
            raise RuntimeError("disk full")
        return compiled

    standard()
    monkeypatch.setattr(fem, "form", fail_on_the_last_rank)
    with pytest.raises(ArgumentError, match="disk full"):
        standard_solver()


@pytest.mark.skipif(COMM.size == 1, reason="needs several ranks")
def test_data_whose_kind_differs_on_one_rank():
    K = petsc_matrix(np.eye(6))
    with pytest.raises(ArgumentError, match="same on every rank"):
        FractionalSolver.from_matrices(K, K if LAST_RANK else None, 0.5)
    with pytest.raises(ArgumentError, match="same on every rank"):
        FractionalSolver.from_matrices(K, None, 0.5, nullspace="constant" if LAST_RANK else None)
    with standard_solver() as solver, pytest.raises(ArgumentError, match="same on every rank"):
        solver.solve((0 if LAST_RANK else 1) * standard().x[0])


@pytest.mark.parametrize("updates", [False, True])
def test_the_matrices_may_be_destroyed_before_their_solver(updates):
    comm = COMM.Dup()
    K = PETSc.Mat().createAIJ((6, 6), nnz=1, comm=comm)
    f = K.createVecRight()
    f.set(4.0)
    K.setDiagonal(f)
    K.assemble()
    with FractionalSolver.from_matrices(K, None, 0.5) as solver:
        K.destroy()
        np.testing.assert_allclose(from_petsc(solver.solve(f, f)), 2, rtol=1e-8)
        f.destroy()
        if updates:
            with pytest.raises(ArgumentError, match="K has been destroyed"):
                solver.update()
    comm.Free()


def test_operators_that_are_not_symmetric(build):
    p = standard()
    w, phi = cases.arguments(p.V)
    for speed in (1, 1e-7):
        with pytest.raises(OperatorError, match="not symmetric"):
            build(p.a + constant(p.V.mesh, speed) * inner(w.dx(0), phi) * dx, 0.5, bcs=p.bcs)


@pytest.mark.skipif(not IS_COMPLEX, reason="needs complex PETSc")
def test_a_hermitian_form():
    p = standard()
    w, phi = cases.arguments(p.V)
    with pytest.raises(OperatorError, match="Hermitian"):
        FractionalSolver(
            p.a + 1j * (inner(w.dx(0), phi) - inner(w, phi.dx(0))) * dx, 0.5, bcs=p.bcs
        )


@pytest.mark.parametrize("options", [None, {"pc_type": "lu"}, AMG], ids=["cholesky", "lu", "amg"])
def test_operators_that_are_indefinite_or_singular(build, options):
    p = standard()
    least, mass = p.dense.eigenvalues[0], inner(*cases.arguments(p.V)) * dx
    problems = [(p.a - constant(p.V.mesh, q * least) * mass, p.bcs) for q in (1 + 1e-7, 1, 20)]
    problems += [(form(p.V), []), (form(p.V, -1.0), p.bcs), (cases.interior_penalty(1.5)[0], [])]
    for a, bcs in problems:
        with pytest.raises((OperatorError, SolveError), match="indefinite"):
            build(a, 0.5, bcs=bcs, petsc_options=options)


@pytest.mark.parametrize(
    "options",
    [
        None,
        {"pc_type": "lu"},
        {"ksp_type": "gmres", "pc_type": "lu"},
        {"ksp_type": "cg", "pc_type": "lu"},
        {"ksp_type": "cg", "pc_type": "bjacobi"},
    ],
    ids=str,
)
def test_one_negative_eigenvalue_far_from_zero(options):
    K = np.diag(np.geomspace(1, 1e6, 200))
    K[150, 151] = K[151, 150] = 2 * K[151, 151]
    with pytest.raises(FracpowError, match="indefinite"):
        FractionalSolver.from_matrices(petsc_matrix(K), None, 0.5, petsc_options=options)


def test_a_null_space_that_is_incomplete_or_dependent(build):
    a, keywords = cases.rigid_body_modes()
    modes = keywords["nullspace"]
    with pytest.raises(OperatorError, match="singular"):
        build(a, 0.5, nullspace="constant")
    with pytest.raises(ArgumentError, match="depends on"):
        build(a, 0.5, nullspace=[*modes, modes[0]])


def test_singular_masses(build):
    V = square_space(6)
    product = inner(*cases.arguments(V))
    for mass in (product * ufl.ds, product * dx(metadata={"quadrature_degree": 0})):
        with pytest.raises(OperatorError, match="mass matrix is singular"):
            build(form(V, 1.0, 1.0), 0.5, mass=mass)


def test_a_failed_update_can_be_mended():
    V = square_space(6)
    diffusion = constant(V.mesh, 1)
    with FractionalSolver(form(V, diffusion, 1.0), 0.5) as solver:
        diffusion.value[...] = np.nan if LAST_RANK else 1
        with pytest.raises(OperatorError, match="NaN"):
            solver.update()
        with pytest.raises(FracpowError, match="update"):
            solver.solve(1)
        diffusion.value[...] = 1
        solver.update()
        np.testing.assert_allclose(values(solver.solve(1)), 1, rtol=1e-8)


def test_a_bad_f_leaves_u_and_the_solver_as_they_were(strategy):
    p, other = standard(), square_space(3)
    u, spoiled = p.f.copy(), p.f.copy()
    spoiled.x.array[:] = np.inf if LAST_RANK else 1
    bad_loads = [
        (spoiled, "NaN or inf"),
        (np.nan if LAST_RANK else 1.0, "NaN or inf"),
        (fem.Function(other), "another mesh"),
        (constant(other.mesh, 1), "another mesh"),
        (ufl.SpatialCoordinate(other.mesh)[0], "another mesh"),
        (inner(1, ufl.TestFunction(other)) * dx, "linear form"),
        (p.a, "linear form"),
        (p.x, "shape"),
        (lambda x: x[0], "SpatialCoordinate"),
        (None if LAST_RANK else 1.0, "NoneType"),
        ([1, 2], "as many outputs"),
    ] + [(1j, "complex")] * (not IS_COMPLEX)
    with standard_solver(strategy=strategy, scheme=Minimax()) as solver:
        for f, cause in bad_loads:
            with pytest.raises(ArgumentError, match=cause):
                solver.solve(f, u)
        with pytest.raises(ArgumentError, match="output"):
            solver.solve(1, fem.Function(other))
        np.testing.assert_array_equal(u.x.array, p.f.x.array)
        assert p.dense.error(solver.solve(p.f), p.dense.power(0.5, p.f)) < 1e-8
    solver.destroy()
    with pytest.raises(FracpowError, match="destroyed"):
        solver.solve(1)


def test_bad_matrices():
    K = petsc_matrix(np.eye(6))
    for arguments in [
        (np.eye(6), None),
        (K, petsc_matrix(np.eye(7))),
        (petsc_matrix(np.ones((6, 7))), None),
        (K, 1),
    ]:
        with pytest.raises(ArgumentError, match=r"Mat|square"):
            FractionalSolver.from_matrices(*arguments, 0.5)
    with (
        FractionalSolver.from_matrices(K, None, 0.5) as solver,
        pytest.raises(ArgumentError, match="Vec"),
    ):
        solver.solve(np.ones(6))


@pytest.mark.parametrize(
    "options",
    [
        {"ksp_type": "cg", "pc_type": "none", "ksp_max_it": 2},
        {"ksp_type": "cg", "pc_type": "none", "ksp_max_it": 2, "ksp_error_if_not_converged": True},
        {"pc_type": "jacobi", "ksp_max_it": 2},
    ],
    ids=str,
)
def test_an_inner_solve_that_does_not_converge(options, strategy):
    with pytest.raises(SolveError, match=r"did not converge.*Raise 'ksp_max_it'"):
        standard_solver(strategy=strategy, petsc_options=options).solve(1)


def test_mumps_out_of_memory_names_cheaper_settings():
    V = square_space(150)
    with pytest.raises(SolveError, match=r"out of memory.*gamg"):
        FractionalSolver(form(V, 1.0, 1.0), 0.5, petsc_options={"mat_mumps_icntl_23": 1})
