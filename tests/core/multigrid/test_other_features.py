"""The preconditioner, fields, equations, gradients and error estimates on the shared hierarchy."""

from support.meshes import zero_on_boundary

import cases
import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem
from petsc4py import PETSc

from dolfinx_fracpow import FractionalPC, FractionalProblem, FractionalSolver, MaternField
from dolfinx_fracpow.core.multigrid.sums import solve_shifted
from dolfinx_fracpow.core.shifted import iterative
from dolfinx_fracpow.core.shifted.systems import ShiftedSystems
from dolfinx_fracpow.equations.steady import preconditioner
from forced_routes import SHARED, forced_route
from helpers import COMM, as_array, constant, form, square_space, standard, standard_solver
from reference import Dense, dense, owned, values


@pytest.fixture
def no_factor_pays(monkeypatch):
    monkeypatch.setattr(ShiftedSystems, "factors_pay", lambda *_: False)
    monkeypatch.setattr(preconditioner, "_DEAR_FACTOR", 0)
    with forced_route(SHARED):
        yield


def as_matrix(V, fpc):
    mat = PETSc.Mat().createAIJ(((owned(V), None),) * 2, comm=COMM)
    mat.setUp()
    mat.assemble()
    pc = PETSc.PC().create(COMM)
    pc.setOperators(mat)
    fpc.attach(pc)
    return as_array(V, pc.apply)


@pytest.mark.parametrize(
    ("terms", "rtol", "is_floating"),
    [
        pytest.param({0.5: 1}, 1e-2, True, marks=pytest.mark.three_ranks),
        ({0.5: 1}, 1e-6, False),
        ({1: 2}, 1e-2, True),
        ({-0.5: 1}, 1e-2, False),
        ({-0.5: 30, 0.5: 1}, 1e-4, True),
        ({0: 5, 0.3: 1}, 1e-2, False),
    ],
    ids=str,
)
def test_the_preconditioner_is_linear_symmetric_and_within_rtol(
    terms, rtol, is_floating, no_factor_pays
):
    V = square_space(7)
    keywords = {"nullspace": "constant"} if is_floating else {"bcs": [zero_on_boundary(V)]}
    reference = Dense(form(V), keywords.get("bcs", ()), nullity=int(is_floating))
    with FractionalPC(form(V), terms, rtol=rtol, **keywords) as fpc:
        B, info = as_matrix(V, fpc), fpc.info
    assert (info.strategy, info.factorizations, info.hierarchies) == ("multishift", 0, 1)
    # Columns from unit loads can only form a symmetric matrix if the map is linear to round-off.
    assert np.abs(B - B.T).max() < 1e-11 * np.abs(B).max()
    assert scipy.linalg.eigvalsh(B)[0] > 0
    block = sum(weight * reference.eigenvalues**exponent for exponent, weight in terms.items())
    loads = reference.free[:, None] * (reference.M @ reference.modes) * np.sqrt(block)
    assert (
        np.abs(scipy.linalg.eigvalsh(loads.T @ B @ loads) - 1).max() <= info.error_estimate < rtol
    )


@pytest.mark.three_ranks
def test_a_seeded_field_is_that_of_factors(no_factor_pays):
    V, samples = standard().V, []
    for options in (None, {"pc_type": "cholesky"}):
        with MaternField(V, 0.7, 0.3, seed=4, rtol=1e-7, petsc_options=options) as field:
            samples.append((values(field.sample()), field.info))
    (by_multigrid, info), (by_factors, _) = samples
    assert (info.strategy, info.factorizations) == ("multishift", 0)
    assert standard().dense.norm(by_multigrid - by_factors) < 2e-7 * standard().dense.norm(
        by_factors
    )


@pytest.mark.three_ranks
@pytest.mark.parametrize(("count", "is_floating"), [(1, False), (2, True)])
def test_a_krylov_space_takes_several_poles_at_once(
    count, is_floating, no_factor_pays, monkeypatch
):
    V, blocks = square_space(7), []
    keywords = {"nullspace": "constant"} if is_floating else {"bcs": [zero_on_boundary(V)]}
    reference = Dense(form(V), keywords.get("bcs", ()), nullity=int(is_floating))
    x = ufl.SpatialCoordinate(V.mesh)
    loads = [ufl.sin(5 * x[0]) * x[1], x[0] ** 2][:count]

    def recorded(hierarchy, shifts, *arguments):
        blocks.append(len(set(shifts)))
        return solve_shifted(hierarchy, shifts, *arguments)

    monkeypatch.setattr(iterative, "solve_shifted", recorded)
    with FractionalSolver(form(V), 0.4, strategy="krylov", **keywords) as solver:
        results = solver.solve(loads)
    assert min(blocks) > 1
    for f, u in zip(loads, results, strict=True):
        assert reference.error(u, reference.power(0.4, f)) <= solver.info.error_estimate < 1e-8


def test_the_mesh_error_needs_no_factor(no_factor_pays, monkeypatch):
    errors = []
    monkeypatch.setattr(ShiftedSystems, "has_room_for_a_factor", False)
    for options in (None, {"pc_type": "cholesky"}):
        with standard_solver(petsc_options=options) as solver:
            errors.append(solver.estimate_error(1.0, solver.solve(1.0)).relative)
            assert (solver.info.factorizations == 0) == (options is None)
    assert errors[0] == pytest.approx(errors[1], rel=0.02)


@pytest.mark.parametrize(("speed", "has_factors"), [(1, False), (1e4, True)])
def test_an_equation_factors_only_the_blocks_that_defeat_the_cycles(
    speed, has_factors, no_factor_pays
):
    p = standard()
    (w, phi), u = cases.arguments(p.V), fem.Function(p.V)
    c = ufl.inner(constant(p.V.mesh, speed) * w.dx(0) + (1 + p.x[1]) * w, phi) * ufl.dx
    F = ufl.action(c, u) - ufl.inner(p.f, phi) * ufl.dx
    with standard_solver() as solver, FractionalProblem(solver, F, u) as problem:
        problem.solve()
    Z, lam = p.dense.modes, p.dense.eigenvalues
    exact = Z @ np.linalg.solve(np.diag(lam**0.5) + Z.T @ dense(c) @ Z, Z.T @ p.dense.load(p.f))
    assert p.dense.error(u, exact) < 1e-8
    assert (solver.info.factorizations > 0) == has_factors
