"""The solver on random symmetric definite pencils. Every rank draws the same examples."""

import numpy as np
import scipy.linalg
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from dolfinx_fracpow import FractionalSolver, Minimax
from helpers import from_petsc, petsc_matrix, petsc_vector

RTOL = 1e-9
# Shrinking is timed, so the ranks would part ways in it.
quick = settings(max_examples=12, phases=[Phase.generate])
seeds, exponents = st.integers(0, 10**6), st.floats(-1.2, 1.2)
strategies = st.sampled_from(["recurrence", "krylov"])


class RandomPencil:
    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        n = rng.integers(1, 60)

        def definite(decades):
            Q = np.linalg.qr(rng.standard_normal((n, n)))[0]
            array = (Q * 10 ** rng.uniform(0, decades, n)) @ Q.T
            return (array + array.T) * 10 ** rng.uniform(-6, 6)

        self.K, self.M = definite(3), definite(1)
        self.f, self.g = rng.standard_normal((2, n))

    def power(self, alpha, f, strategy, options=None):
        K, M = petsc_matrix(self.K), petsc_matrix(self.M)
        keywords = {
            "rtol": RTOL,
            "strategy": strategy,
            "scheme": Minimax(),
            "petsc_options": options,
        }
        with FractionalSolver.from_matrices(K, M, alpha, **keywords) as solver:
            u = from_petsc(solver.solve(petsc_vector(K, f)))
        self.estimate = solver.info.error_estimate
        return u

    def norm(self, x):
        return np.sqrt(np.vdot(x, self.M @ x).real)


@settings(quick, max_examples=30)
@given(
    seeds, exponents, strategies, st.sampled_from([None, {"ksp_type": "cg", "pc_type": "jacobi"}])
)
def test_the_estimate_bounds_the_error(seed, alpha, strategy, options):
    p = RandomPencil(seed)
    eigenvalues, modes = scipy.linalg.eigh(p.K, p.M)
    exact = modes @ (eigenvalues**-alpha * (modes.T @ p.M @ p.f))
    error = p.norm(p.power(alpha, p.f, strategy, options) - exact) / p.norm(exact)
    assert error - 1e-12 <= p.estimate <= RTOL


@quick
@given(seeds, exponents, strategies)
def test_linearity_and_symmetry(seed, alpha, strategy):
    p = RandomPencil(seed)
    u, v, both = (p.power(alpha, f, strategy) for f in (p.f, p.g, p.f - 3 * p.g))
    tolerance = 2 * RTOL if strategy == "krylov" else 1e-12
    assert p.norm(both - u + 3 * v) <= tolerance * (p.norm(u) + 3 * p.norm(v))
    size = p.norm(u) * p.norm(p.g) + p.norm(v) * p.norm(p.f)
    assert abs(p.g @ p.M @ u - p.f @ p.M @ v) <= tolerance * size


@quick
@given(seeds, st.floats(0, 1), st.floats(0, 1), strategies)
def test_powers_compose(seed, alpha, beta, strategy):
    p = RandomPencil(seed)
    at_once = p.power(alpha + beta, p.f, strategy)
    middle = p.power(beta, p.f, strategy)
    carried_over = scipy.linalg.eigh(p.K, p.M)[0][0] ** -alpha * p.norm(middle)
    assert p.norm(p.power(alpha, middle, strategy) - at_once) <= RTOL * (
        carried_over + 2 * p.norm(at_once)
    )
