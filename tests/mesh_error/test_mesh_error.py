"""estimate_error against closed forms, and against solutions on much finer meshes."""

from support.meshes import l_shape, sphere, zero_on_boundary

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from cases import arguments, curve_with_ends, elasticity, left_facets
from dolfinx import fem, mesh
from ufl import dx, inner

from dolfinx_fracpow import (
    UM,
    ArgumentError,
    FractionalSolver,
    Load,
    OperatorError,
    Periodic,
    solve_adaptively,
)
from dolfinx_fracpow.core.shifted.systems import ShiftedSystems
from dolfinx_fracpow.mesh_error.embedding import Embedding
from dolfinx_fracpow.mesh_error.enriched_conditions import enriched_conditions
from helpers import COMM, IS_COMPLEX, constant, form, petsc_matrix, square_space
from true_solutions import box_solution, checkerboard, error_against, true_error

slow = pytest.mark.slow


def solved(a, alpha, f, **keywords):
    with FractionalSolver(a, alpha, **keywords) as solver:
        u = solver.solve(f)
        return u, solver.estimate_error(f, u)


def on_box(V, alpha, f=1.0, **keywords):
    return solved(form(V), alpha, f, bcs=[zero_on_boundary(V)], **keywords)


def assert_is_near(error, true):
    assert 0.8 <= error.relative / true <= 1.25


def interpolated(V, formula):
    u = fem.Function(V)
    u.interpolate(formula)
    return u


def on_finer_square(formula):
    return interpolated(square_space(96), formula)


@pytest.mark.parametrize("alpha", [0.1, 0.5, 0.9])
@pytest.mark.parametrize("squares", [1, 2, 3])
def test_the_square_with_a_checkerboard(alpha, squares):
    """Three squares do not fit the mesh, so the load's quadrature errs as well."""
    V = square_space(8)
    u, error = on_box(V, alpha, checkerboard(V.mesh, squares))
    assert_is_near(error, true_error(u, alpha, squares))


@slow
@pytest.mark.parametrize(
    ("cell", "degree"),
    [
        ("interval", 3),
        ("triangle", 2),
        ("triangle", 3),
        ("quadrilateral", 2),
        ("tetrahedron", 1),
        ("hexahedron", 1),
    ],
)
def test_each_kind_of_cell(cell, degree):
    kind = mesh.CellType[cell]
    domain = {
        1: lambda: mesh.create_unit_interval(COMM, 9),
        2: lambda: mesh.create_unit_square(COMM, 4, 4, kind),
        3: lambda: mesh.create_unit_cube(COMM, 4, 4, 4, kind),
    }[mesh.cell_dim(kind)]()
    for alpha in (0.1, 0.9):
        u, error = on_box(fem.functionspace(domain, ("Lagrange", degree)), alpha)
        assert_is_near(error, true_error(u, alpha, degree=40 if cell == "interval" else 14))


@slow
@pytest.mark.parametrize(("alpha", "degree"), [(0.1, 1), (0.9, 1), (0.9, 2)])
def test_an_l_shape(alpha, degree):
    def build(domain):
        W = fem.functionspace(domain, ("Lagrange", 2))
        return form(W), 1.0, [zero_on_boundary(W)]

    domain = l_shape(4)
    u, error = on_box(fem.functionspace(domain, ("Lagrange", degree)), alpha)
    reference = solve_adaptively(build, domain, alpha, tol=error.relative / (4 + 10 * alpha)).u
    assert_is_near(error, error_against(u, reference))


def everything(n):
    """A variable tensor, reaction and Robin terms, a weighted mass, and data on one side."""
    V = square_space(n)
    (w, phi), x = arguments(V), ufl.SpatialCoordinate(V.mesh)
    jump = interpolated(fem.functionspace(V.mesh, ("DG", 0)), lambda x: 1 + 4 * (x[0] > 0.5))
    top = mesh.locate_entities_boundary(V.mesh, 1, lambda x: x[1] > 1 - 1e-9)
    ds = ufl.Measure("ds", V.mesh, subdomain_data=mesh.meshtags(V.mesh, 1, top, 7))
    a = form(V, jump * ufl.as_matrix([[2, 0.5], [0.5, 1]]), 3 + x[1]) + 9 * inner(w, phi) * ds(7)
    data = interpolated(V, lambda x: 0.1 * np.cos(3 * x[1]))
    bc = fem.dirichletbc(data, fem.locate_dofs_topological(V, 1, left_facets(V.mesh)))
    mass = (1 + 5 * x[0]) * inner(w, phi) * dx(degree=2)
    return a, inner(4 * x[1], phi) * dx(degree=1), {"bcs": [bc], "mass": mass}


