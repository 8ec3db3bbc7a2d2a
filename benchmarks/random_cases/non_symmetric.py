"""Problems for ``symmetric=False``, with Kato's integral in long double as the reference."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.linalg
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc

from dolfinx_fracpow import FractionalSolver
from dolfinx_fracpow.core.linalg.parallel import Array

from .eigenpairs import LONG
from .forms import finite_elements
from .matrices import designed_spectrum, distributed, graph
from .symmetric import SymmetricProblem
from .trial import Trial, pick

_IS_COMPLEX = np.iscomplexobj(PETSc.ScalarType(0))
_MOST_UNKNOWNS = 130
# The trapezoid rule in ln s errs by exp(−π²/step), and the lumped tails by exp(−tail).
_STEP, _TAIL = 0.23, 40
_GMRES = {
    "ksp_type": "gmres",
    "ksp_gmres_restart": 200,
    "pc_type": "bjacobi",
    "sub_pc_type": "lu",
    "sub_pc_factor_zeropivot": 1e-300,
}


class Resolvents:
    """A^-α = (sin πα/π) ∫ s^-α (A + s)⁻¹ ds, by dense solves that are refined in long double."""

    def __init__(self, K: Array, M: Array, null: Array, ends: Array, offset: float) -> None:
        self._dtype = np.result_type(K, LONG)
        self._K, self._M = K.astype(self._dtype), M.astype(LONG)
        self._null = np.linalg.solve(np.linalg.cholesky(null @ M @ null.T), null).astype(LONG)
        null_loads = self._null @ self._M
        self._deflated = self._K + ends[0] * null_loads.T @ null_loads
        logs = np.arange(np.log(ends[0]) - _TAIL + offset, np.log(ends[1]) + _TAIL, LONG(_STEP))
        self._nodes = np.exp(logs[0] + LONG(_STEP) * np.arange(len(logs)))
        # Each system is a K + b M: those of the nodes, then K, then M.
        self._a = np.append(np.ones_like(self._nodes), [1, 0])[:, None]
        self._b = np.append(self._nodes, [0, 1])[:, None]
        systems = (self._a[:, None] * self._deflated + self._b[:, None] * M).astype(K.dtype)
        roots = np.sqrt(np.abs(np.einsum("kii->ki", systems)))
        scales = roots[:, :, None] * roots[:, None]
        self._inverses = np.linalg.inv(systems / scales) / scales

    def _solve(self, load: Array, rows: slice) -> Array:
        a, b, inverses = self._a[rows], self._b[rows], self._inverses[rows]
        x = np.zeros((len(a), len(load)), self._dtype)
        for _ in range(4):
            residual = load - a * (x @ self._deflated.T) - b * (x @ self._M)
            x += (inverses @ residual.astype(inverses.dtype)[:, :, None])[:, :, 0]
        return x

    def power(self, alpha: float, f: Array) -> Array:
        """Return A^-α f, outside the null space."""
        # Rounding has left K z ≠ 0, so the solves bring some of the null space back.
        return self._project(self._power(alpha, self._project(f.astype(self._dtype))))

    def _project(self, x: Array) -> Array:
        for _ in range(2):
            x = x - (self._null @ (self._M @ x)) @ self._null
        return x

    def _power(self, alpha: float, x: Array) -> Array:
        whole = int(np.floor(alpha))
        for _ in range(whole):
            x = self._solve(self._M @ x, slice(-2, -1))[0]
        for _ in range(-whole):
            x = self._solve(self._K @ x, slice(-1, None))[0]
        fraction, pi = LONG(alpha) - whole, np.arccos(LONG(-1))
        if fraction == 0:
            return x
        weights = _STEP * np.sin(pi * min(fraction, 1 - fraction)) / pi
        weights = weights * self._nodes ** (1 - fraction)
        weights[[0, -1]] /= -np.expm1(-_STEP * np.array([1 - fraction, fraction]))
        return np.asarray(weights @ self._solve(self._M @ x, slice(-2)))


@dataclass
class AccretiveProblem(SymmetricProblem):
    """``K`` is the real symmetric part of ``whole``, which is the operator's matrix."""

    whole: Array

    def __post_init__(self) -> None:
        super().__post_init__()
        scales = np.sqrt(np.outer(np.diag(self.M), np.diag(self.M)))
        radius = np.linalg.norm(np.linalg.solve(self.M / scales, self.whole / scales))
        self.kappa = radius / self.lam[0]

    def _resolvents(self, offset: float) -> Resolvents:
        ends = self.lam[0] * np.array([1, self.kappa])
        return Resolvents(self.whole, self.M, self.null, ends, offset)

    @cached_property
    def _reference(self) -> Resolvents:
        return self._resolvents(0.0)

    def trial(self, rng: np.random.Generator) -> Trial:
        """Draw a call of ``solve`` or ``apply``."""
        load, f = self._load(rng)
        whole = int(rng.integers(-1, 3))
        near = whole + pick(rng, -1, 1) * 10 ** rng.uniform(-12, -2)
        alpha = float(pick(rng, *rng.uniform(0, 1, 4), *rng.uniform(-2, 3, 3), whole, near))
        call, sign = pick(rng, ("solve", 1), ("solve", 1), ("apply", -1))
        keywords: dict[str, Any] = {
            "rtol": float(pick(rng, 1e-8, *10 ** rng.uniform(-12, -2, 4))),
            "scheme": self._scheme(rng),
            "strategy": pick(rng, "auto", "krylov", "recurrence"),
            "petsc_options": _GMRES if rng.random() < 0.1 else None,
        }

        def run() -> tuple[Array, float]:
            with self.solver(sign * alpha, symmetric=False, **keywords) as solver:
                u = getattr(solver, call)(self.to_input(f))
            assert solver.info is not None
            return self.from_output(u), solver.info.error_estimate

        def error(u: Array, second: bool) -> float:
            exact = (self._resolvents(0.1) if second else self._reference).power(alpha, f)
            squares = [(x.conj() @ self.M @ x).real for x in (u - exact, exact)]
            return float(np.sqrt(squares[0] / squares[1]))

        description = (
            f"{self.description}, n={len(f)}, nullity={len(self.null)}, κ={self.kappa:.0e}, "
            f"round-off={self.pairs.round_off:.0e}; {call} alpha={sign * alpha!r}, f={load}, "
            f"{keywords}"
        )
        sizes = [getattr(keywords["scheme"], size, None) for size in ("N", "poles")]
        return Trial(
            description, keywords["rtol"], run, error, any(sizes), bool(keywords["petsc_options"])
        )


