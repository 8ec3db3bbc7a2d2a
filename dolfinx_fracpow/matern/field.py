"""Gaussian random fields with the Matérn covariance."""

import secrets
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
from petsc4py import PETSc

from dolfinx_fracpow.core import validation
from dolfinx_fracpow.core.accuracy.outcome import Outcome
from dolfinx_fracpow.core.arguments import checked_settings
from dolfinx_fracpow.core.assembled import AssembledProblem
from dolfinx_fracpow.core.lifetime import OperatorHolder
from dolfinx_fracpow.core.linalg.discretisation import warn_of_changes
from dolfinx_fracpow.core.linalg.parallel import Array, agreement, everywhere, require_same
from dolfinx_fracpow.core.rational.schemes import Minimax
from dolfinx_fracpow.core.strategies.power import Power
from dolfinx_fracpow.errors import ArgumentError
from dolfinx_fracpow.fem.checks import function_in
from dolfinx_fracpow.fem.compiler import Compiler
from dolfinx_fracpow.fem.form_discretisation import FormDiscretisation
from dolfinx_fracpow.fem.parameters import Snapshot
from dolfinx_fracpow.fem.types import (
    Coefficient,
    Constraints,
    DirichletBC,
    Function,
    FunctionSpace,
    LengthScale,
    RightHandSide,
)

from .forms import MaternForms, check_space, l2_form
from .parameters import NodalValues, checked_parameter
from .white_noise import WhiteNoise

_MAX_NU = 30.0


