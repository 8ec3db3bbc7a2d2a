"""Matérn fields that are observed at points, with references from the dense eigenpairs."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import Any
from unittest import mock

from support.meshes import sphere

from mpi4py import MPI

import basix
import numpy as np
import scipy.linalg
import ufl
from dolfinx import fem, mesh

from dolfinx_fracpow import FractionalSolver, Load, MaternField, Periodic
from dolfinx_fracpow.core.linalg.parallel import Array
from dolfinx_fracpow.core.shifted.systems import ShiftedSystems
from dolfinx_fracpow.core.strategies.multishift import Multishift
from forced_routes import SHARED, forced_route

from .forms import dense_matrix, unit_mesh
from .gaussian import DensePosterior
from .trial import Trial, pick

# The cell, the degree, and the range of the cells along a side.
ELEMENTS = [
    ("interval", 1, 8, 90),
    ("interval", 2, 4, 30),
    *[("triangle", 1, 4, 13)] * 3,
    ("triangle", 2, 3, 6),
    ("quadrilateral", 1, 4, 11),
    ("tetrahedron", 1, 3, 5),
    ("sphere", 1, 1, 3),
]
KINDS = ["load", "prior variance", "mean", "mean", "sample", "variance", "likelihood"]
# Of σ, the least deviation of an observation given the others. Below it a refusal is right.
_LEAST_DEVIATION = 1e-6
# Of the prior's, the variance under which the error is measured against that, and not relatively.
_LEAST_VARIANCE = 1e-12
_DIRECT = {"pc_type": "cholesky"}


@contextmanager
def by_multigrid() -> Iterator[None]:
    """Make small fields use the inexact solves of large ones, and never move to factors."""
    with (
        forced_route(SHARED),
        mock.patch.object(Multishift, "beats_later_ones", return_value=True),
        mock.patch.object(ShiftedSystems, "factor_what_pays"),
        mock.patch.object(ShiftedSystems, "factor_K_from_now_on"),
    ):
        yield


class ObservedField:
    """A mesh, a space, ν, ℓ, σ and boundary conditions, with the dense modes of the field."""

    def __init__(
        self, rng: np.random.Generator, comm: MPI.Comm, element: tuple[str, int, int, int]
    ) -> None:
        cell, degree, fewest, most = element
        n = int(rng.integers(fewest, most))
        domain = sphere(n, comm) if cell == "sphere" else unit_mesh(comm, cell, n)
        self.comm, self.V = comm, fem.functionspace(domain, ("Lagrange", degree))
        V, d, Q = self.V, domain.topology.dim, fem.functionspace(domain, ("DG", 0))
        self.nu = nu = pick(rng, 0.5, 1.0, 1.5, 2.0, rng.uniform(0.1, 4))

        size, height = pick(rng, 1.0, 10 ** rng.uniform(-6, 6)), pick(rng, 1.0, 1e-20, 1e20)
        varies = rng.random(2) < 0.3
        length, sigma, data = fem.Function(Q), fem.Function(V), fem.Function(V)
        usual = size * 10 ** rng.uniform(-1.3, 0.5)
        length.interpolate(lambda x: usual * (1 + 0.8 * varies[0] * np.sin(7 * x.sum(axis=0))))
        sigma.interpolate(lambda x: height * 10 ** (varies[1] * np.cos(2 * np.pi * x[0])))
        data.interpolate(lambda x: height * (1 + x[1] - x[0]))
        sides = "free" if cell == "sphere" else pick(rng, "free", "Dirichlet", "periodic")
        bcs, ties = self._conditions(sides, data)
        grading = 1 if cell == "sphere" else pick(rng, 1, 1, 2)
        x = domain.geometry.x
        x[:] = size * (x if grading == 1 else np.abs(x) ** grading)
        self.keywords: dict[str, Any] = {
            "bcs": bcs,
            "constraints": Periodic(size * np.eye(1, d)) if sides == "periodic" else None,
        }
        self.parameters = {
            "length_scale": length if varies[0] else usual,
            "sigma": sigma if varies[1] else height,
        }
        self.description = (
            f"degree {degree} on {cell}, {len(ties)} dofs, size {size:.0e}, grading {grading}, "
            f"{sides}, ν {nu:.2f}, ℓ {usual / size:.2f}, σ {height:.0e}, varying {varies}"
        )

        diffusion, density, zero = (fem.Function(Q) for _ in range(3))
        reach = length.x.array / math.sqrt(2 * nu)
        density.x.array[:], diffusion.x.array[:] = reach**-d, reach ** (2 - d)
        w, phi = ufl.TrialFunction(V), ufl.TestFunction(V)
        self.a, self.mass = (
            (c * ufl.inner(ufl.grad(w), ufl.grad(phi)) + density * ufl.inner(w, phi)) * ufl.dx
            for c in (diffusion, zero)
        )
        K, self.M = dense_matrix(comm, self.a), dense_matrix(comm, self.mass)
        # The second reference takes the unknowns in reverse, and so rounds differently.
        self.modes, self.eigenvalues = [], []
        for T in (ties, ties[:, ::-1]):
            values, vectors = scipy.linalg.eigh(T.T @ K @ T, T.T @ self.M @ T)
            self.eigenvalues.append(values)
            self.modes.append(T @ vectors)
        fixed = self.gathered(data) * ~ties.any(axis=1)
        modes, values = self.modes[0], self.eigenvalues[0]
        self.prior_mean = fixed - modes @ (modes.T @ (K @ fixed) / values)
        self.sigma = self.gathered(sigma)
        amplitude = math.sqrt((4 * math.pi) ** (d / 2) * math.gamma(nu + d / 2) / math.gamma(nu))
        self.roots = [
            amplitude * self.sigma[:, None] * modes * values ** -(nu / 2 + d / 4)
            for modes, values in zip(self.modes, self.eigenvalues, strict=True)
        ]

    def _conditions(self, sides: str, data: fem.Function) -> tuple[list[Any], Array]:
        """Return the Dirichlet conditions, and a basis of the functions that may be added."""
        V, d = self.V, self.V.mesh.topology.dim
        x = self._joined(V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local])
        basis, is_left = np.eye(len(x)), x[:, 0] < 1e-9
        if sides == "Dirichlet":
            facets = mesh.locate_entities_boundary(V.mesh, d - 1, lambda x: x[0] < 1e-9)
            dofs = fem.locate_dofs_topological(V, d - 1, facets)
            return [fem.dirichletbc(data, dofs)], basis[:, ~is_left]
        if sides == "periodic":
            is_image = np.abs(x[:, None] - x - [1, 0, 0]).sum(axis=2) < 1e-9
            return [], (basis + is_image)[:, ~is_image.any(axis=1)]
        return [], basis

    def _joined(self, array: Array) -> Array:
        return np.concatenate(self.comm.allgather(array))

    def gathered(self, u: fem.Function) -> Array:
        """Return all the coefficients of a function."""
        return self._joined(u.x.array[: self.V.dofmap.index_map.size_local].real)

    def points(self, rng: np.random.Generator, count: int) -> tuple[Array, Array]:
        """Draw points by their cells and reference coordinates, so that H needs no search."""
        V, index_map = self.V, self.V.dofmap.index_map
        element = V.ufl_element().basix_element
        dofs = V.dofmap.list[: V.mesh.topology.index_map(V.mesh.topology.dim).size_local]
        dofs = self._joined(index_map.local_to_global(dofs.ravel()).reshape(dofs.shape))
        vertices = basix.geometry(element.cell_type)
        # Weights of 0 put a point on a facet or a vertex.
        weights = rng.random((count, len(vertices))) * (rng.random((count, len(vertices))) < 0.8)
        weights[~weights.any(axis=1), 0] = 1
        X = weights / weights.sum(axis=1, keepdims=True) @ vertices
        cells = rng.integers(pick(rng, len(dofs), len(dofs), 1 + len(dofs) // 8), size=count)
        H = np.zeros((count, index_map.size_global))
        np.put_along_axis(H, dofs[cells], element.tabulate(0, X)[0, :, :, 0], 1)
        x = self._joined(V.tabulate_dof_coordinates()[: index_map.size_local])
        return self.comm.bcast(H @ x), H

    def trial(self, rng: np.random.Generator) -> Trial:
        """Draw what to compute, the points, the noise and the values."""
        kind, rtol = pick(rng, *KINDS), pick(rng, 1e-3, 1e-4, 1e-4, 1e-6, 1e-8)
        points, H = self.points(rng, pick(rng, 1, 3, 10, 25, 60))
        text = f"{kind} at {len(H)} points; {self.description}"
        if kind == "load":
            return self._load_trial(rng, text, rtol, points, H)
        seed, route = int(rng.integers(99)), pick(rng, "auto", "named", "multigrid", "multigrid")
        options = _DIRECT if route == "named" else None
        make = partial(MaternField, self.V, self.nu, seed=seed, **self.keywords, **self.parameters)
        new_points, new_H = self.points(rng, pick(rng, 1, 5, 20))
        new_points[0], new_H[0] = points[0], H[0]
        local, size = H @ self.sigma, self.sigma.max()
        noise = size * pick(rng, 0, 1e-5, 1e-3, 0.1, 0.1, 10) * rng.uniform(0.3, 1, len(H))
        noise[0] *= pick(rng, 1, 1, 0)
        while (DensePosterior(self.roots[0], H, noise).deviations < _LEAST_DEVIATION * local).any():
            noise = np.maximum(10 * noise, _LEAST_DEVIATION * size)
        dense = [DensePosterior(root, H, noise) for root in self.roots]
        y = H @ self.roots[0] @ rng.standard_normal(len(self.eigenvalues[0]))
        # Some data are far rougher than the model says.
        y += pick(rng, 1, 1, 100) * noise * rng.standard_normal(len(H))
        text += f"; noise {noise.max() / size:.0e}, {route}"

        def run(compute: Callable[[MaternField], Array]) -> tuple[Array, float]:
            context = by_multigrid() if route == "multigrid" else nullcontext()
            with context, make(rtol=rtol, petsc_options=options) as field:
                result = compute(field)
            assert field.info is not None
            return result, field.info.error_estimate

        def posterior(field: MaternField) -> Any:
            return field.condition(points, y + H @ self.prior_mean, noise)

        def variance_error(variance: Array, second: bool) -> float:
            exact = before = ((new_H @ self.roots[second]) ** 2).sum(axis=1)
            if kind == "variance":
                exact = dense[second].variance(new_H)
            least = _LEAST_VARIANCE * np.maximum(before, 1e-6 * (new_H @ self.sigma) ** 2)
            return float(np.max(abs(variance - exact) / np.maximum(exact, least)))

        def likelihood_error(value: Array, second: bool) -> float:
            scale = (len(y) + dense[second].misfit(y)) / 2
            return float(abs(value - dense[second].log_likelihood(y)) / scale)

        def field_error(u: Array, second: bool) -> float:
            x, e = np.zeros(len(u)), np.zeros(len(y))
            if kind == "sample":
                with make(rtol=1e-11, petsc_options=_DIRECT) as field:
                    x = self.gathered(field.sample()) - self.prior_mean
                key = np.random.default_rng(seed).integers(2**63)
                e = noise * np.random.default_rng(key).standard_normal(len(y))
            exact = x + dense[second].mean(y - H @ x - e)
            # Adding the prior's mean rounds the result.
            return self._relative(u - self.prior_mean - exact, exact, 1e-6 * self.prior_mean)

        compute, error = {
            "prior variance": (lambda field: field.variance(new_points), variance_error),
            "variance": (lambda field: posterior(field).variance(new_points), variance_error),
            "likelihood": (lambda field: posterior(field).log_likelihood, likelihood_error),
            "mean": (lambda field: self.gathered(posterior(field).mean()), field_error),
            "sample": (lambda field: self.gathered(posterior(field).sample()), field_error),
        }[kind]
        return Trial(text, rtol, partial(run, compute), error)

    def _relative(self, error: Array, *sizes: Array) -> float:
        """Return a ratio of mass norms, of functions over σ; the largest size counts."""
        first, *rest = (math.sqrt(x @ self.M @ x) for x in np.array([error, *sizes]) / self.sigma)
        return first / max(*rest, 1e-300)

    def _load_trial(
        self, rng: np.random.Generator, text: str, rtol: float, points: Array, H: Array
    ) -> Trial:
        alpha, weights = rng.uniform(0.1, 2.5), rng.standard_normal(len(H))
        # Of the size of any Dirichlet values, which would otherwise hide the sources.
        weights *= self.sigma.max() * self.M.sum()

        def run() -> tuple[Array, float]:
            with FractionalSolver(
                self.a, alpha, mass=self.mass, rtol=rtol, **self.keywords
            ) as solver:
                u = solver.solve(Load.at_points(self.V, points, weights))
            assert solver.info is not None
            return self.gathered(u), solver.info.error_estimate

        def error(u: Array, second: bool) -> float:
            modes, values = self.modes[second], self.eigenvalues[second]
            exact = modes @ (values**-alpha * (weights @ H @ modes))
            parts = np.array([u - self.prior_mean - exact, exact, self.prior_mean])
            return self._relative(*(self.sigma * parts / self.sigma.max()))

        return Trial(f"{text}; α {alpha:.2f}", rtol, run, error)


def observed_field(
    rng: np.random.Generator, comm: MPI.Comm, element: tuple[str, int, int, int] | None = None
) -> ObservedField:
    """Draw a field."""
    return ObservedField(rng, comm, element or pick(rng, *ELEMENTS))
