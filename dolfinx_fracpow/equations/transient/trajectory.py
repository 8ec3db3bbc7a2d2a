"""An equation in time as the ODE that the integrator steps.

With w the harmonic extension of the Dirichlet data and p its projection onto the free space,
z = u − w has zero boundary values and obeys z' = −weight · A^α z − M⁻¹F − p'. Users give the data
but not their rate, so p' is that of the cubic through four times of the step.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dolfinx_fracpow.core.accuracy import budget
from dolfinx_fracpow.core.linalg.norms import size_of
from dolfinx_fracpow.core.linalg.parallel import Array, everywhere
from dolfinx_fracpow.equations.equation import Equation
from dolfinx_fracpow.errors import SolveError

from .krogstad import NotFiniteError, Step, Stepper

_NODES = np.array([0, 0.25, 0.5, 1])
# Row 2c maps the values at the nodes to the cubic's derivative at c = 0, ½ or 1.
_DERIVATIVES = (np.vander([0, 0.5, 1], 3, True) * [1, 2, 3]) @ np.linalg.inv(
    np.vander(_NODES, 4, True)
)[1:]


@dataclass(frozen=True)
class _Boundary:
    """Dirichlet data at one time: the loads that identify them, w, and the load M p."""

    key: Array
    extension: Array
    load: Array


@dataclass(frozen=True)
class Trial:
    """A step that has been tried, with the size of its result and its relative error estimate."""

    time: float
    step: Step
    boundary: _Boundary | None
    size: float
    error: float


class Trajectory:
    """The state during one call of ``advance``. It starts from the projection of u.

    Args:
        equation: The equation.
        time: The time of u.
        rtol: The error allowed in a step.
        set_time: Sets all that depends on time; ``None`` if nothing does.
    """

    def __init__(
        self,
        equation: Equation,
        time: float,
        rtol: float,
        set_time: Callable[[float], None] | None,
    ) -> None:
        self._equation, self.time, self._rtol = equation, time, rtol
        operator, discretisation = equation.assembled.operator, equation.discretisation
        self._pencil, self.assemblies = operator.pencil, 0
        self._set_time = set_time or (lambda time: None)
        self._may_move = set_time is not None and bool(discretisation.bcs)
        self.is_decay = equation.residual.is_zero and not self._may_move

        x = equation.coefficients()
        self._zero = discretisation.output(np.zeros_like(x), None, False)
        self._set_time(time)
        self._boundary = self._read_boundary(None)
        misfit = discretisation.load(self._pencil, equation.u, True) - self._pencil.M @ x
        if not everywhere(equation.comm, misfit == 0):
            x = x + operator.mass.solve(misfit[None])[0]
        self._z = x - self._extension(self._boundary)
        self._size = self._size_of(self._z, self._boundary)
        self._first_load: Array | None = None
        self._forcing = np.zeros_like(x)
        # A size that the solution is known to reach, and the time by which it does.
        self._size_ahead, self._ahead_until = 0.0, time
        self._stepper = Stepper(operator, *equation.alpha_and_weight())

    @staticmethod
    def _extension(boundary: _Boundary | None) -> Array | float:
        return 0.0 if boundary is None else boundary.extension

    def _size_of(self, z: Array, boundary: _Boundary | None) -> float:
        if boundary is None:
            return size_of(self._pencil, z)
        return max(size_of(self._pencil, x) for x in (z + boundary.extension, boundary.extension))

    def _read_boundary(self, known: _Boundary | None) -> _Boundary | None:
        discretisation, pencil = self._equation.discretisation, self._pencil
        if (stiffness := discretisation.boundary_load()) is None:
            return None
        key = np.array([stiffness, discretisation.load(pencil, self._zero, True)])
        if known is not None and everywhere(pencil.comm, key == known.key):
            return known
        extension = np.asarray(self._equation.lifting())
        return _Boundary(key, extension, pencil.M @ extension - key[1])

    def _boundaries(self, times: Array) -> list[_Boundary | None]:
        boundaries = [self._boundary]
        for time in times[1:]:
            if self._may_move:
                self._set_time(time)
            boundaries.append(
                self._read_boundary(boundaries[-1]) if self._may_move else boundaries[0]
            )
        return boundaries

    def _load(self, time: float, z: Array, boundary: _Boundary | None) -> Array:
        """Return −F."""
        if self._equation.residual.is_zero:
            return np.zeros_like(z)
        self._set_time(time)
        self._equation.write(z + self._extension(boundary))
        self.assemblies += 1
        return -self._equation.residual.load()

    def attempt(self, end: float, elapsed: float) -> Trial | None:
        """Try a step to the time ``end``, when the run will have lasted ``elapsed``.

        Returns:
            ``None`` if a stage overflows.
        """
        h = end - self.time
        scale = max(self._size, 0.1 * self._size_ahead * (self.time < self._ahead_until))
        # Many short steps must not add up to more inner error than a few long ones.
        share = budget.INSIDE_A_STEP * self._rtol * min(max(10 * h / elapsed, 1e-3), 1)
        self._stepper.allow(share, scale)
        try:
            with np.errstate(all="ignore"):
                if self.is_decay:
                    step, boundary = self._stepper.decay(self._z, h), self._boundary
                else:
                    step, boundary = self._step(end)
                size, error = self._size_of(step.end, boundary), size_of(self._pencil, step.error)
        except NotFiniteError:
            return None
        if size == math.inf:
            return None
        if step.is_stable and not (self.time < self._ahead_until and size < self._size_ahead):
            # A solution that starts from rest may have the same relative error at any step.
            self._size_ahead, self._ahead_until = size, end
        return Trial(end, step, boundary, size, error and error / max(scale, size, 1e-280))

    def _step(self, end: float) -> tuple[Step, _Boundary | None]:
        stepper, h = self._stepper, end - self.time
        if self._first_load is None:
            self._first_load = self._load(self.time, self._z, self._boundary)
            if size_of(self._pencil, self._first_load, is_load=True) == math.inf:
                raise SolveError("F holds NaN or inf there. Check its data and the range of u")
        times = np.append(self.time + h * _NODES[:-1], end)
        boundaries = self._boundaries(times)
        moves = any(boundary is not self._boundary for boundary in boundaries)
        drifts = np.zeros(3)
        if moves:
            loads = np.array([b.load if b else np.zeros_like(self._z) for b in boundaries])
            drifts = _DERIVATIVES @ (loads - loads[0]) / h

        def load(fraction: float, z: Array) -> Array:
            node = 2 if fraction < 1 else 3
            return self._load(times[node], z, boundaries[node]) - drifts[node - 1]

        N = self._forcing + stepper.coefficients(self._first_load - drifts[0], self._forcing, h)
        step = stepper.step(self._z, h, N, load)
        if moves and (resolved := 1 - h * stepper.fastest_rate) > 0:
            # Without decay the step integrates p' exactly, even across a jump in the data.
            bend = 2 * drifts[1] - drifts[0] - drifts[2]
            exact = resolved * h / 3 * stepper.coefficients(bend, np.zeros_like(bend), h)
            step = replace(step, error=step.error - exact)
        return step, boundaries[-1]

    def accept(self, trial: Trial) -> None:
        """Move on to the end of a step, and write it into u."""
        self._set_time(trial.time)
        self._equation.write(trial.step.end + self._extension(trial.boundary))
        self.time, self._z, self._size = trial.time, trial.step.end, trial.size
        self._boundary, self._forcing, self._first_load = trial.boundary, trial.step.forcing, None

    def destroy(self) -> None:
        """Free the PETSc objects."""
        self._stepper.destroy()
