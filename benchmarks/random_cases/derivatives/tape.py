"""Loops of solves on pyadjoint's tape, against the same loop and its adjoint in dense algebra.

A loop sets u ← solve(u + t g) or u ← solve(u), and sums J from squares of u. The controls are the
diffusivity and the first u. What is drawn is how the loop is written, and the schedule.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

from mpi4py import MPI

import checkpoint_schedules as schedules
import dolfinx_adjoint
import numpy as np
import pyadjoint
import ufl
from dolfinx import fem
from dolfinx_adjoint.checkpointing import disable_disk_checkpointing

from dolfinx_fracpow import FractionalSolver, adjoint
from dolfinx_fracpow.core.linalg.parallel import Array

from ..eigenpairs import LONG
from ..trial import Trial, pick
from .model import Model, filled, gathered
from .reference import norm

RAM = schedules.StorageType.RAM
# Each maps the number of steps and of snapshots to a schedule. pyadjoint itself fails to enable
# DiskRevolve and PeriodicDiskRevolve.
SCHEDULES: dict[str, Callable[[int, int], Any]] = {
    "none": lambda n, k: None,
    "SingleMemory": lambda n, k: schedules.SingleMemoryStorageSchedule(),
    "SingleDisk": lambda n, k: schedules.SingleDiskStorageSchedule(),
    "Revolve": schedules.Revolve,
    "HRevolve": lambda n, k: schedules.HRevolve(n, k, 1),
    "Multistage": lambda n, k: schedules.MultistageCheckpointSchedule(n, k, 1),
    "Mixed": lambda n, k: schedules.MixedCheckpointSchedule(n, k, storage=RAM),
    "Mixed on disk": schedules.MixedCheckpointSchedule,
    "TwoLevel": lambda n, k: schedules.TwoLevelCheckpointSchedule(3, k, binomial_storage=RAM),
}
WRITINGS = ("in place", "assign after", "assign before", "new functions")
# Which squares J sums: the last u's, each step's result, each step's input, or each increment.
SUMS = ("last", "after", "before", "increment")
_SOLVER_RTOL = 1e-9


@dataclass(frozen=True)
class Loop:
    """How a loop is written and differentiated.

    Attributes:
        steps: The number of solves.
        alpha: The exponent.
        schedule: A key of ``SCHEDULES``.
        snapshots: The number of states that the schedule may store.
        writing: One of ``WRITINGS``.
        summing: One of ``SUMS``.
        is_forced: Whether there is the term t g, in which the tape does not follow t.
        replays: How many times the tape is replayed at other controls and differentiated.
    """

    steps: int
    alpha: float
    schedule: str
    snapshots: int
    writing: str
    summing: str
    is_forced: bool
    replays: int


class TapeProblem:
    """A model, from which loops are drawn."""

    def __init__(
        self, rng: np.random.Generator, comm: MPI.Comm, element: tuple[str, str, int] | None = None
    ) -> None:
        self._model = model = Model(rng, comm, element, dolfinx_adjoint.Function, is_mild=True)
        self._a, self._g = gathered(model.a), rng.standard_normal(len(model.K))

    def trial(self, rng: np.random.Generator) -> Trial:
        """Draw a loop."""
        writing = pick(rng, *WRITINGS)
        loop = Loop(
            steps=int(rng.integers(2, 6)),
            alpha=float(pick(rng, *rng.uniform(0, 1, 2), rng.uniform(-0.5, 1.5))),
            schedule=pick(rng, "none", *SCHEDULES),
            snapshots=int(rng.integers(1, 4)),
            writing=writing,
            summing=pick(rng, *SUMS[: 3 if writing == "in place" else 4]),
            is_forced=pick(rng, True, False),
            replays=pick(rng, 0, 0, 0, 1, 1, 2),
        )
        return self.trial_of(loop, rng)

    def trial_of(self, loop: Loop, rng: np.random.Generator) -> Trial:
        """Draw the data of a loop. The result holds J, a tangent and two derivatives."""
        model, lam = self._model, self._model.reference.lam
        # Each step multiplies u by about this, so the other data grow alike.
        growth = float(max(lam[0] ** -loop.alpha, lam[-1] ** -loop.alpha))
        first = pick(rng, 1, 10 ** rng.uniform(-20, 20)) * growth ** (-loop.steps / 2)
        if abs(np.log10(growth)) * loop.steps > 150:
            return self.trial_of(replace(loop, alpha=loop.alpha / 2), rng)
        sizes = first * growth ** np.arange(loop.steps + 1.0)
        starts = [sizes[0] * rng.standard_normal(len(model.K)) for _ in range(loop.replays + 1)]
        values = [self._a * rng.uniform(0.8, 1.25, len(self._a)) for _ in starts]

        def run() -> tuple[Array, float]:
            with pyadjoint.set_working_tape() as tape:
                for coefficient in (model.a, model.q, model.rho):
                    coefficient.clear_block_variable()
                filled(model.a, values[0])
                with model.solver(loop.alpha, rtol=_SOLVER_RTOL) as solver:
                    try:
                        return self._sweep(tape, solver, loop, sizes, starts, values), 0.0
                    finally:
                        disable_disk_checkpointing(tape)

        @cache
        def exact(second: bool) -> list[Array]:
            return self._dense(loop, sizes, starts[-1], values[-1], 0.3 * float(lam[0]) * second)

        def error(entries: Array, second: bool) -> float:
            results = np.split(entries, [1, 2, 2 + len(self._a)])
            pairs = zip(results, exact(second), strict=True)
            return float(np.max([norm(result - right) / norm(right) for result, right in pairs]))

        # Each solve and each gradient may add its own error.
        return Trial(f"{model.description}; {loop}", 10 * loop.steps * _SOLVER_RTOL, run, error)

    def _sweep(
        self,
        tape: pyadjoint.Tape,
        solver: FractionalSolver,
        loop: Loop,
        sizes: Array,
        starts: list[Array],
        values: list[Array],
    ) -> Array:
        model = self._model
        if (schedule := SCHEDULES[loop.schedule](loop.steps, loop.snapshots)) is not None:
            if loop.schedule not in ("SingleMemory", "Revolve", "Mixed"):
                dolfinx_adjoint.enable_disk_checkpointing(comm=model.comm)
            tape.enable_checkpointing(schedule)
        u = filled(dolfinx_adjoint.Function(model.V), starts[0])
        controls = [pyadjoint.Control(model.a), pyadjoint.Control(u)]
        J = self._record(tape, solver, loop, sizes, u)
        reduced, value = pyadjoint.ReducedFunctional(J, controls), float(J)
        derivatives = [] if loop.replays else reduced.derivative()
        for a, start in zip(values[1:], starts[1:], strict=True):
            other_a = filled(dolfinx_adjoint.Function(model.a.function_space), a)
            value = reduced([other_a, filled(dolfinx_adjoint.Function(model.V), start)])
            derivatives = reduced.derivative()
        in_a, in_start = map(gathered, derivatives)
        slope = norm(in_a)
        if schedule is None:
            # Along the gradient for a, the tangent is that gradient's norm.
            steepest = filled(dolfinx_adjoint.Function(model.a.function_space), in_a / slope)
            slope = reduced.tlm([steepest, dolfinx_adjoint.Function(model.V)])
        return np.concatenate([[value], [slope], in_a, in_start])

    def _record(
        self, tape: pyadjoint.Tape, solver: FractionalSolver, loop: Loop, sizes: Array, u: Any
    ) -> Any:
        model, J = self._model, 0.0
        other, g = dolfinx_adjoint.Function(model.V), model.function(self._g)
        t = fem.Constant(model.V.mesh, 0.0)

        def square(v: Any, size: float) -> Any:
            return dolfinx_adjoint.assemble_scalar(ufl.inner(v, v) * ufl.dx) * float(size**-2)

        for step in tape.timestepper(iter(range(loop.steps))):
            t.value = sizes[step]
            model.scale_data(sizes[step + 1])
            if loop.summing == "before":
                J = J + square(u, sizes[step])
            if loop.writing == "assign before":
                dolfinx_adjoint.assign(u, other)
            old = other if loop.writing == "assign before" else u
            target = {"assign after": other, "new functions": None}.get(loop.writing, u)
            new = adjoint.solve(solver, old + t * g if loop.is_forced else old, target)
            if loop.summing == "increment":
                J = J + square(new - old, max(sizes[step : step + 2]))
            if loop.writing == "assign after":
                dolfinx_adjoint.assign(new, u)
            u = new if loop.writing == "new functions" else u
            if loop.summing == "after" or step == loop.steps - 1:
                J = J + square(u, sizes[step + 1])
        return J

    def _dense(self, loop: Loop, sizes: Array, start: Array, a: Array, stir: float) -> list[Array]:
        """Return J, ‖∂J/∂a‖, ∂J/∂a and ∂J/∂u_0, from the loop and its adjoint."""
        model, states, loads = self._model, [start.astype(LONG)], []
        reference = model.new_reference(model.stiffness(a), stir=stir)
        for step in range(loop.steps):
            loads.append(model.M @ (states[-1] + loop.is_forced * sizes[step] * self._g))
            rest = reference.power(loop.alpha, loads[-1])
            states.append(rest + sizes[step + 1] * reference.lifting)
        # J = Σ ‖Σ_n row_n u_n‖².
        units = np.eye(loop.steps + 1)
        scaled = units / sizes
        increments = np.diff(units, axis=0) / np.maximum(sizes[1:], sizes[:-1])[:, None]
        chosen: dict[str, Any] = {
            "last": [],
            "after": scaled[1:-1],
            "before": scaled[:-1],
            "increment": increments,
        }
        rows = np.array([*chosen[loop.summing], scaled[-1]], LONG)
        terms = rows @ np.array(states)
        sources = 2 * rows.T @ terms @ model.L2
        c, in_a = sources[-1], np.zeros(len(a), LONG)
        for step in reversed(range(loop.steps)):
            weights = reference.weights(loop.alpha, loads[step], c)
            in_a += model.by_cell("a", weights.stiffness + sizes[step + 1] * weights.lifting)
            c = sources[step] + model.M @ weights.load
        return [np.array([np.sum(terms * (terms @ model.L2))]), np.array([norm(in_a)]), in_a, c]
