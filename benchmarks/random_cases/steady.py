"""Steady equations: reactions from nearly singular to stiff, at any scale, with other terms."""

import math
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.linalg
import ufl
from dolfinx import fem

from dolfinx_fracpow import FractionalProblem, FractionalSolver
from dolfinx_fracpow.core.linalg.parallel import EPS, Array

from .eigenpairs import LONG
from .steady_reference import Eigenbasis
from .steady_spaces import SPACES, DenseSpace, Space
from .trial import Trial, pick

_REACTIONS = ("mild", "mild", "stiff", "patch", "tiny", "resonant", "resonant", "Robin")
# On such small matrices, the overhead of MUMPS would take most of the campaign's time.
_SERIAL_FACTORS = {"pc_factor_mat_solver_type": "petsc"}
_REDUNDANT_FACTORS = {"pc_type": "redundant", "redundant_pc_factor_mat_solver_type": "mumps"}
_LONG_NOISE = 1e-18


def _scale(rng: np.random.Generator) -> float:
    return float(pick(rng, 1, 10 ** rng.uniform(-4, 4), 10 ** rng.uniform(-20, 20)))


class SteadyProblem:
    """F = (c R u + γ u³ − f, v) + β ((u_x, v) − (u, v_x)) + d (∇u, ∇v) + r ⟨u, v⟩.

    The coefficients are random. The advection is skew, so that F is monotone where c > 0.
    """

    def __init__(
        self, rng: np.random.Generator, comm: MPI.Comm, space: Space | None = None
    ) -> None:
        self._space = S = DenseSpace(rng, comm, space or pick(rng, *SPACES))
        self._basis = Eigenbasis(S.K, S.M, S.null, S.groups)
        self._u, self._f, self._c = fem.Function(S.V), fem.Function(S.V), fem.Function(S.cells)
        self._R, self._cubes = S.constant(np.eye(S.count)), S.constant(np.zeros(S.count))
        self._wind, self._diffusion, self._robin = (S.constant(0) for _ in range(3))
        u, f, v = (
            x if S.count > 1 else ufl.as_vector([x])
            for x in (self._u, self._f, ufl.TestFunction(S.V))
        )
        density = ufl.inner(self._c * self._R * u + self._wind * u.dx(0) - f, v)
        density -= self._wind * ufl.inner(u, v.dx(0))
        density += self._diffusion * ufl.inner(ufl.grad(u), ufl.grad(v))
        self._linear = density * ufl.dx + self._robin * ufl.inner(u, v) * ufl.ds
        cubes = ufl.as_vector([self._cubes[k] * u[k] ** 3 for k in range(S.count)])
        self._cubic = ufl.inner(cubes, v) * ufl.dx
        self._forms = [
            fem.form(form)
            for F in (self._linear, self._cubic)
            for form in (F, ufl.derivative(F, self._u))
        ]

    @cached_property
    def _second_basis(self) -> Eigenbasis:
        S, eigenvalues = self._space, self._basis.eigenvalues
        return Eigenbasis(S.K, S.M, S.null, S.groups, float(eigenvalues[eigenvalues > 0].min()))

    def _draw_terms(self, rng: np.random.Generator, rates: Array, unit: float, sizes: Array) -> str:
        """Set the linear terms, in units of the fractional term's least eigenvalue."""
        S, reaction = self._space, pick(rng, *_REACTIONS)
        if reaction == "Robin" and S.keywords["constraints"] is not None:
            reaction = "mild"
        is_tiny = reaction == "tiny"
        wind, diffusion = (pick(rng, 0, 0, 10 ** rng.uniform(-3, 1)) for _ in range(2))
        coupling = pick(rng, 0, rng.uniform(-0.5, 0.5)) * pick(rng, 1, np.tri(S.count))
        self._R.value = (
            (np.eye(S.count) + coupling * (1 - np.eye(S.count))) * sizes[:, None] / sizes
        )
        self._wind.value = unit * S.length * wind * (not is_tiny or not len(S.null))
        self._diffusion.value = unit * S.length**2 * diffusion / 10
        self._robin.value = unit * S.length * 10 ** rng.uniform(-3, 8) * (reaction == "Robin")
        strength = 10 ** rng.uniform(*{"mild": (-2, 2), "tiny": (-12, -2)}.get(reaction, (2, 12)))
        c = strength * (S.patch.x.array + 1e-3 / strength if reaction == "patch" else 1)
        self._c.x.array[:] = unit * c * (reaction != "Robin")
        if reaction == "resonant":
            strength = 10 ** rng.uniform(-10, -1) * pick(rng, -1, 1)
            profile = 1 + pick(rng, 0, 3) * S.patch.x.array
            self._c.x.array[:] = profile * self._resonance(rng, rates, unit, profile, sizes)
            self._c.x.array[:] *= 1 + strength
        return f"{reaction} {strength:.0e}, wind {wind:.0e}, diffusion {diffusion:.0e}"

    def _resonance(
        self, rng: np.random.Generator, rates: Array, unit: float, profile: Array, sizes: Array
    ) -> float:
        """Return one of the first three factors on the profile that make the Jacobian singular."""
        S, matrices = self._space, []
        V, scales = S.T @ self._basis.vectors.astype(float), sizes @ S.masks
        for self._c.x.array[:] in (0, unit * profile):
            matrices.append(V.T @ S.matrix(self._forms[1]) @ V * scales / scales[:, None] / unit)
        others, both = matrices
        values = scipy.linalg.eigvals(np.diag(rates / unit) + others, both - others)
        values = np.sort(values.real[np.isfinite(values) & (np.abs(values) > 1e-6)])
        return -unit * float(values[min(rng.integers(3), len(values) - 1)])

    def _draw_data(self, rng: np.random.Generator, unit: float, sizes: Array) -> str:
        """Set f and the Dirichlet values."""
        S, at_dofs = self._space, sizes[self._space.labels.astype(int)]
        waves = np.cos(2 * np.pi * S.points[:, 0]) + np.cos(np.pi * S.points[:, -1])
        sources = {
            "constant": np.ones(len(waves)),
            "smooth": 0.5 + waves,
            "waves": waves,
            "rough": np.sin(97 * (1 + S.points.sum(axis=1) + S.labels) ** 2),
            "no": 0 * waves,
            "first component's": (0.5 + waves) * (S.labels == 0),
        }
        source, has_data = pick(rng, *sources), bool(S.fixed.any()) and rng.random() < 0.5
        S.function(unit * at_dofs * sources[source], self._f)
        S.function(has_data * at_dofs * (1.5 + waves) * S.fixed, S.data)
        return f"{source} source" + ", Dirichlet data" * has_data

    def trial(self, rng: np.random.Generator) -> Trial:
        """Draw the exponent, the terms, their scales, the start and the tolerance."""
        S, alpha = self._space, pick(rng, rng.uniform(0, 1), rng.uniform(0, 2), pick(rng, 0, 1, 2))
        rtol, weight = 10 ** rng.uniform(-11, -2), _scale(rng)
        rates = (weight * self._basis.rates(alpha)).astype(float)
        unit = rates[rates > 0].min()
        sizes = np.array([_scale(rng) for _ in S.groups]) * np.ones(S.count)
        terms, data = self._draw_terms(rng, rates, unit, sizes), self._draw_data(rng, unit, sizes)
        is_cubic = not terms.startswith("resonant") and rng.random() < 0.45
        self._cubes.value = is_cubic * unit * 10 ** rng.uniform(-2, 3) / sizes**2
        far = pick(rng, 0, 0, 1, 10 ** rng.uniform(0, 2 if is_cubic else 20))
        start = far * sizes[S.labels.astype(int)] * (1 + np.sin(5 * S.points[:, 0]) / 2)
        keywords: dict[str, Any] = S.keywords | {"rtol": rtol}
        iterates = terms.startswith("mild") and rng.random() < 0.2
        if rng.random() < 0.8:
            keywords["petsc_options"] = _SERIAL_FACTORS if S.comm.size == 1 else _REDUNDANT_FACTORS
        if iterates:
            keywords["petsc_options"] = {"ksp_type": "cg", "pc_type": "jacobi"}
        options = {"block_pc_type": "lu"} if iterates else {}

        def run() -> tuple[Array, float]:
            F = self._linear + self._cubic if is_cubic else self._linear
            u = S.function(start, self._u)
            with (
                FractionalSolver(S.a, alpha, **keywords) as solver,
                FractionalProblem(solver, F, u, weight=weight, petsc_options=options) as problem,
            ):
                problem.solve()
                assert solver.info is not None
                return S.values(u)[S.free], solver.info.error_estimate

        def error(x: Array, is_second: bool) -> float:
            exact = self._root(x, alpha, weight, sizes, is_cubic, is_second)
            # Where our result is exactly 0, the reference's eigenvectors may leave their round-off.
            scaled = np.abs(exact) / (sizes @ S.masks)
            exact = np.where((x == 0) & (scaled < _LONG_NOISE * scaled.max()), 0, exact)
            return max(self._relative_error(mask * x, mask * exact) for mask in S.masks)

        return Trial(
            f"{S.description}; α {alpha:.3f}, weight {weight:.0e}, sizes {sizes}, {terms}, {data}, "
            f"start {far:.0e}" + ", cubic" * is_cubic + ", CG" * iterates,
            rtol,
            run,
            error,
            names_solver=iterates,
        )

    def _relative_error(self, x: Array, exact: Array) -> float:
        error, size = (float(np.sqrt(y @ (self._space.M @ y))) for y in (x - exact, exact))
        return error / size if size else math.inf if error else 0.0

    def _root(
        self, x: Array, alpha: float, weight: float, sizes: Array, is_cubic: bool, is_second: bool
    ) -> Array:
        """Return the reference. The second has other eigenvectors, and F's entries rounded anew."""
        S, basis = self._space, self._second_basis if is_second else self._basis
        T, data, rng = S.T, S.values(S.data), np.random.default_rng(0)
        self._u.x.array[:] = 0
        source, C = (
            a * (1 + is_second * LONG(EPS) * rng.uniform(-1, 1, a.shape))
            for a in (S.vector(self._forms[0]), S.matrix(self._forms[1]))
        )

        def F(y: Array) -> tuple[Array, Array]:
            whole = T @ y + data
            load, jacobian = C @ whole + source, C.astype(float)
            if is_cubic:
                S.function(whole.astype(float), self._u)
                load, jacobian = (
                    load + S.vector(self._forms[2]),
                    jacobian + S.matrix(self._forms[3]),
                )
            return load @ T, T.T @ jacobian @ T

        lifting = basis.harmonic(-(S.whole_K.astype(LONG) @ data) @ T)
        # The cubic equations are monotone, so they have one root, and any start will do.
        is_driven = np.array([(source + data)[S.labels == k].any() for k in range(S.count)])
        start = (S.M @ (is_cubic * x * (is_driven @ S.masks) - lifting)) @ basis.vectors
        return basis.root(weight * basis.rates(alpha), lifting, F, start, sizes @ S.masks)