def wave(V):
    x = ufl.SpatialCoordinate(V.mesh)
    return 1 + ufl.sin(2 * np.pi * x[0]) * x[1]


def floating(n):
    V = square_space(n)
    return form(V), wave(V), {"nullspace": "constant"}


def periodic(n):
    V = square_space(n)
    return form(V), wave(V), {"nullspace": "constant", "constraints": Periodic([(1, 0), (0, 1)])}


def channel(n):
    V = square_space(n)
    walls = fem.locate_dofs_geometrical(V, lambda x: np.abs(x[1] - 0.5) > 0.5 - 1e-9)
    bc = fem.dirichletbc(constant(V.mesh, 0.2), walls, V)
    return form(V), wave(V), {"bcs": [bc], "constraints": Periodic([(1, 0)])}


def lumped(n):
    V = square_space(n)
    return form(V), wave(V), {"bcs": [zero_on_boundary(V)], "mass": "lumped"}


def electrode(n):
    """u = 0 on a line through the middle of the mesh."""
    V = square_space(n)
    line = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0.5))
    return form(V), 1.0, {"bcs": [fem.dirichletbc(constant(V.mesh, 0), line, V)]}


def sliding(n):
    V = square_space(n, ("Lagrange", 1, (2,)))
    dofs = fem.locate_dofs_topological(V.sub(0), 1, left_facets(V.mesh))
    bc = fem.dirichletbc(constant(V.mesh, 0.1), dofs, V.sub(0))
    mode = interpolated(V, lambda x: (0 * x[0], 1 + 0 * x[0]))
    f = interpolated(V, lambda x: (1 + x[1], x[0]))
    return elasticity(V), f, {"bcs": [bc], "nullspace": [mode]}


@pytest.mark.parametrize(
    ("problem", "alpha"),
    [
        (floating, 0.3),
        (floating, 1.0),
        (channel, 0.5),
        pytest.param(periodic, 0.5, marks=pytest.mark.three_ranks),
        (lumped, 0.5),
        (electrode, 0.5),
        (electrode, 2.4),
        pytest.param(everything, 0.6, marks=slow),
        pytest.param(sliding, 0.6, marks=slow),
    ],
)
def test_against_a_finer_mesh(problem, alpha):
    a, f, keywords = problem(6)
    u, error = solved(a, alpha, f, **keywords)
    a, f, keywords = problem(48)
    with FractionalSolver(a, alpha, rtol=1e-6, **keywords) as solver:
        assert_is_near(error, error_against(u, solver.solve(f)))


def test_the_interpolation_of_boundary_data_counts():
    """The data are known only at the vertices, yet their error is as large as the rest."""

    def harmonic(x):
        return 1 + x[0] ** 2 - x[1] ** 2 + np.exp(x[0]) * np.cos(x[1])

    V = square_space(8)
    dofs = zero_on_boundary(V).dof_indices()[0]
    data = fem.Function(V)
    data.x.array[dofs] = interpolated(V, harmonic).x.array[dofs]
    u, error = solved(form(V), 0.5, 0.0, bcs=[fem.dirichletbc(data, dofs)])
    assert_is_near(error, error_against(u, on_finer_square(harmonic)))


@pytest.mark.three_ranks
@pytest.mark.parametrize("cell", ["triangle", "tetrahedron", "hexahedron"])
@pytest.mark.parametrize("degree", [1, 2])
def test_the_boundary_is_fixed_and_no_chord_is(cell, degree):
    def on_boundary(V):
        dofs = fem.locate_dofs_geometrical(V, lambda x: (np.abs(x[:dim] - 0.5) > 0.499).any(axis=0))
        return fem.dirichletbc(fem.Function(V), dofs)

    dim = mesh.cell_dim(mesh.CellType[cell])
    create = mesh.create_unit_square if dim == 2 else mesh.create_unit_cube
    V = fem.functionspace(create(COMM, *[3] * dim, mesh.CellType[cell]), ("Lagrange", degree))
    embedding = Embedding(V)
    (bc,), _ = enriched_conditions(embedding, [on_boundary(V)])
    expected = on_boundary(embedding.W)
    assert COMM.allreduce(set(bc.dof_indices()[0]) == set(expected.dof_indices()[0]), MPI.LAND)


def test_alpha_zero_gives_the_error_of_the_projection():
    V = square_space(6)
    u, error = solved(form(V, 1.0, 1.0), 0.0, wave(V))
    exact = on_finer_square(lambda x: 1 + np.sin(2 * np.pi * x[0]) * x[1])
    assert_is_near(error, error_against(u, exact))


