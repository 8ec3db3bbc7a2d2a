"""Continuous problems on a box whose solutions are series, for the mesh's error and refinement.

The operator is −kΔ + q. Along the last axis y the ends are fixed or free, and along the others the
sides are free or periodic. The eigenfunctions are then products of sines and cosines.
"""

import math
from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import basix
import numpy as np
import scipy.fft
import ufl
from dolfinx import default_scalar_type, fem, mesh

from dolfinx_fracpow import FractionalSolver, Periodic, solve_adaptively
from dolfinx_fracpow.core.linalg.parallel import Array
from true_solutions import threshold

from .trial import Trial, pick

# The dimension, the degree, the components, and the least and most cells along a side.
ELEMENTS = [
    (1, 1, 1, 6, 60),
    (1, 3, 1, 4, 20),
    (2, 1, 1, 6, 14),
    (2, 1, 1, 6, 14),
    (2, 2, 1, 4, 8),
    (2, 1, 2, 6, 10),
    (3, 1, 1, 4, 5),
]
# The estimate may differ from the true error by this fraction of it.
EFFECTIVITY_RTOL = 0.25
_TERMS, _MAX_DOFS = 2**16, 6000
_QUADRATURE_DEGREES = {1: 200, 2: 16, 3: 8}


class _Box:
    """A random problem. The source is a step in y, a product of two waves, or both."""

    def __init__(self, rng: np.random.Generator, element: tuple[int, ...], may_tie: bool) -> None:
        self.dim, self.degree, self.count = element[:3]
        self.alpha = pick(rng, rng.uniform(0.15, 1), rng.uniform(0.15, 1), rng.uniform(1, 2.5), 1)
        self.length = pick(rng, 1, 10 ** rng.uniform(-6, 6))
        self.k = pick(rng, 1, 10 ** rng.uniform(-20, 20))
        # The reaction, and the eigenvalues below, are in units of k/length².
        self.q = pick(rng, 0, 0, 10 ** rng.uniform(-6, 2))
        self.has_walls = rng.random() < 0.6
        self.is_periodic = may_tie and self.dim > 1 and rng.random() < 0.4
        self.step, self.wave = pick(rng, (1, 0), (0, 1), (1, rng.uniform(-2, 2)))
        self.y0 = pick(rng, rng.uniform(0.05, 0.95), 0.5, 0.5 + 10 ** rng.uniform(-5, -2))
        self.wavenumbers = np.pi * np.array(
            [(2 if self.is_periodic else rng.integers(2)) * (self.dim > 1), rng.integers(1, 3)]
        )
        self.data = rng.uniform(-0.1, 0.1, 2) * (self.has_walls and rng.random() < 0.4)
        self.sizes = pick(rng, 1, 10 ** rng.uniform(-20, 20)) * np.array([1, -0.3][: self.count])

    def __str__(self) -> str:
        return ", ".join(f"{name} {value}" for name, value in vars(self).items())

    def first_mesh(self, comm: MPI.Comm, n: int, distortion: float) -> mesh.Mesh:
        """Return simplices with n along a side, whose inner nodes are moved."""
        create = [mesh.create_unit_interval, mesh.create_unit_square, mesh.create_unit_cube]
        domain = create[self.dim - 1](comm, *[n] * self.dim)
        x = domain.geometry.x[:, : self.dim]
        is_inner = (np.abs(x - 0.5) < 0.5 - 1e-9).all(axis=1, keepdims=True)
        x += distortion / n * np.sin(57 * x + 31 * x[:, ::-1]) * is_inner
        x *= self.length
        return domain

    def build(self, domain: mesh.Mesh) -> tuple[Any, Any, list[Any], dict[str, Any]]:
        """Return a, f, the conditions, and the solver's other keywords."""
        V = fem.functionspace(domain, ("Lagrange", self.degree, *[(2,)] * (self.count - 1)))
        w, phi, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
        unit = self.k / self.length**2
        numbers = [self.k, self.q * unit, self.step, self.wave]
        numbers += [*self.wavenumbers / self.length, self.has_walls * np.pi / 2]
        k, q, step, wave, kx, ky, phase, sizes = (
            fem.Constant(domain, np.array(number, default_scalar_type))
            for number in (*numbers, self.sizes.squeeze() * unit**self.alpha)
        )
        a = (k * ufl.inner(ufl.grad(w), ufl.grad(phi)) + q * ufl.inner(w, phi)) * ufl.dx
        y = x[self.dim - 1]
        f = wave * ufl.cos(kx * x[0]) * ufl.cos(ky * y - phase)
        if self.step:
            jump = step * ufl.conditional(y > threshold(domain, self.y0 * self.length), 1, 0)
            f = f + jump if self.wave else jump
        keywords: dict[str, Any] = {"nullspace": None if self.has_walls or self.q else "constant"}
        if self.is_periodic:
            keywords["constraints"] = Periodic([(self.length, 0, 0)[: self.dim]])
        if not self.has_walls:
            return a, sizes * f, [], keywords
        data = fem.Function(V)
        heights = V.tabulate_dof_coordinates()[:, self.dim - 1] / self.length
        data.x.array[:] = np.outer(np.interp(heights, [0, 1], self.data), self.sizes).ravel()
        walls = np.flatnonzero(np.abs(heights - 0.5) > 0.5 - 1e-12).astype(np.int32)
        return a, sizes * f, [fem.dirichletbc(data, walls)], keywords

    def _profile(self, terms: int) -> Callable[[Array], Array]:
        """Return the part of u that depends on y alone, from a table of its series."""
        k, grid = np.pi * np.arange(1, terms), np.linspace(0, 1, terms + 1)
        gains = self.step * (k**2 + self.q) ** -self.alpha / k
        if self.has_walls:
            table = np.pad(scipy.fft.dst(gains * (np.cos(k * self.y0) - np.cos(k)), 1), 1)
            root = math.sqrt(self.q) or 1e-9
            table += self.data @ np.sinh(root * np.array([1 - grid, grid])) / math.sinh(root)
        else:
            table = scipy.fft.dct(np.pad(-gains * np.sin(k * self.y0), 1), 1)
            table += self.step * (1 - self.y0) * self.q**-self.alpha if self.q else 0
        return lambda y: np.interp(y, grid, table)

    def true_error(self, u: fem.Function, is_second: bool) -> float:
        """Return the relative L² error. The second reference has other terms and points."""
        V, domain = u.function_space, u.function_space.mesh
        degree = _QUADRATURE_DEGREES[self.dim] + 3 * is_second
        points, weights = basix.make_quadrature(domain.basix_cell(), degree)
        dofs = V.dofmap.list[: domain.topology.index_map(self.dim).size_local]
        corners = V.tabulate_dof_coordinates()[dofs[:, : self.dim + 1], : self.dim] / self.length
        x = np.column_stack([1 - points.sum(axis=1), points]) @ corners
        measure = np.outer(np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])), weights)
        (kx, ky), y = self.wavenumbers, x[..., -1]
        waves = np.cos(kx * x[..., 0]) * np.cos(ky * y - self.has_walls * np.pi / 2)
        exact = self._profile(_TERMS >> is_second)(y)
        exact += self.wave * waves * (kx**2 + ky**2 + self.q) ** -self.alpha
        basis = V.element.basix_element.tabulate(0, points)[0, :, :, 0]
        values = basis @ u.x.array.real.reshape(-1, self.count)[dofs]
        squares = [
            np.sum(measure[..., None] * y**2)
            for y in (values - exact[..., None] * self.sizes, exact[..., None] * self.sizes)
        ]
        error, size = domain.comm.allreduce(np.array(squares))
        return math.sqrt(error / size)


