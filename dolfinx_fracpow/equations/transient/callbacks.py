"""The time ``t`` and the user's callbacks, with checks that they leave the operator alone."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass

from dolfinx_fracpow.core.callbacks import user_callback
from dolfinx_fracpow.core.linalg.parallel import everywhere
from dolfinx_fracpow.equations.equation import Equation
from dolfinx_fracpow.errors import ArgumentError, FracpowError
from dolfinx_fracpow.fem.parameters import Snapshot, number_in
from dolfinx_fracpow.fem.types import Constant

_OPERATOR_CHANGED = (
    "{cause} changed {names} of a solver, but A must stay the same during advance(). Give the "
    "solver's form a coefficient of its own, and advance in short spans: before each, set the "
    "coefficient to its value at the middle of the span, and call solver.update()."
)


@dataclass(frozen=True)
class Hooks:
    """The arguments of an evolution through which the equation depends on the outside."""

    t: Constant | None
    at_time: Callable[[float], object] | None
    at_stage: Callable[[float], object] | None


class Callbacks:
    """Runs the hooks during one call of ``advance``. Every method is collective."""

    def __init__(self, hooks: Hooks, equations: Sequence[Equation]) -> None:
        self._hooks, self._equations, self._comm = hooks, equations, equations[0].comm
        self.sets_time = hooks.t is not None or hooks.at_time is not None
        self.has_stages = hooks.at_stage is not None
        self._time = math.nan
        self._weights = [number_in(equation.weight) for equation in equations]
        watched = [e.discretisation for e in equations if self.sets_time or self.has_stages]
        self._snapshots = [Snapshot(d.V.mesh, {"a": d.a, "mass": d.mass}) for d in watched]

    def set_time(self, now: float) -> None:
        """Set ``t`` and call ``at_time``, unless they are at that time already."""
        if self.sets_time and now != self._time:
            self._time = float(now)
            self._move_to(self._time)
            self._require_same_operator("t" if self._hooks.at_time is None else "t or at_time")

    def _move_to(self, now: float) -> None:
        if self._hooks.t is not None:
            self._hooks.t.value[...] = now
        if self._hooks.at_time is not None:
            with user_callback(self._comm, "at_time"):
                self._hooks.at_time(now)

    def stage(self, now: float) -> None:
        """Call ``at_stage``, once u holds the values of a stage."""
        if self._hooks.at_stage is None:
            return
        before = [equation.discretisation.boundary_load() for equation in self._equations]
        with user_callback(self._comm, "at_stage"):
            self._hooks.at_stage(float(now))
        self._require_same_operator("at_stage")
        for equation, load in zip(self._equations, before, strict=True):
            if not everywhere(self._comm, equation.discretisation.boundary_load() == load):
                raise ArgumentError(
                    "at_stage changed the Dirichlet data of a species, which may depend on the "
                    "time alone. Set them in at_time, or impose them by a penalty term in F."
                )

    def _require_same_operator(self, cause: str) -> None:
        weights = [number_in(equation.weight) for equation in self._equations]
        if not everywhere(self._comm, weights == self._weights):
            raise ArgumentError(
                f"weight changed with {cause}; change it between calls of advance()."
            )
        for snapshot in self._snapshots:
            if names := snapshot.changed():
                raise ArgumentError(_OPERATOR_CHANGED.format(cause=cause, names=", ".join(names)))

    def turn_back(self, now: float, error: BaseException) -> None:
        """Return to the time of the last good step after a failure."""
        if self._hooks.t is not None:
            self._hooks.t.value[...] = now
        # Only our own errors are on all ranks, and at_time may be collective.
        if isinstance(error, FracpowError):
            with suppress(FracpowError):
                self._move_to(now)
