"""Gaussian random fields with the Matérn covariance."""

import math
import secrets
import time
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy.optimize import minimize_scalar
from scipy.special import stdtrit

from . import validation
from .arguments import checked_settings
from .assembled import AssembledProblem
from .errors import ArgumentError
from .fem.compiler import Compiler
from .fem.form_discretisation import FormDiscretisation
from .fem.matern_form import check_space, matern_form
from .fem.types import DirichletBC, Function, FunctionSpace
from .fem.white_noise import WhiteNoise
from .lifetime import OperatorHolder
from .linalg.parallel import agreement, require_same
from .rational.schemes import Minimax

_MAX_NU = 30.0


def _robin_ratio(nu: float) -> float:
    """Return the c for which ∂u/∂n + c k u = 0 keeps the variance near a flat boundary most even.

    There a wave of normal frequency kξ is √2 cos(kξx − arctan(c/ξ)), and its share of the variance,
    (1 + ξ²)^(−ν−½), is Student's t distribution.
    """
    # The quantiles of a smaller ν overflow.
    nu = max(nu, 0.05)
    scale = math.sqrt(2 * nu)
    xi = stdtrit(2 * nu, 0.5 + (np.arange(4000) + 0.5) / 8000) / scale
    distances = scale * np.linspace(0, 2, 41)[:, None]

    def unevenness(log_c: float) -> float:
        waves = np.cos(xi * distances - np.arctan2(math.exp(log_c), xi))
        return float(np.abs(2 * np.mean(waves**2, axis=1) - 1).max())

    return math.exp(minimize_scalar(unevenness, bounds=(-4, 10), method="bounded").x)


class MaternField(OperatorHolder):
    """Draws u from (k² − Δ)^(ν/2 + d/4) u = η W, where k = √(2ν)/ℓ and W is white noise.

    Away from the boundary, u has the variance σ² and the Matérn correlation
    2^(1−ν)/Γ(ν) (kr)^ν K_ν(kr). Every method is collective.

    Args:
        V: A scalar Lagrange space on any mesh, curve or surface.
        nu: The smoothness ν, above 0 and at most 30.
        length_scale: The correlation length ℓ.
        sigma: The standard deviation σ.
        bcs: Dirichlet conditions. The harmonic extension of their values is the mean.
        robin: Whether to damp the variance, which otherwise doubles at a free boundary.
        rtol: The error allowed in the fractional power.
        seed: Fixes the sequence of samples, on any number of ranks; ``None`` draws one.
        petsc_options: Options for the KSP of each shifted system.
        petsc_options_prefix: The prefix of those options on the command line.
    """

    def __init__(
        self,
        V: FunctionSpace,
        nu: float,
        length_scale: float,
        *,
        sigma: float = 1.0,
        bcs: Sequence[DirichletBC] | None = None,
        robin: bool = False,
        rtol: float = 1e-4,
        seed: int | None = None,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str = "fracpow_",
    ) -> None:
        check_space(V)
        comm, d = V.mesh.comm, V.mesh.topology.dim
        with agreement(comm):
            nu = validation.real("nu", validation.positive("nu", nu), 0, _MAX_NU)
            k = math.sqrt(2 * nu) / validation.positive("length_scale", length_scale)
            sigma = validation.positive("sigma", sigma)
            seed = seed if seed is None else validation.whole("seed", seed, 0, 2**128)
            if robin not in (True, False):
                raise ArgumentError(f"robin is {robin!r}; pass True or False.")
        require_same(comm, nu=nu, k=k, sigma=sigma, robin=robin, seed=seed)
        settings = checked_settings(
            comm,
            scheme=None,
            rtol=rtol,
            petsc_options=petsc_options,
            petsc_options_prefix=petsc_options_prefix,
        )
        self._seed: int = comm.bcast(secrets.randbits(63)) if seed is None else seed
        self._keys = np.random.default_rng(self._seed)
        # Dividing the operator by k² keeps a high power of it within range.
        gamma_ratio = math.exp(math.lgamma(nu + d / 2) - math.lgamma(nu))
        self._amplitude = sigma * math.sqrt((4 * math.pi) ** (d / 2) * gamma_ratio / k**d)
        a = matern_form(V, k, k * _robin_ratio(nu) if robin else 0.0)
        self._noise = WhiteNoise(V, Compiler())
        self._assembled = AssembledProblem(
            FormDiscretisation(a, bcs, None, None, Compiler()), settings
        )
        with self._destroyed_on_failure():
            self._assembled.build()
            # The recurrence is linear, so the samples are exactly Gaussian.
            self._power = self._assembled.power(nu / 2 + d / 4, Minimax(), "recurrence", True)

    @property
    def seed(self) -> int:
        """The seed, which reproduces this object's samples."""
        return self._seed

    def sample(self, u: Function | None = None) -> Function:
        """Return the next sample as a ``Function``; in ``u``, if that is given."""
        start, assembled = time.perf_counter(), self._assembled
        problem = assembled.discretisation
        assert isinstance(problem, FormDiscretisation)
        with agreement(problem.comm):
            if u is not None:
                problem.check_output(u)
        mean = assembled.lifting()
        normals = self._noise.normals(int(self._keys.integers(2**63)))
        load = self._amplitude * problem.restrict(self._noise.load(normals))
        outcome = self._power.apply(load[None].astype(PETSc.ScalarType)).plus(mean)
        assembled.conclude(outcome, self._power, start)
        return problem.output(outcome.vectors[0], u, True)