class MaternField(OperatorHolder):
    """Draws u from (k² − Δ)^(ν/2 + d/4) u = η W, where k = √(2ν)/ℓ and W is white noise.

    Away from the boundary, u has the variance σ² and the Matérn correlation
    2^(1−ν)/Γ(ν) (kr)^ν K_ν(kr). Where ℓ and σ vary slowly, that holds with their local values.
    Every method is collective.

    Args:
        V: A scalar Lagrange space on any mesh, curve or surface.
        nu: The smoothness ν, above 0 and at most 30.
        length_scale: The correlation length ℓ: a number, ``Constant``, ``Function`` or UFL
            expression. It may be a symmetric tensor, whose eigenvalues are the lengths along its
            axes.
        sigma: The standard deviation σ, a scalar of any of those kinds.
        bcs: Dirichlet conditions. The harmonic extension of their values is the mean.
        constraints: ``Periodic(...)``, or a finalised ``dolfinx_mpc.MultiPointConstraint``.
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
        length_scale: LengthScale,
        *,
        sigma: Coefficient = 1.0,
        bcs: Sequence[DirichletBC] | None = None,
        constraints: Constraints = None,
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
            seed = seed if seed is None else validation.whole("seed", seed, 0, 2**128)
            if robin not in (True, False):
                raise ArgumentError(f"robin is {robin!r}; pass True or False.")
        kind = type(constraints).__name__
        require_same(comm, nu=nu, robin=robin, seed=seed, constraints=kind)
        length = checked_parameter("length_scale", length_scale, V, (), (V.mesh.geometry.dim,) * 2)
        sigma = checked_parameter("sigma", sigma, V, ())
        settings = checked_settings(
            comm,
            scheme=None,
            rtol=rtol,
            petsc_options=petsc_options,
            petsc_options_prefix=petsc_options_prefix,
        )
        self._seed: int = comm.bcast(secrets.randbits(63)) if seed is None else seed
        self._keys = np.random.default_rng(self._seed)
        self._exponent = nu / 2 + d / 4
        self._forms = forms = MaternForms(V, nu, length, robin, constraints)
        self._sigma = NodalValues("sigma", sigma, V)
        self._parameters = {"length_scale": length, "sigma": sigma}
        self._assembled = AssembledProblem(
            FormDiscretisation(forms.a, bcs, forms.mass, None, Compiler(), constraints), settings
        )
        self._l2: AssembledProblem | None = None
        with self._destroyed_on_failure():
            self.update()

    @property
    def _problem(self) -> FormDiscretisation:
        return cast(FormDiscretisation, self._assembled.discretisation)

    def update(self) -> None:
        """Reassemble after the length scale or σ changed. The sequence of noise goes on."""
        problem = self._problem
        self._forms.check_length()
        sigma = problem.coefficients(self._sigma())
        if not everywhere(problem.comm, np.isfinite(sigma) & (sigma.real > 0) & (sigma.imag == 0)):
            raise ArgumentError(
                "sigma is not valid at every node; make it real, finite and positive."
            )
        self._scale = self._forms.amplitude * sigma.real
        self._noise = WhiteNoise(problem.V, self._forms.inner_product)
        self._snapshot = Snapshot(problem.V.mesh, self._parameters)
        self._drop_l2()
        self._assembled.build()
        # An impossible approximation is better refused now than at the first sample.
        self._power(1)

    def _power(self, multiple: int) -> Power:
        # The recurrence is linear, so samples are exactly Gaussian and the covariance symmetric.
        return self._assembled.power(multiple * self._exponent, Minimax(), "recurrence", True)

    def _in_l2(self) -> AssembledProblem:
        """Return a problem whose mass matrix has no weight, since f is a density in space."""
        problem = self._problem
        if self._forms.mass is None:
            return self._assembled
        if self._l2 is None:
            plain = FormDiscretisation(
                l2_form(problem.V), problem.bcs, None, None, Compiler(), problem.constraints
            )
            l2 = AssembledProblem(plain, self._assembled.settings)
            l2.build()
            self._l2 = l2
        return self._l2

    @property
    def seed(self) -> int:
        """The seed, which reproduces this object's samples."""
        return self._seed

    def sample(self, u: Function | None = None) -> Function:
        """Return the next sample as a ``Function``; in ``u``, if that is given."""
        start, problem, power = self._begin(u), self._problem, self._power(1)
        mean = self._assembled.lifting()
        normals = self._noise.normals(int(self._keys.integers(2**63)))
        outcome = self._scaled(power, problem.restrict(self._noise.load(normals))).plus(mean)
        self._assembled.conclude(outcome, power, start)
        return problem.output(outcome.vectors[0], u, True)

    def mean(self, u: Function | None = None) -> Function:
        """Return the mean, which is zero but for Dirichlet values; in ``u``, if that is given."""
        self._begin(u)
        zero = Outcome(np.zeros((1, len(self._scale))))
        return self._problem.output(zero.plus(self._assembled.lifting()).vectors[0], u, True)

    def covariance(self, f: RightHandSide, u: Function | None = None) -> Function:
        """Return ∫ c(·, y) f(y) dy, where c is the covariance of the samples.

        Args:
            f: As for ``FractionalSolver.solve``. The ``Load`` of a point y gives c(·, y).
            u: The ``Function`` to write into. It may be ``f``.
        """
        start, power, l2 = self._begin(u), self._power(2), self._in_l2()
        outcome = self._scaled(power, self._scale * l2.discretisation.load(l2.operator.pencil, f))
        self._assembled.conclude(outcome, power, start)
        return self._problem.output(outcome.vectors[0], u, False)

    def precision(self, u: Function, f: Function | None = None) -> Function:
        """Return the f whose ``covariance`` is u, so that ∫ f u is the squared norm of the prior.

        Args:
            u: A ``Function`` in V, less the mean. Only its free dofs are read.
            f: The ``Function`` to write into. It may be ``u``.
        """
        start, problem, power = self._begin(f), self._problem, self._power(-2)
        with agreement(problem.comm):
            if not np.can_cast(function_in(problem.V, u, "u").dtype, PETSc.ScalarType):
                raise ArgumentError("u is complex but PETSc is real; pass its two parts in turn.")
        M = self._assembled.operator.pencil.M
        outcome = power.apply(M @ (problem.coefficients(u) / self._scale)[None])
        vectors = self._in_l2().operator.mass.solve((M @ outcome.vectors) / self._scale)
        self._assembled.conclude(replace(outcome, vectors=vectors), power, start)
        return problem.output(vectors[0], f, False)

    def _begin(self, output: Function | None) -> float:
        """Check the output of a call, and return the time."""
        with agreement(self._problem.comm):
            if output is not None:
                self._problem.check_output(output)
        warn_of_changes(self._snapshot.changed(), "MaternField")
        return time.perf_counter()

    def _scaled(self, power: Power, load: Array) -> Outcome:
        outcome = power.apply(load[None].astype(PETSc.ScalarType))
        return replace(outcome, vectors=self._scale * outcome.vectors)

    def _drop_l2(self) -> None:
        if self._l2 is not None:
            self._l2.destroy()
        self._l2 = None

    def destroy(self) -> None:
        """Free the matrices and factors. Collective; a second call does nothing."""
        self._drop_l2()
        super().destroy()
