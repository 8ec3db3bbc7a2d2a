"""Spaces, boundary conditions and hard meshes."""

import warnings

from support.exact import relative_error
from support.meshes import interval, sphere, zero_on_boundary

import cases
import numpy as np
import pytest
import ufl
from dolfinx import fem

from dolfinx_fracpow import AccuracyWarning, FractionalSolver, Minimax
from helpers import assert_meets, check_against_dense, constant, form, rough, square_space
from reference import Chain, Dense, gather, values


@pytest.mark.parametrize("case", cases.ALL)
def test_against_a_dense_reference(case, strategy):
    a, keywords = case()
    check_against_dense(a, nullity=cases.nullity(keywords), strategy=strategy, **keywords)


@pytest.mark.parametrize("alpha", [-1, -0.5, 0, 1 - 1e-10, 1, 2.5])
def test_any_alpha_with_a_null_space(alpha, strategy):
    a, keywords = cases.floating()
    check_against_dense(a, alpha=alpha, nullity=1, strategy=strategy, rtol=1e-11, **keywords)


def test_the_part_of_f_in_the_null_space_is_dropped(strategy):
    V = square_space(32)
    wave = ufl.cos(2 * np.pi * ufl.SpatialCoordinate(V.mesh)[0])
    with FractionalSolver(
        form(V), 0.5, nullspace="constant", strategy=strategy, rtol=1e-4
    ) as solver:
        assert relative_error(solver.solve(5 + wave), wave / (2 * np.pi)) < 3e-3
        assert not values(solver.solve(5)).any()


def test_a_spherical_harmonic(strategy):
    V = fem.functionspace(sphere(4), ("Lagrange", 1))
    x = ufl.SpatialCoordinate(V.mesh)
    with FractionalSolver(
        form(V), 0.7, nullspace="constant", strategy=strategy, rtol=1e-4
    ) as solver:
        assert relative_error(solver.solve(x[0] * x[1]), 6**-0.7 * x[0] * x[1]) < 1e-2


def test_an_expression_is_projected_in_the_weighted_product():
    a, keywords = cases.weighted_mass()
    dense = Dense(a, **keywords)
    with FractionalSolver(a, 0.5, **keywords) as solver:
        u = solver.solve(1)
    assert_meets(solver, dense.error(u, dense.power(0.5, dense.as_function(np.ones(len(dense.M))))))


@pytest.mark.parametrize("alpha", [-0.5, 0.5, 1])
@pytest.mark.three_ranks
def test_dirichlet_data_enter_by_their_harmonic_extension(alpha, strategy):
    V = square_space(6)
    data, f = rough(V, 1), rough(V)
    a = form(V, 1.0, 2.0)
    bcs = [fem.dirichletbc(data, fem.locate_dofs_topological(V, 1, cases.left_facets(V.mesh)))]
    with FractionalSolver(
        a, alpha, bcs=bcs, strategy=strategy, scheme=Minimax(), rtol=1e-10
    ) as solver:
        for _ in range(2):
            dense = Dense(a, bcs)
            u = solver.solve(f)
            assert dense.error(u, dense.lifting() + dense.power(alpha, f)) < 1e-10
            assert dense.error(solver.apply(u), dense.power(0, f)) < 1e-8
            data.x.array[:] += 1


@pytest.mark.three_ranks
def test_no_free_dof(strategy):
    V = square_space(1)
    bc = fem.dirichletbc(
        constant(V.mesh, 3), np.arange(len(fem.Function(V).x.array), dtype=np.int32), V
    )
    with FractionalSolver(form(V), 0.5, bcs=[bc], strategy=strategy) as solver:
        np.testing.assert_array_equal(values(solver.solve(1)), [3] * 4)
    assert solver.info.factorizations == solver.info.error_estimate == 0


def test_the_units_of_length_do_not_matter(strategy):
    results = []
    for size in (1e-6, 1, 1e6):
        V = square_space(8)
        V.mesh.geometry.x[:] *= size
        with FractionalSolver(
            form(V), 0.3, bcs=[zero_on_boundary(V)], strategy=strategy, rtol=1e-4
        ) as solver:
            results.append(values(solver.solve(1)) / size**0.6)
    np.testing.assert_allclose(results[0], results[1], rtol=1e-10)
    np.testing.assert_allclose(results[2], results[1], rtol=1e-10)


def solve_chain(nodes, conductivity, alpha, load, **keywords):
    """Return the solver and its true error."""
    V = fem.functionspace(interval(nodes), ("Lagrange", 1))
    coefficient = fem.Function(fem.functionspace(V.mesh, ("DG", 0)))
    coefficient.interpolate(lambda x: conductivity[np.searchsorted(nodes, x[0]) - 1])
    x = V.tabulate_dof_coordinates()[:, 0]
    f, chain = fem.Function(V), Chain(nodes, conductivity)
    f.x.array[:] = load[np.searchsorted((nodes[1:] + nodes[:-1]) / 2, x)]
    with FractionalSolver(
        form(V, coefficient), alpha, bcs=[zero_on_boundary(V)], **keywords
    ) as solver:
        u = values(solver.solve(f)).real[np.argsort(gather(V, x))]
    return solver, chain.error(u, chain.power(alpha, load))


@pytest.mark.parametrize("strategy", ["auto", "recurrence", "krylov"])
@pytest.mark.parametrize("smallest", [1e-4, 1e-6, 1e-7])
@pytest.mark.parametrize("alpha", [0.1, 0.7])
def test_graded_meshes(alpha, smallest, strategy):
    nodes = np.concatenate([[0], np.geomspace(smallest, 1, 60)])
    # The second load has as much weight in the smallest cells as in the largest.
    for load in (np.ones(61), np.cos(np.arange(61.0) ** 2) / np.sqrt(nodes + smallest)):
        solver, error = solve_chain(
            nodes, np.ones(60), alpha, load, strategy=strategy, scheme=Minimax()
        )
        assert_meets(solver, error)
    assert solver.info.spectrum[1] / solver.info.spectrum[0] > smallest**-2


def test_auto_stays_right_where_krylov_loses_digits():
    nodes = np.concatenate([[0], np.geomspace(1e-12, 1, 100)])
    solver, error = solve_chain(nodes, np.ones(100), 0.5, np.ones(101))
    assert_meets(solver, error)
    assert solver.info.strategy == "recurrence"


def test_a_jump_of_1e8(strategy):
    nodes = np.linspace(0, 1, 41)
    conductivity = np.where(nodes[1:] < 0.4, 1e8, 1.0)
    assert_meets(*solve_chain(nodes, conductivity, 0.5, np.ones(41), strategy=strategy))


def test_round_off_in_a_stiff_inclusion_is_reported(strategy):
    nodes = np.linspace(0, 1, 41) ** 1.1
    conductivity = np.where(abs(nodes[1:] - 0.5) < 0.2, 1e8 / 3, 1.0)
    with pytest.warns(AccuracyWarning, match="Round-off"):
        solver, error = solve_chain(nodes, conductivity, 0.5, np.ones(41), strategy=strategy)
    assert error < solver.info.error_estimate < 1e-5
    with warnings.catch_warnings():
        warnings.simplefilter("error", AccuracyWarning)
        assert_meets(
            *solve_chain(nodes, conductivity, 0.5, np.ones(41), strategy=strategy, rtol=1e-5), 1e-5
        )