@slow
def test_a_surface():
    """The faces of an octahedron are flat, so halving them keeps the geometry."""
    errors = []
    domain = sphere(0)
    for _ in range(4):
        domain.topology.create_entities(1)
        domain = mesh.refine(domain)[0]
        V = fem.functionspace(domain, ("Lagrange", 1))
        f = ufl.SpatialCoordinate(domain)[2]
        errors.append(solved(form(V), 0.9, f, nullspace="constant")[1].relative)
    assert errors[-2] / errors[-1] == pytest.approx(4, rel=0.1)


@slow
@pytest.mark.three_ranks
def test_a_curve_that_leaves_ranks_empty():
    a, keywords = curve_with_ends()
    interval = fem.functionspace(mesh.create_unit_interval(COMM, 8), ("Lagrange", 1))
    with FractionalSolver(form(interval), 0.5, bcs=[zero_on_boundary(interval)]) as solver:
        assert_is_near(solved(a, 0.5, 1.0, **keywords)[1], true_error(solver.solve(1.0), 0.5))


def test_the_cells_hold_the_squared_error_where_it_is():
    V = square_space(8)
    u, error = on_box(V, 0.5)
    dofs = V.dofmap.list[: V.mesh.topology.index_map(2).size_local]
    points, weights = basix.make_quadrature(basix.CellType.triangle, 20)
    shapes = np.column_stack([1 - points.sum(axis=1), points])
    x = shapes @ V.tabulate_dof_coordinates()[dofs, :2]
    exact = box_solution(x.reshape(-1, 2), 0.5).reshape(len(dofs), -1)
    true = np.abs(u.x.array[dofs] @ shapes.T - exact) ** 2 @ weights / 8**2
    cells = error.cells.x.array[error.cells.function_space.dofmap.list[: len(dofs), 0]].real
    assert COMM.allreduce(np.abs(cells - true).sum()) < (1.25**2 - 1) * COMM.allreduce(true.sum())


@pytest.mark.parametrize("n", [(40, 2), (3, 60)])
def test_stretched_cells(n):
    u, error = on_box(fem.functionspace(mesh.create_unit_square(COMM, *n), ("Lagrange", 1)), 0.8)
    assert_is_near(error, true_error(u, 0.8))


def test_a_load_in_the_null_space_has_no_error():
    assert solved(form(square_space(5)), 0.5, 1.0, nullspace="constant")[1].relative == 0


@pytest.mark.three_ranks
@pytest.mark.parametrize("ghost_mode", [mesh.GhostMode.none, mesh.GhostMode.shared_facet])
def test_the_partition_does_not_matter(ghost_mode):
    results = []
    for comm in (COMM, MPI.COMM_SELF):
        V = square_space(7, comm=comm, ghost_mode=ghost_mode)
        dofs = zero_on_boundary(V).dof_indices()[0]
        bc = fem.dirichletbc(interpolated(V, lambda x: np.sin(3 * x[0] + x[1])), dofs)
        error = solved(form(V), 0.4, 1.0, bcs=[bc])[1]
        own = error.cells.x.array[: V.mesh.topology.index_map(2).size_local].real
        results.append([error.relative, *np.sort(np.concatenate(comm.allgather(own)))])
    assert results[0] == pytest.approx(results[1], rel=2e-2)
    assert results[0][0] == pytest.approx(results[1][0], rel=1e-3)


def test_it_is_the_error_of_the_u_that_is_passed():
    V = square_space(16)
    u, error = on_box(V, 0.5, scheme=UM(m=1, N=1))
    assert error.relative > 2 * on_box(V, 0.5)[1].relative
    assert_is_near(error, true_error(u, 0.5))
    with FractionalSolver(form(V), 0.5, bcs=[zero_on_boundary(V)]) as solver:
        assert solver.estimate_error(1.0, fem.Function(V)).relative == pytest.approx(1)
        assert solver.estimate_error(0.0, fem.Function(V)).relative == 0


def test_meshes_with_few_or_no_unknowns():
    for n in (1, 2):
        u, error = on_box(square_space(n), 0.5)
        assert_is_near(error, true_error(u, 0.5))


def test_iterative_inner_solvers_and_complex_loads():
    V = square_space(16)
    options = {"ksp_type": "cg", "pc_type": "jacobi"}
    error = on_box(V, 0.5, 3 - 2j if IS_COMPLEX else -3.0, petsc_options=options)[1]
    assert error.relative == pytest.approx(on_box(V, 0.5)[1].relative, rel=0.01)


