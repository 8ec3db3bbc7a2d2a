"""Gaussian random fields with the Matérn covariance."""

import secrets
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, overload

import numpy as np
from numpy.typing import ArrayLike
from petsc4py import PETSc

from dolfinx_fracpow.core import validation
from dolfinx_fracpow.core.arguments import checked_settings
from dolfinx_fracpow.core.assembled import AssembledProblem
from dolfinx_fracpow.core.engine import Engine
from dolfinx_fracpow.core.lifetime import OperatorHolder
from dolfinx_fracpow.core.linalg.load import Load
from dolfinx_fracpow.core.linalg.parallel import Array, agreement, everywhere, require_same
from dolfinx_fracpow.core.rational.schemes import Minimax
from dolfinx_fracpow.core.shifted.options import database_under
from dolfinx_fracpow.core.shifted.routes import names_a_solver
from dolfinx_fracpow.errors import ArgumentError, ReadOnlyError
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
from .kriging.system import LEAST_DIGITS
from .kriging.variance import variances
from .parameters import NodalValues, checked_parameter, described
from .posterior import MaternPosterior
from .prior import Prior
from .white_noise import WhiteNoise

_MAX_NU = 30.0
_BY_UPDATE = "give the field a Constant or Function for it, change that, and call update()"
# The names that a user may expect to assign to, each with the way to change it.
_READ_ONLY = dict.fromkeys(("length_scale", "length", "sigma"), _BY_UPDATE) | dict.fromkeys(
    ("function_space", "V", "nu", "bcs", "constraints", "robin", "rtol", "seed", "progress"),
    "make a new MaternField",
)


