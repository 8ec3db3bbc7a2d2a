"""Other functions of A."""

from contextlib import nullcontext

from support.meshes import zero_on_boundary

import cases
import numpy as np
import pytest
from dolfinx import fem

from dolfinx_fracpow import AccuracyWarning, ArgumentError, FractionalSolver, SolveError
from dolfinx_fracpow.core.strategies.krylov import iteration
from dolfinx_fracpow.core.strategies.krylov.power import Krylov
from helpers import (
    AMG,
    COMM,
    assert_meets,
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

FUNCTIONS = {
    "heat": lambda lam: np.exp(-0.1 * lam**0.7),
    "late heat": lambda lam: np.exp(-15 * lam),
    "implicit step": lambda lam: 1 / (1 + 0.01 * lam**0.4),
    "derivative": lambda lam: -np.log(lam) * lam**-0.5,
    "wave": lambda lam: np.cos(0.2 * np.sqrt(lam)),
    "infinite just below the spectrum": lambda lam: np.log(
        lam / standard().dense.eigenvalues[0] - 0.9
    ),
    "growing": lambda lam: lam**0.9,
    "constant": lambda lam: 2.0 + 0 * lam,
}


@pytest.mark.parametrize("options", [None, AMG], ids=["direct", "amg"])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_against_a_dense_reference(name, options):
    p, g = standard(), FUNCTIONS[name]
    with standard_solver(petsc_options=options) as solver:
        u = solver.evaluate(g, p.f)
    assert_meets(solver, p.dense.error(u, p.dense.function(g, p.f)))


def test_twenty_powers_share_one_space():
    p = standard()
    powers = [lambda lam, alpha=alpha: lam**-alpha for alpha in np.linspace(0.05, 1, 20)]
    with standard_solver() as solver:
        results = solver.evaluate(powers, p.f)
        for g, u in zip(powers, results, strict=True):
            assert_meets(solver, p.dense.error(u, p.dense.function(g, p.f)))
        solver.evaluate(powers, p.f)
        together = solver.info
        alone = []
        for g in powers:
            solver.evaluate(g, p.f)
            alone.append(solver.info.solves)
    assert together.solves <= max(alone) + 2
    assert together.factorizations == 0


def test_trivial_requests():
    with standard_solver() as solver:
        assert solver.evaluate([], 1) == []
        assert not values(solver.evaluate(lambda lam: 0, 1)).any()
        assert not values(solver.evaluate(np.sqrt, 0)).any()


def test_the_null_space_takes_g_of_zero_if_that_is_finite():
    a, keywords = cases.floating()
    whole, complement = Dense(a), Dense(a, nullity=1)
    f = rough(whole.V)
    f.x.array[:] += 1
    functions = [lambda lam: np.exp(-0.1 * lam), lambda lam: lam**-0.5]
    with FractionalSolver(a, 0.5, **keywords) as solver:
        heat, power = solver.evaluate(functions, f)
    assert whole.error(heat, whole.function(functions[0], f)) < 1e-8
    assert complement.error(power, complement.function(functions[1], f)) < 1e-8


def test_a_result_lost_in_round_off_is_reported():
    p = standard()
    with standard_solver() as solver, pytest.warns(AccuracyWarning, match="Round-off"):
        solver.evaluate(lambda lam: np.exp(-lam), p.dense.as_function(p.dense.modes[:, 3]))


def test_bad_functions():
    with standard_solver() as solver:
        for g, cause in [
            (lambda lam: np.log(lam - 100), "not finite"),
            (lambda lam: lam * (np.nan if COMM.rank == 0 else 1), "not finite"),
            (lambda lam: lam[:2], "same shape"),
            (float, "NumPy"),
            (0.5, "NumPy"),
        ]:
            with pytest.raises(ArgumentError, match=cause):
                solver.evaluate(g, 1)


def test_a_jump_in_g_does_not_converge(monkeypatch):
    monkeypatch.setattr(iteration, "MAX_DIMENSION", 40)
    with (
        standard_solver() as solver,
        pytest.raises(SolveError, match=r"jump.* near λ = 1(499|500)"),
    ):
        solver.evaluate(lambda lam: lam < 1500, standard().f)


def test_a_power_whose_space_is_full_goes_to_the_recurrence(monkeypatch):
    monkeypatch.setattr(Krylov, "beats_later_ones", lambda _: True)
    p = standard()
    with standard_solver() as automatic, standard_solver(strategy="krylov") as named:
        monkeypatch.setattr(iteration, "MAX_DIMENSION", 3)
        assert p.dense.error(automatic.solve(p.f), p.dense.power(0.5, p.f)) < 1e-8
        assert automatic.info.strategy == "recurrence"
        with pytest.raises(SolveError, match="3 steps"):
            named.solve(p.f)


def test_dirichlet_values_are_not_ignored():
    V = square_space(4)
    bc = fem.dirichletbc(rough(V), zero_on_boundary(V).dof_indices()[0].copy())
    with (
        FractionalSolver(form(V), 0.5, bcs=[bc]) as solver,
        pytest.raises(ArgumentError, match="zero Dirichlet"),
    ):
        solver.evaluate(np.sqrt, 1)


@pytest.mark.parametrize(("lowest", "warns"), [(2e-9, True), (2e-5, False)])
@pytest.mark.parametrize("seed", [2, 3])
def test_solves_with_a_nearly_singular_k_count_in_the_estimate(seed, lowest, warns):
    """They leave ε/λ_min in every other eigenvector, and an oscillating g amplifies that."""
    n, random = 250, np.random.default_rng(seed)
    lam = np.append(lowest, 1 + 0.07 * random.random(n - 1))
    U = np.linalg.qr(random.normal(size=(n, n)))[0]
    K = petsc_matrix(((U * lam) @ U.T + U @ (U * lam).T) / 2)
    with (
        pytest.warns(AccuracyWarning, match="Round-off") if warns else nullcontext(),
        FractionalSolver.from_matrices(K, None, 0.5, rtol=2e-8) as solver,
    ):
        u = solver.evaluate(lambda z: np.cos(400 * np.sqrt(z)), petsc_vector(K, np.ones(n)))
    exact = U @ (np.cos(400 * np.sqrt(lam)) * U.sum(axis=0))
    error = np.linalg.norm(from_petsc(u) - exact) / np.linalg.norm(exact)
    assert error <= solver.info.error_estimate < (1e-5 if warns else 2e-8)
