"""What a ``FractionalSolver`` does behind its public methods."""

import time
from typing import Any

import numpy as np

from dolfinx_fracpow.errors import ArgumentError

from .arguments import checked_alpha
from .assembled import AssembledProblem
from .linalg.discretisation import warn_of_changes
from .linalg.parallel import Array, agreement, require_same
from .rational.schemes import GRM, Minimax, Scheme
from .strategies.functions.evaluate import evaluate
from .strategies.power import Power

# The user's code calls a method of the solver, which calls one of the engine.
_CALLS_FROM_USER = 2


class Engine:
    """Applies functions of A to the user's objects.

    This is the solver's internal interface: equations, adaptivity and the tape get it from
    ``solver.engine_of``, and use nothing private of the solver. Every method is collective.

    Attributes:
        assembled: The discretisation, its operator, the settings, and the record of the last call.
        alpha: The solver's exponent. Only ``update`` changes it.
        scheme: The user's scheme, or ``None`` if they left it open.
    """

    def __init__(self, assembled: AssembledProblem, alpha: float, scheme: Scheme | None) -> None:
        self.assembled, self.alpha, self.scheme = assembled, alpha, scheme
        # Whether the matrices hold the values of a tape's replay, in place of the user's.
        self._holds_replay = False

    def update(self, alpha: float | None = None) -> None:
        """Reassemble from the present coefficients, and take a new exponent if one is given."""
        comm = self.assembled.discretisation.comm
        self.assembled.guard.require_free("update()")
        self.alpha = checked_alpha(comm, self.alpha if alpha is None else alpha)
        self._rebuild()
        # An impossible scheme is better refused now than at the first solve.
        self.power(self.alpha)

    def _rebuild(self) -> None:
        self.assembled.build()
        self._holds_replay = False

    def check_coefficients(self) -> None:
        """Warn if a coefficient differs from that assembled. Every public call starts with this."""
        self.undo_replay()
        warn_of_changes(self.assembled.discretisation.changed_coefficients(), "FractionalSolver")

    def follow_coefficients(self) -> bool:
        """Reassemble if a coefficient differs from that assembled, and return whether one did."""
        self._holds_replay = False
        if changed := bool(self.assembled.discretisation.changed_coefficients()):
            self.assembled.build()
        return changed

    def end_replay(self) -> None:
        """Have the user's next call reassemble, if a tape has left its own values in the matrices.

        The tape's adjoint will want those matrices next, so they stay until then.
        """
        self._holds_replay = bool(self.assembled.discretisation.changed_coefficients())

    def undo_replay(self) -> None:
        """Reassemble from the user's values, if a tape has left its own in the matrices."""
        if self._holds_replay:
            self._rebuild()

    def power(self, alpha: float) -> Power:
        """Return A^-α, by the user's scheme and strategy."""
        return self.assembled.power(alpha, self.scheme or GRM(), self.assembled.settings.strategy)

    def forward_power(self) -> Power:
        """Return A^α as a map that is exactly linear, and keeps its factors between products."""
        self.assembled.operator.systems.factor_K_from_now_on()
        return self.assembled.power(-self.alpha, self.scheme or Minimax(), "recurrence", True)

    def solve(self, alpha: float, f: Any, u: Any) -> Any:
        """Return A^-α π_h f + w, where w is the harmonic extension of the Dirichlet data."""
        start, assembled = time.perf_counter(), self.assembled
        discretisation, pencil = assembled.discretisation, assembled.operator.pencil
        sources, targets = _as_list(f), self.targets(f, u, "loads")
        if not sources:
            return []
        power = self.power(alpha)
        loads = np.array([discretisation.load(pencil, source) for source in sources])
        lifting = assembled.lifting()
        outcome = power.apply(loads).plus(lifting)
        assembled.conclude(outcome, power, start, depth=_CALLS_FROM_USER)
        return self._outputs(f, outcome.vectors, targets, with_boundary_data=True)

    def apply(self, u: Any, f: Any) -> Any:
        """Return A^α (u − w), where w is the harmonic extension of the Dirichlet data."""
        start, assembled = time.perf_counter(), self.assembled
        discretisation, pencil = assembled.discretisation, assembled.operator.pencil
        sources, targets = _as_list(u), self.targets(u, f, "loads")
        if not sources:
            return []
        power = self.power(-self.alpha)
        loads = np.array(
            [discretisation.load(pencil, source, minus_boundary_data=True) for source in sources]
        )
        if (lifting := assembled.lifting()) is not None:
            loads -= pencil.M @ lifting.vectors
        outcome = power.apply(loads)
        assembled.conclude(outcome, power, start, depth=_CALLS_FROM_USER)
        return self._outputs(u, outcome.vectors, targets, with_boundary_data=False)

    def evaluate(self, g: Any, f: Any, u: Any) -> Any:
        """Return g(A) π_h f, for one function g or a list of them."""
        start, assembled = time.perf_counter(), self.assembled
        assembled.require_symmetric("evaluate")
        discretisation, operator = assembled.discretisation, assembled.operator
        functions, targets = _as_list(g), self.targets(g, u, "functions")
        if discretisation.boundary_load() is not None:
            raise ArgumentError(
                "evaluate needs zero Dirichlet values, since g(A) says nothing of how others "
                "enter. Subtract their harmonic extension, solve(0), and use zero conditions."
            )
        if not functions:
            return []
        with assembled.guard.held("evaluate()"):
            outcome = evaluate(operator, functions, discretisation.load(operator.pencil, f))
        assembled.conclude(outcome, None, start, depth=_CALLS_FROM_USER)
        return self._outputs(g, outcome.vectors, targets, with_boundary_data=False)

    def product(self, x: Array) -> Array:
        """Return M A^α x for coefficients x on the free unknowns, and record the call."""
        self.check_coefficients()
        start, operator, power = time.perf_counter(), self.assembled.operator, self.forward_power()
        outcome = power.apply(operator.pencil.M @ x[None])
        operator.trim()
        error = sum(outcome.largest_error())
        self.assembled.record(power.scheme, power.strategy, operator.take_work(), error, start)
        return operator.pencil.M @ outcome.vectors[0]

    def targets(self, inputs: Any, outputs: Any, noun: str) -> list[Any]:
        """Return a checked output, or ``None``, for each input; ``noun`` names the inputs."""
        discretisation, count = self.assembled.discretisation, len(_as_list(inputs))
        # Making a Function is collective.
        given = {f"the_number_of_{noun}": count, "whether_an_output_is_given": outputs is not None}
        require_same(discretisation.comm, **given)
        if outputs is None:
            return [None] * count
        with agreement(discretisation.comm):
            if _is_list(inputs) and not (_is_list(outputs) and len(outputs) == count):
                raise ArgumentError(f"There are {count} {noun}; pass as many outputs, in a list.")
            targets = list(outputs) if _is_list(inputs) else [outputs]
            for target in targets:
                discretisation.check_output(target)
        return targets

    def _outputs(
        self, inputs: Any, vectors: Array, targets: list[Any], *, with_boundary_data: bool
    ) -> Any:
        """Write each vector into its target; return a list only if ``inputs`` is one."""
        output = self.assembled.discretisation.output
        results = [output(x, u, with_boundary_data) for x, u in zip(vectors, targets, strict=True)]
        return results if _is_list(inputs) else results[0]


def _is_list(items: Any) -> bool:
    return isinstance(items, list | tuple)


def _as_list(items: Any) -> list[Any]:
    return list(items) if _is_list(items) else [items]