class Estimates:
    """``estimate_error``. A trial's error is how far the estimate is from the true error."""

    def __init__(
        self, rng: np.random.Generator, comm: MPI.Comm, element: tuple[int, ...] | None = None
    ) -> None:
        self._comm, self._element = comm, element or pick(rng, *ELEMENTS)

    def _draw(self, rng: np.random.Generator, may_tie: bool) -> tuple[_Box, mesh.Mesh, str]:
        box, (least, most) = _Box(rng, self._element, may_tie), self._element[3:]
        n, distortion = int(rng.integers(least, most + 1)), pick(rng, 0, 0.15)
        text = f"{box}; {n} cells along a side, distortion {distortion}"
        return box, box.first_mesh(self._comm, n, distortion), text

    def trial(self, rng: np.random.Generator) -> Trial:
        """Draw a problem, a mesh and the solver's tolerance."""
        (box, domain, text), rtol = self._draw(rng, True), 10 ** rng.uniform(-8, -2)
        solutions = []

        def run() -> tuple[Array, float]:
            a, f, bcs, keywords = box.build(domain)
            with FractionalSolver(a, box.alpha, bcs=bcs, rtol=rtol, **keywords) as solver:
                solutions.append(solver.solve(f))
                return np.array(solver.estimate_error(f, solutions[0]).relative), math.inf

        def error(estimate: Array, is_second: bool) -> float:
            return abs(float(estimate) / box.true_error(solutions[0], is_second) - 1)

        return Trial(f"estimate at rtol {rtol:.0e}: {text}", EFFECTIVITY_RTOL, run, error)


class Refinements(Estimates):
    """``solve_adaptively``. A trial's error is the true error."""

    def __init__(
        self, rng: np.random.Generator, comm: MPI.Comm, element: tuple[int, ...] | None = None
    ) -> None:
        # Intervals cannot be refined locally.
        super().__init__(rng, comm, element or pick(rng, *(e for e in ELEMENTS if e[0] > 1)))

    def trial(self, rng: np.random.Generator) -> Trial:
        """Draw a problem, a first mesh and ``tol``."""
        box, domain, text = self._draw(rng, False)
        tol = 10 ** rng.uniform((-2.7 if box.dim == 2 else -1.5) - (box.degree - 1) / 2, -1.2)
        solutions = []

        def run() -> tuple[Array, float]:
            result = solve_adaptively(
                box.build, domain, box.alpha, tol=tol, max_dofs=_MAX_DOFS, progress=False
            )
            solutions.append(result.u)
            return np.array(result.converged), result.error.relative

        return Trial(
            f"refinement: {text}", tol, run, lambda _, second: box.true_error(solutions[0], second)
        )