class MaternField(OperatorHolder):
    """Draws u from (k² − Δ)^(ν/2 + d/4) u = η W, where k = √(2ν)/ℓ and W is white noise.

    Away from the boundary, u has the variance σ² and the Matérn correlation
    2^(1−ν)/Γ(ν) (kr)^ν K_ν(kr). Where ℓ and σ vary slowly, that holds with their local values.
    Every method is collective. Use ``with``, or call ``destroy``, to free the matrices.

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
        rtol: The relative error allowed in each fractional power, in the mass norm.
        seed: Fixes the sequence of samples, to within ``rtol`` on any number of ranks; ``None``
            draws one.
        progress: Whether rank 0 shows a bar; ``None`` does for long work on a terminal.
        petsc_options: Options for the KSP of each shifted system. If they name a direct solver,
            samples and covariances are exactly linear in the noise and the load.
        petsc_options_prefix: The prefix of those options on the command line.

    Raises:
        ArgumentError: If V is of another kind, or a parameter is not positive everywhere.

    Example:
        >>> with MaternField(V, nu=1.0, length_scale=0.2, seed=1) as field:
        ...     u = field.sample()
        ...     mean = field.condition([(0.3, 0.4), (0.7, 0.5)], [1.2, -0.4], noise=0.1).mean()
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
        progress: bool | None = None,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str = "fracpow_",
    ) -> None:
        check_space(V)
        comm = V.mesh.comm
        with agreement(comm):
            nu = validation.real("nu", validation.positive("nu", nu), 0, _MAX_NU)
            seed = seed if seed is None else validation.whole("seed", seed, 0, 2**128)
            if robin not in (True, False):
                raise ArgumentError(f"robin is {robin!r}; pass True or False.")
        kind = type(constraints).__name__
        require_same(comm, nu=nu, robin=robin, seed=seed, constraints=kind)
        length = checked_parameter("length_scale", length_scale, V, (), (V.mesh.geometry.dim,) * 2)
        deviation = checked_parameter("sigma", sigma, V, ())
        settings = checked_settings(
            comm,
            scheme=None,
            rtol=rtol,
            progress=progress,
            petsc_options=petsc_options,
            petsc_options_prefix=petsc_options_prefix,
        )
        # A solver that the user names is run as it stands, on every shifted system.
        is_named = names_a_solver(settings.options | database_under(settings.prefix))
        settings = replace(settings, strategy="recurrence" if is_named else "auto")
        self._seed: int = comm.bcast(secrets.randbits(63)) if seed is None else seed
        self._keys = np.random.default_rng(self._seed)
        self._given = {"length_scale": length_scale, "sigma": sigma}
        self._forms = forms = MaternForms(V, nu, length, robin, constraints)
        self._sigma = NodalValues("sigma", deviation, V)
        self._parameters = {"length_scale": length, "sigma": deviation}
        self._assembled = AssembledProblem(
            FormDiscretisation(forms.a, bcs, forms.mass, None, Compiler(), constraints), settings
        )
        self._l2: AssembledProblem | None = None
        with self._destroyed_on_failure():
            self._start(self._new_prior())

    def __repr__(self) -> str:
        given = ", ".join(f"{name}={described(value)}" for name, value in self._given.items())
        dofs = self.function_space.dofmap.index_map.size_global
        return f"<MaternField on {dofs} dofs: nu={self.nu:g}, {given}, seed={self.seed}>"

    def __setattr__(self, name: str, value: object) -> None:
        if name in _READ_ONLY:
            raise ReadOnlyError(f"{name} cannot be assigned to; {_READ_ONLY[name]}.")
        super().__setattr__(name, value)

    @property
    def function_space(self) -> FunctionSpace:
        """The space of the samples."""
        return self._forms.V

    @property
    def nu(self) -> float:
        """The smoothness ν."""
        return self._forms.nu

    @property
    def length_scale(self) -> LengthScale:
        """The correlation length ℓ, as it was given."""
        return self._given["length_scale"]

    @property
    def sigma(self) -> Coefficient:
        """The standard deviation σ, as it was given."""
        return self._given["sigma"]

    @property
    def rtol(self) -> float:
        """The relative error allowed in each fractional power."""
        return self._assembled.settings.rtol

    @property
    def seed(self) -> int:
        """The seed, which reproduces this object's samples."""
        return self._seed

    def update(self) -> None:
        """Reassemble after ℓ or σ changed. The sequence of noise goes on, and posteriors expire.

        Raises:
            ArgumentError: If a parameter is not valid. The field then keeps its old values.
        """
        prior = self._new_prior()
        self._prior.is_current = False
        self._start(prior)

    def _new_prior(self) -> Prior:
        """Check and read the present ℓ and σ, and change nothing."""
        self._assembled.require_alive()
        forms, V = self._forms, self.function_space
        forms.check_length()
        sigma = self._sigma()
        prior = Prior(
            self._assembled,
            forms,
            np.nan_to_num(sigma.real, posinf=0),
            WhiteNoise(forms),
            Snapshot(V.mesh, self._parameters),
        )
        is_valid = (prior.sigma > 0) & (sigma.imag == 0)
        if not everywhere(V.mesh.comm, is_valid[prior.discretisation.free]):
            raise ArgumentError(
                "sigma is not valid at every node; make it real, finite and positive."
            )
        return prior

    def _start(self, prior: Prior) -> None:
        self._prior = prior
        self._drop_l2()
        self._assembled.build()
        # An impossible approximation is better refused now than at the first sample.
        prior.sample_power()

    def sample(self, u: Function | None = None) -> Function:
        """Return the next sample.

        Args:
            u: The ``Function`` to write into; by default a new one.
        """
        prior = self._prior
        start = prior.begin(u)
        outcome = prior.scaled(prior.draw(self._next_key())).plus(prior.mean())
        self._assembled.conclude(outcome, prior.sample_power(), start)
        result = prior.discretisation.output(outcome.vectors[0], u, True)
        return prior.untaped("MaternField.sample()", [], u, result)

    def _next_key(self) -> int:
        return int(self._keys.integers(2**63))

    def mean(self, u: Function | None = None) -> Function:
        """Return the mean, which is the harmonic extension of any Dirichlet values.

        Args:
            u: The ``Function`` to write into; by default a new one.
        """
        self._prior.begin(u)
        result = self._prior.discretisation.output(self._prior.mean().vectors[0], u, True)
        return self._prior.untaped("MaternField.mean()", [], u, result)

    def variance(self, points: ArrayLike) -> Array:
        """Return the variance of the samples at some points. Each point costs one power of A.

        Args:
            points: As for ``Load.at_points``.

        Returns:
            An array with an entry for each point, the same on every rank.

        Raises:
            ArgumentError: If a point is outside the mesh, or is not finite.
        """
        start = self._prior.begin()
        result, outcome = variances(self._prior, points, LEAST_DIGITS)
        self._assembled.conclude(outcome, self._prior.covariance_power(LEAST_DIGITS), start)
        return result

    def condition(self, points: ArrayLike, values: ArrayLike, noise: ArrayLike) -> MaternPosterior:
        """Return the field given that values_k = u(points_k) + e_k, with independent normal e_k.

        Args:
            points: As for ``Load.at_points``. A point with noise may be repeated.
            values: The observation at each point, the same on every rank.
            noise: The standard deviation of e_k, for all points or for each. It may be 0.

        Returns:
            The posterior. It uses this field's matrices, and lasts until ``update`` or ``destroy``.

        Raises:
            ArgumentError: If a point is outside the mesh, an entry is not finite, a shape is
                wrong, or an observation with no noise is fixed by the others or by a condition.
                The message names the row.
            SolveError: If the noise is too small for double precision to tell the points apart.
        """
        return MaternPosterior(self._prior, self._next_key, points, values, noise)

    @overload
    def covariance(
        self, f: Sequence[RightHandSide], u: Sequence[Function] | None = None
    ) -> list[Function]: ...
    @overload
    def covariance(self, f: RightHandSide, u: Function | None = None) -> Function: ...
    def covariance(self, f: Any, u: Any = None) -> Any:
        """Return ∫ c(·, y) f(y) dy, where c is the covariance of the samples.

        Args:
            f: As for ``FractionalSolver.solve``; a list gives a list of results.
                ``Load.at_points(V, y)`` gives c(·, y).
            u: The ``Function``, or list of them, to write into. It may be ``f``.
        """
        prior, is_list = self._prior, isinstance(f, list | tuple)
        start = prior.begin()
        targets = Engine(self._assembled, 2 * self._forms.exponent, None).targets(f, u, "loads")
        if not targets:
            return []
        loads = np.array([self._load(source) for source in (f if is_list else [f])])
        outcome = prior.scaled(prior.covariance(prior.scale * loads, digits=0))
        self._assembled.conclude(outcome, prior.covariance_power(0), start)
        pairs = zip(outcome.vectors, targets, strict=True)
        results = [prior.discretisation.output(x, target, False) for x, target in pairs]
        results = prior.untaped("MaternField.covariance()", f if is_list else [f], u, results)
        return results if is_list else results[0]

    def precision(self, u: Function, f: Function | None = None) -> Function:
        """Return the f whose ``covariance`` is u, so that ∫ f u is the squared norm of the prior.

        Args:
            u: A ``Function`` in V, less the mean. Only its free dofs are read.
            f: The ``Function`` to write into. It may be ``u``.
        """
        prior, discretisation = self._prior, self._prior.discretisation
        start = prior.begin(f)
        with agreement(discretisation.comm):
            if not np.can_cast(function_in(discretisation.V, u, "u").dtype, PETSc.ScalarType):
                raise ArgumentError("u is complex but PETSc is real; pass its two parts in turn.")
        # The highest modes swamp the norm of f. The recurrence is right in each of the others too.
        power = self._assembled.power(-2 * self._forms.exponent, Minimax(), "recurrence", True)
        M = self._assembled.operator.pencil.M
        outcome = power.apply(M @ (discretisation.coefficients(u) / prior.scale)[None])
        vectors = self._in_l2().operator.mass.solve((M @ outcome.vectors) / prior.scale)
        self._assembled.conclude(replace(outcome, vectors=vectors), power, start)
        result = discretisation.output(vectors[0], f, False)
        return prior.untaped("MaternField.precision()", [u], f, result)

    def _load(self, f: RightHandSide) -> Array:
        """Return ∫ f φ_i on the free unknowns."""
        is_assembled = everywhere(self.function_space.mesh.comm, isinstance(f, Load))
        problem = self._assembled if is_assembled else self._in_l2()
        return problem.discretisation.load(problem.operator.pencil, f)

    def _in_l2(self) -> AssembledProblem:
        """Return a problem whose mass matrix has no weight, since f is a density in space."""
        if self._forms.mass is None:
            return self._assembled
        if self._l2 is None:
            weighted = self._prior.discretisation
            plain = FormDiscretisation(
                l2_form(weighted.V), weighted.bcs, None, None, Compiler(), weighted.constraints
            )
            l2 = AssembledProblem(plain, self._assembled.settings)
            l2.build()
            self._l2 = l2
        return self._l2

    def _drop_l2(self) -> None:
        if self._l2 is not None:
            self._l2.destroy()
        self._l2 = None

    def destroy(self) -> None:
        """Free the matrices and factors. Collective; a second call does nothing."""
        self._drop_l2()
        super().destroy()
