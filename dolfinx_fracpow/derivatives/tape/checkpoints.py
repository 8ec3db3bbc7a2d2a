"""Keeps the inputs of a time step for its adjoint, under a checkpointing schedule.

A schedule recomputes step n, and then reverses it. In between, pyadjoint drops the values that the
step took from earlier ones, unless step n + 1 needs them too. A block then reads whatever its live
``Function`` holds, which is a later value if the loop writes into it. So each step is given a last
block, which takes hold of those values in the recomputation, and returns them in the reversal,
where it runs first. Only the latest step's values are held, so the schedule's bound on memory
grows by one state.

pyadjoint also drops the first value of a control while it records, and refuses to restore it while
it differentiates. That is put right before the first sweep.
"""

from dataclasses import dataclass, field
from typing import Any

import pyadjoint
from checkpoint_schedules import StorageType
from dolfinx import fem

from dolfinx_fracpow.errors import FracpowError


def is_checkpointed(tape: pyadjoint.Tape) -> bool:
    """Return whether a schedule decides which values the tape stores."""
    return tape._checkpoint_manager is not None


def lacks_values(tape: pyadjoint.Tape) -> bool:
    """Return whether a schedule has dropped the input of any block."""
    inputs = (variable for block in tape.get_blocks() for variable in block.get_dependencies())
    return is_checkpointed(tape) and any(variable.checkpoint is None for variable in inputs)


def is_late(tape: pyadjoint.Tape, variable: Any) -> bool:
    """Return whether the present step is about to use a value that earlier checkpoints lack.

    A checkpoint holds what was known to be needed when it was written, so not a value that has
    lain unused for a whole step.
    """
    return is_checkpointed(tape) and variable.last_use < tape.latest_timestep - 1


def restore_missing(checkpoints: dict[Any, Any]) -> None:
    """Give each variable its checkpoint back, if it has none."""
    for variable, checkpoint in checkpoints.items():
        if variable.checkpoint is None:
            variable.checkpoint = checkpoint


def keep_inputs_of_steps(tape: pyadjoint.Tape) -> None:
    """Prepare a finished, checkpointed tape for its sweeps, unless that has been done."""
    if not is_checkpointed(tape) or any(isinstance(b, _Keeper) for b in tape.timesteps[0][-1:]):
        return
    first, held = tape.timesteps[0], _Held()
    # A control that has been given a new value keeps it.
    present = {v: v.checkpoint for v in first.checkpointable_state if v.checkpoint is not None}
    first.restore_from_checkpoint(StorageType.RAM)
    for variable, checkpoint in present.items():
        variable.checkpoint = checkpoint
    for step in tape.timesteps:
        used = {variable for block in step for variable in block.get_dependencies()}
        step.append(_Keeper([v for v in step.checkpointable_state if v in used], held))


@dataclass
class _Held:
    """The inputs of the step that was recomputed last, as checkpoints by variable."""

    keeper: "_Keeper | None" = None
    checkpoints: dict[Any, Any] = field(default_factory=dict)


class _Keeper(pyadjoint.Block):
    """The last block of a step, which takes the variables ``inputs`` from earlier ones."""

    def __init__(self, inputs: list[Any], held: _Held) -> None:
        super().__init__()
        self._inputs, self._held = inputs, held

    def recompute(self, markings: bool = False) -> None:
        for variable in self._inputs:
            live = variable.output
            is_lost = variable.checkpoint is None and live.block_variable is not variable
            if is_lost and isinstance(live, fem.Function):
                raise FracpowError(
                    f"The checkpointing schedule has lost a value of the Function {live.name!r}, "
                    "which lay unused for a whole time step and was later overwritten. Use that "
                    "Function in every step, or record the tape without checkpointing."
                )
        self._held.keeper = self
        self._held.checkpoints = {variable: variable.checkpoint for variable in self._inputs}

    def evaluate_adj(self, markings: bool = False) -> None:
        if self._held.keeper is self:
            restore_missing(self._held.checkpoints)
            self._held.keeper, self._held.checkpoints = None, {}