def _from_whole(comm: MPI.Comm, name: str, K: Array, M: Array, null: Array) -> AccretiveProblem:
    if len(K) > _MOST_UNKNOWNS:
        raise np.linalg.LinAlgError("The reference would take too long.")
    stiffness = distributed(comm, K)

    def to_vec(x: Array) -> PETSc.Vec:
        vec = stiffness.createVecLeft()
        vec.array[:] = x[slice(*vec.getOwnershipRange())]
        return vec

    nullspace = [to_vec(z) for z in null] or None
    mass = distributed(comm, M)
    solver = partial(FractionalSolver.from_matrices, stiffness, mass, nullspace=nullspace)

    def gathered(vec: PETSc.Vec) -> Array:
        return np.concatenate(comm.allgather(vec.array_r.copy()))

    return AccretiveProblem(name, (K + K.T).real / 2, M, null, solver, to_vec, gathered, K)


def skewed(rng: np.random.Generator, comm: MPI.Comm) -> AccretiveProblem:
    """Draw a symmetric problem, and add a skew part, or in complex builds an imaginary one."""
    base = pick(rng, finite_elements, finite_elements, designed_spectrum, graph)(rng, comm)
    K, M = base.K, base.M
    stiff, heavy = np.sqrt(np.diag(K)), np.sqrt(np.diag(M) * base.lam[0])
    noise = np.triu(rng.uniform(-1, 1, K.shape) * (K != 0), 1)
    signs = noise - noise.T
    scaled = K / np.where(stiff > 0, stiff, 1)
    # Of second, first and zeroth order. Only the first of them is sure to keep a null space.
    parts = {"sector": scaled @ signs @ scaled.T}
    if not len(base.null):
        parts["drift"] = signs * np.sqrt(np.outer(stiff * heavy, stiff * heavy))
        parts["rotation"] = signs * np.outer(heavy, heavy)
    kind, strength = (
        pick(rng, *parts),
        10 ** pick(rng, rng.uniform(-14, -2), *rng.uniform(-2, 2, 4)),
    )
    skew = strength * (parts[kind] - parts[kind].T) / 2
    if _IS_COMPLEX and not len(base.null):
        roots = np.outer(stiff, stiff)
        most = np.abs(scipy.linalg.eigvalsh(1j * skew / roots, K / roots)).max()
        hermitian = 1j * skew * rng.uniform(0, 0.9) / (most or 1)
        additions = {
            "Hermitian": hermitian,
            "complex": hermitian + skew,
            "absorbing": skew + 1j * strength * base.lam[0] * M,
        }
        name = pick(rng, *additions)
        kind, skew = f"{name} {kind}", additions[name]
    return _from_whole(comm, f"{base.description} + {strength:.0e} {kind}", K + skew, M, base.null)


def advection(rng: np.random.Generator, comm: MPI.Comm) -> AccretiveProblem:
    """Draw advection–diffusion on the unit square: a uniform flow, a shear or a vortex."""
    degree = pick(rng, 1, 1, 2)
    n = int(rng.integers(3, 12 // degree + 1))
    # Every rank assembles the whole of it; the tests have the forms on distributed meshes.
    V = fem.functionspace(mesh.create_unit_square(MPI.COMM_SELF, n, n), ("Lagrange", degree))
    w, phi, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    peclet, flow = 10 ** rng.uniform(-1, 3), pick(rng, "uniform", "shear", "vortex")
    slopes = {"uniform": [0, 0], "shear": [1, 0], "vortex": [2, -2]}[flow]
    drift = rng.uniform(-1, 1, 2) * (flow != "vortex")
    c = fem.Constant(V.mesh, peclet * np.array([*drift, *slopes], PETSc.ScalarType))
    b = ufl.as_vector([c[0] + c[2] * (x[1] - 0.5), c[1] + c[3] * (x[0] - 0.5)])
    a = ufl.inner(ufl.grad(w), ufl.grad(phi)) + ufl.inner(ufl.dot(b, ufl.grad(w)), phi)
    inside = np.abs(V.tabulate_dof_coordinates()[:, :2] - 0.5).max(axis=1) < 0.5 - 1e-9
    K, M = (
        fem.assemble_matrix(fem.form(form * ufl.dx)).to_dense()[np.ix_(inside, inside)].real
        for form in (a, ufl.inner(w, phi))
    )
    name = f"{flow} flow, Péclet number {peclet:.0e}, degree {degree}"
    return _from_whole(comm, name, K, M, np.empty((0, len(K))))