def test_the_cost_is_a_few_solves_and_the_solver_stays_as_it_was(monkeypatch):
    V, shifts, solve = square_space(32), [], ShiftedSystems.solve

    def counted(systems, shift, *rest):
        shifts.append((systems.pencil.size, shift))
        return solve(systems, shift, *rest)

    with FractionalSolver(form(V), 0.25, bcs=[zero_on_boundary(V)]) as solver:
        u = solver.solve(1.0)
        values, first = u.x.array.copy(), solver.info
        solver.solve(1.0)
        later = solver.info
        monkeypatch.setattr(ShiftedSystems, "solve", counted)
        solver.estimate_error(1.0, u)
        assert {size for size, _ in shifts} == {31**2}
        assert len(set(shifts)) <= 7
        assert len(shifts) <= 1.5 * first.solves
        assert solver.info is later
        assert np.array_equal(u.x.array, values)
        solver.solve(1.0)
        assert solver.info.solves == later.solves


def test_refusals():
    V = square_space(3)
    u, bad = fem.Function(V), interpolated(V, lambda x: np.where(x[0] > 0.9, np.nan, 0))
    for keywords, f, given, message in [
        ({}, Load(u), u, "A Load does not say"),
        ({}, [1.0], u, "f is a list"),
        ({}, np.nan, u, "holds NaN"),
        ({}, 1.0, bad, "u holds NaN"),
        ({}, 1.0, None, "u is not a Function"),
        ({}, 1.0, fem.Function(square_space(2)), "u is not a Function"),
        ({"alpha": -0.5}, 1.0, u, "only for alpha ≥ 0"),
        ({"symmetric": False}, 1.0, u, "symmetric=False"),
    ]:
        with (
            FractionalSolver(form(V, 1.0, 1.0), **{"alpha": 0.5} | keywords) as solver,
            pytest.raises(ArgumentError, match=message),
        ):
            solver.estimate_error(f, given)
    K = petsc_matrix(np.eye(4))
    with (
        FractionalSolver.from_matrices(K, None, 0.5) as solver,
        pytest.raises(ArgumentError, match="from matrices"),
    ):
        solver.estimate_error(K.createVecRight(), K.createVecRight())


def test_the_richer_space_on_a_new_mesh_of_prisms():
    domain = mesh.create_unit_cube(MPI.COMM_SELF, 3, 2, 2, mesh.CellType.prism)
    W = Embedding(fem.functionspace(domain, ("Lagrange", 1))).W
    assert W.dofmap.index_map.size_global == 7 * 5 * 5


@slow
@pytest.mark.serial
def test_prisms():
    domain = mesh.create_unit_cube(COMM, 4, 4, 4, mesh.CellType.prism)
    V = fem.functionspace(domain, ("Lagrange", 1))
    dofs = fem.locate_dofs_geometrical(V, lambda x: (np.abs(x - 0.5) > 0.499).any(axis=0))
    u, error = solved(form(V), 0.5, 1.0, bcs=[fem.dirichletbc(fem.Function(V), dofs)])
    assert_is_near(error, true_error(u, 0.5))
    with pytest.raises(ArgumentError, match="degree 4 on prism"):
        Embedding(fem.functionspace(domain, ("Lagrange", 2)))


def test_other_elements_are_refused():
    p1 = basix.ufl.element("Lagrange", "triangle", 1)
    for element in [("DG", 1), ("N1curl", 1), ("CR", 1), basix.ufl.mixed_element([p1, p1])]:
        with pytest.raises(ArgumentError, match="continuous Lagrange"):
            Embedding(square_space(2, element))


@slow
def test_forms_that_fit_only_their_own_space_are_refused():
    V = square_space(4)
    (w, phi), n = arguments(V), ufl.FacetNormal(V.mesh)
    flux = inner(ufl.grad(w), phi * n) + inner(w * n, ufl.grad(phi))
    with pytest.raises(OperatorError, match="penalty"):
        solved(form(V) + (12 * inner(w, phi) - flux) * ufl.ds, 0.5, 1.0)
    points = fem.functionspace(V.mesh, basix.ufl.quadrature_element("triangle", degree=2))
    with pytest.raises(ArgumentError, match="quadrature space"):
        on_box(V, 0.5, inner(fem.Function(points), phi) * dx(degree=2))


def test_a_multipoint_constraint_is_refused():
    mpc = pytest.importorskip("dolfinx_mpc").MultiPointConstraint(V := square_space(3))
    mpc.finalize()
    with (
        FractionalSolver(form(V, 1.0, 1.0), 0.5, constraints=mpc) as solver,
        pytest.raises(ArgumentError, match="MultiPointConstraint cannot"),
    ):
        solver.estimate_error(1.0, solver.solve(1.0))
