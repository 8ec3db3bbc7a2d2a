"""The Gaussian distribution of a field, from one ``update()`` to the next."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from petsc4py import PETSc

from dolfinx_fracpow.core.accuracy.outcome import Outcome
from dolfinx_fracpow.core.assembled import AssembledProblem
from dolfinx_fracpow.core.linalg.discretisation import warn_of_changes
from dolfinx_fracpow.core.linalg.parallel import Array, agreement
from dolfinx_fracpow.core.rational.schemes import Minimax
from dolfinx_fracpow.core.shifted.routes import Route
from dolfinx_fracpow.core.strategies.power import Power
from dolfinx_fracpow.errors import FracpowError
from dolfinx_fracpow.fem.form_discretisation import FormDiscretisation
from dolfinx_fracpow.fem.parameters import Snapshot
from dolfinx_fracpow.fem.types import Function
from dolfinx_fracpow.fem.untaped.marking import Results, mark_untaped

from .forms import MaternForms
from .white_noise import WhiteNoise

# The loads of one call of a power: a multiple of the eight that the strategies take side by side.
BLOCK = 16
# Below this tolerance, a rational function may not be found in double precision.
_TIGHTEST = 1e-11


@dataclass(eq=False)
class Prior:
    """Draws and applies the covariance of z = D⁻¹(x − mean), on the free unknowns.

    That covariance is A^-2s M⁻¹. Errors are measured on z, in the norm of M, so that they are
    relative to the local σ.

    Attributes:
        assembled: The operator A, which the field owns.
        forms: The forms of A.
        sigma: The standard deviation σ at this rank's dofs.
        noise: The source of white noise.
        snapshot: Tells whether the user has changed ℓ or σ since.
        is_current: False once the field has been updated again.
    """

    assembled: AssembledProblem
    forms: MaternForms
    sigma: Array
    noise: WhiteNoise
    snapshot: Snapshot
    is_current: bool = True

    @property
    def discretisation(self) -> FormDiscretisation:
        """The space, and its free unknowns. Raises after ``destroy``."""
        discretisation = self.assembled.discretisation
        assert isinstance(discretisation, FormDiscretisation)
        return discretisation

    @property
    def scale(self) -> Array:
        """The diagonal of D."""
        return np.asarray(self.forms.amplitude * self.sigma[self.discretisation.free])

    def untaped(
        self, method: str, inputs: Sequence[Any], outputs: Any, results: Results
    ) -> Results:
        """Return the results of a public method, after telling pyadjoint's tape of the call."""
        sources = [*self.snapshot.parameters, *inputs]
        return mark_untaped(
            method, [self.discretisation], sources, results, are_new=outputs is None
        )

    def sample_power(self, digits: int = 0) -> Power:
        """Return A^-s, with so many more digits than ``rtol`` asks for."""
        return self._power(self.forms.exponent, digits)

    def covariance_power(self, digits: int) -> Power:
        """Return A^-2s, with so many more digits than ``rtol`` asks for."""
        return self._power(2 * self.forms.exponent, digits)

    def _power(self, alpha: float, digits: int) -> Power:
        settings = self.assembled.operator.settings
        rtol = max(settings.rtol * 10.0**-digits, min(settings.rtol, _TIGHTEST))
        return self.assembled.power(alpha, Minimax(), settings.strategy, True, rtol)

    def prepare_for_point_loads(self, count: int, digits: int) -> None:
        """Factor K if that fits, and is cheaper than multigrid for so many single products."""
        operator = self.assembled.operator
        systems, costs, spectrum = operator.systems, operator.systems.costs, operator.spectrum
        if systems.route_of_K is not Route.MULTIGRID or costs.factor_bytes > systems.memory:
            return
        # A point's load is rough, so its residual must fall by about √κ more than the error.
        digits_needed = digits + math.log10(
            math.sqrt(spectrum.upper / spectrum.lower) / operator.settings.rtol
        )
        by_multigrid = costs.solve(Route.MULTIGRID, digits_needed, np.array(spectrum.lowest))
        solves = count * math.floor(2 * self.forms.exponent)
        if solves * (by_multigrid - costs.back_solve) > costs.factor:
            systems.factor_K_from_now_on()

    def begin(self, output: Function | None = None) -> float:
        """Start a public call: check its output and the parameters, and return the time."""
        discretisation = self.discretisation
        if not self.is_current:
            raise FracpowError(
                "The field has been updated since it was conditioned; call condition() again."
            )
        with agreement(discretisation.comm):
            if output is not None:
                discretisation.check_output(output)
        warn_of_changes(self.snapshot.changed(), "MaternField")
        return time.perf_counter()

    def draw(self, key: int, digits: int = 0) -> Outcome:
        """Return the sample A^-s M⁻¹b whose white noise b has the given key."""
        load = self.discretisation.restrict(self.noise.load(self.noise.normals(key)))
        self.assembled.operator.systems.factor_what_pays()
        return self.sample_power(digits).apply(load[None].astype(PETSc.ScalarType))

    def covariance(self, loads: Array, digits: int) -> Outcome:
        """Return A^-2s M⁻¹b for each row b, with ``digits`` as for ``covariance_power``."""
        self.assembled.operator.systems.factor_what_pays()
        return self.covariance_power(digits).apply(np.ascontiguousarray(loads, PETSc.ScalarType))

    def scaled(self, outcome: Outcome) -> Outcome:
        """Return D times each result."""
        return replace(outcome, vectors=self.scale * outcome.vectors)

    def mean(self) -> Outcome:
        """Return the harmonic extension of the present Dirichlet values."""
        zero = Outcome(np.zeros((1, len(self.discretisation.free))))
        return zero.plus(self.assembled.lifting())

    @property
    def largest_deviation(self) -> float:
        """An upper bound of ‖A^-s‖, the standard deviation of the lowest mode of z."""
        lower = self.assembled.operator.spectrum.lower
        # K − M is semidefinite. With no free unknown, the spectrum's bounds are NaN.
        return float(np.fmax(lower, 1.0) ** -self.forms.exponent)
