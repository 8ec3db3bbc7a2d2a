"""A Matérn field given noisy observations y = Hx + e at points."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_fracpow.core.accuracy.outcome import Outcome
from dolfinx_fracpow.core.linalg.norms import TINY
from dolfinx_fracpow.core.linalg.parallel import EPS, Array
from dolfinx_fracpow.errors import ArgumentError, ReadOnlyError
from dolfinx_fracpow.fem.points.arguments import one_for_each_point
from dolfinx_fracpow.fem.types import Function

from .kriging.sites import Sites
from .kriging.system import KrigingSystem, Solution
from .kriging.variance import variances
from .prior import Prior

# The square of a larger deviation may overflow.
_MOST_NOISE = 1e100
# Of rtol, the error left to the iteration, and the round-off that is not worth measuring.
_FOR_ITERATION, _NEGLIGIBLE = 0.5, 0.1
_CAUSE = (
    "Round-off may put the posterior's error at {error}. Raise rtol, or raise noise, which may be "
    "far too small for the values and for the distances between the points."
)


class MaternPosterior:
    """A ``MaternField`` given observations at points. ``MaternField.condition`` makes one.

    With m and C the prior's mean and covariance, H the evaluation at the points, R the noise's
    covariance and S = HCHᵀ + R, it has the mean m + CHᵀS⁻¹(y − Hm) and the covariance
    C − CHᵀS⁻¹HC.

    It uses the field's matrices, so it needs no ``destroy``, and lasts until the field is updated
    or destroyed. Its calls set the field's ``info``. It keeps the Dirichlet values that it was
    made with. Every method is collective, and so is the first use of ``log_likelihood``.

    Example:
        >>> posterior = field.condition(points, values, noise=0.1)
        >>> u = posterior.mean()
        >>> deviation = np.sqrt(posterior.variance([(0.5, 0.5)]))
    """

    def __init__(
        self,
        prior: Prior,
        next_key: Callable[[], int],
        points: ArrayLike,
        values: ArrayLike,
        noise: ArrayLike,
    ) -> None:
        start, sites = prior.begin(), Sites(prior, points)
        values = one_for_each_point(sites.comm, "values", values, len(sites), may_be_shared=False)
        deviations = one_for_each_point(sites.comm, "noise", noise, len(sites))
        if len(bad := np.flatnonzero((deviations < 0) | (deviations > _MOST_NOISE))):
            raise ArgumentError(
                f"Row {bad[0]} of noise is {deviations[bad[0]]:g}; pass a standard deviation from "
                f"0 to {_MOST_NOISE:g}."
            )
        if not len(sites):
            raise ArgumentError("points is empty; pass an observation, or use the field itself.")
        self._prior, self._next_key = prior, next_key
        self._system = KrigingSystem(prior, sites, deviations)
        self._log_likelihood: float | None = None

        mean = prior.mean()
        prior_mean = prior.discretisation.output(mean.vectors[0], None, True)
        self._prior_mean, self._data = prior_mean.x.array.copy(), values.copy()
        self._data -= sites.evaluation(prior_mean).real
        self._solution, outcome = self._kriged(self._data, np.zeros((1, len(prior.scale))))
        outcome = outcome.plus(replace(mean, vectors=np.zeros(1)))
        self._conclude(outcome, start, depth=3)

    def __repr__(self) -> str:
        noise, nu = self._system.noise, self._prior.forms.nu
        extent = f"{noise.min():g}" + (f" to {noise.max():g}" if np.ptp(noise) else "")
        return f"<MaternPosterior: nu={nu:g}, {len(noise)} observations with noise {extent}>"

    def __setattr__(self, name: str, value: object) -> None:
        if not name.startswith("_"):
            raise ReadOnlyError(f"{name} cannot be assigned to; call field.condition() again.")
        super().__setattr__(name, value)

    def mean(self, u: Function | None = None) -> Function:
        """Return the posterior mean, which is the kriging predictor. It costs no solve.

        Args:
            u: The ``Function`` to write into; by default a new one.
        """
        self._prior.begin(u)
        result = self._output(self._solution.vectors[0], u)
        return self._prior.untaped("MaternPosterior.mean()", [], u, result)

    def sample(self, u: Function | None = None) -> Function:
        """Return x + CHᵀS⁻¹(y − Hx − e), for the field's next sample x and a draw e of the noise.

        Args:
            u: The ``Function`` to write into; by default a new one.
        """
        prior, system = self._prior, self._system
        start, key = prior.begin(u), self._next_key()
        # The observations may take most of x away, and leave its error.
        drawn = prior.draw(key, system.digits + 1)
        noise = system.noise * np.random.default_rng(key).standard_normal(len(system.noise))
        data = self._data - system.sites.values(drawn.vectors)[0] - noise
        outcome = self._kriged(data, drawn.vectors.real)[1]
        vectors = drawn.vectors + outcome.vectors
        before, after = prior.assembled.operator.pencil.norm(np.vstack([drawn.vectors, vectors]))
        error = outcome.other_error + sum(drawn.largest_error()) * before / max(after, TINY)
        outcome = replace(outcome, vectors=vectors, other_error=error)
        self._conclude(outcome, start)
        result = self._output(outcome.vectors[0], u)
        return self._prior.untaped("MaternPosterior.sample()", [], u, result)

    def variance(self, points: ArrayLike) -> Array:
        """Return the posterior variance of the field, without the noise, at some points.

        Args:
            points: As for ``Load.at_points``.

        Returns:
            An array with an entry for each point, the same on every rank.

        Raises:
            ArgumentError: If a point is outside the mesh, or is not finite.
        """
        start = self._prior.begin()
        result, outcome = variances(self._prior, points, self._system.digits, self._system)
        self._conclude(outcome, start)
        return result

    @property
    def log_likelihood(self) -> float:
        """The log-density of the n values, −½ [(y − Hm)ᵀS⁻¹(y − Hm) + ln det S + n ln 2π].

        The first use costs a power of A for each observation, and a few n × n matrices.
        """
        if self._log_likelihood is None:
            start = self._prior.begin()
            factor = self._system.factor()
            w, r = self._solution.weights[0], self._solution.residuals[0]
            # yᵀS⁻¹y = wᵀ(y + r) + rᵀS⁻¹r, for any w with the residual r.
            misfit = w @ (self._data + r) + np.sum((r @ factor.W) ** 2)
            value = -float(misfit + factor.log_determinant + len(w) * math.log(2 * math.pi)) / 2
            outcome = Outcome(np.array([[value]]), other_error=factor.error, cause=_CAUSE)
            self._conclude(outcome, start)
            self._log_likelihood = value
        return self._log_likelihood

    def _kriged(self, data: Array, base: Array) -> tuple[Solution, Outcome]:
        """Return the field CHᵀS⁻¹ data, to within rtol of its sum with ``base``."""
        prior, system = self._prior, self._system
        norm, rtol = prior.assembled.operator.pencil.norm, prior.assembled.settings.rtol
        # ‖δz‖ ≤ ‖A^-s‖ ‖δw‖_S, since δwᵀHCHᵀδw is the squared norm of A^s δz.
        gain = prior.largest_deviation
        solution = system.solve(data[None], lambda z: _FOR_ITERATION * rtol * norm(base + z) / gain)
        size = max(float(norm(base + solution.vectors)[0]), TINY)
        error = min(gain * system.error_bounds(solution.residuals)[0] / size, _FOR_ITERATION * rtol)
        error += solution.power_error * float(norm(solution.vectors)[0]) / size
        error += self._round_off(solution.weights, _NEGLIGIBLE * rtol * size) / size
        return solution, Outcome(solution.vectors, other_error=error, cause=_CAUSE)

    def _round_off(self, weights: Array, allowed: float) -> float:
        """Return the size of the field of the rounding errors in Hᵀw, whose terms may cancel."""
        prior, pencil = self._prior, self._prior.assembled.operator.pencil
        errors = EPS * (abs(weights) @ abs(self._system.sites.matrix))
        bound = float(pencil.load_size(errors)[0]) * prior.largest_deviation**2
        if bound <= allowed:
            return bound
        signs = np.random.default_rng(0).choice([-1.0, 1.0], errors.shape)
        return float(pencil.norm(prior.covariance(signs * errors, self._system.digits).vectors)[0])

    def _conclude(self, outcome: Outcome, start: float, depth: int = 2) -> None:
        """Set the field's ``info``, and warn the user, who is ``depth`` calls up, of a miss."""
        power = self._prior.covariance_power(self._system.digits)
        self._prior.assembled.conclude(outcome, power, start, depth)

    def _output(self, unknowns: Array, u: Function | None) -> Function:
        u = self._prior.discretisation.output(self._prior.scale * unknowns, u, False)
        u.x.array[:] += self._prior_mean
        return u
