"""The block that stands on pyadjoint's tape for a call that has no derivative there."""

import weakref
from collections.abc import Sequence
from functools import cached_property
from itertools import takewhile
from typing import Any

from mpi4py import MPI

import numpy as np
import pyadjoint
from pyadjoint.block_variable import BlockVariable

from dolfinx_fracpow.errors import FracpowError
from dolfinx_fracpow.fem.parameters import checksum, values_of


def mark_results(call: str, sources: list[Any], results: list[Any], are_new: bool) -> list[Any]:
    """Link the results of a call to those of its sources that the tape can follow."""
    comm, origins = results[0].function_space.mesh.comm, _origins(sources)
    if are_new and origins:
        results = [pyadjoint.create_overloaded_object(result) for result in results]
    tracked = [result for result in results if isinstance(result, pyadjoint.OverloadedType)]
    for result in tracked:
        old = result.block_variable
        if origins or _is_on_tape(old) or isinstance(old, _ResultVariable):
            # pyadjoint refers to a variable weakly, and no block holds this one yet.
            variable = result._unused_variable = _ResultVariable(result, call, origins)
            result.block_variable = variable
    if origins and len(tracked) < len(results):
        # The tape will not show whether a plain Function is used, so assume that it is.
        pyadjoint.get_working_tape().add_block(_Barrier(call, origins, comm))
    return results


def _is_on_tape(variable: BlockVariable) -> bool:
    return bool(variable.last_use >= 0)


def _origins(sources: Sequence[Any]) -> list["_Origin"]:
    """Return the tracked sources, and those of any that is the unused result of such a call."""
    origins: list[_Origin] = []
    for source in sources:
        if isinstance(source, pyadjoint.OverloadedType):
            variable = source.block_variable
            if isinstance(variable, _ResultVariable) and not _is_on_tape(variable):
                origins += variable.origins
            origins.append(_Origin(source))
    # A loop of calls in place repeats its inputs. The latest of each is kept.
    return list({origin.key: origin for origin in origins}.values())


class _Origin:
    """One input of a call, as it was then.

    The references are weak: a variable that outlived its tape would hand the next one stale values.
    """

    def __init__(self, source: Any) -> None:
        variable, function = source.block_variable, getattr(source, "g", source)
        self._source, self._variable = weakref.ref(source), weakref.ref(variable)
        self._function, self._checksum = weakref.ref(function), checksum(values_of(function))
        self._was_on_tape = _is_on_tape(variable)
        # Off the tape a variable soon dies, and whether its id recurs would differ between ranks.
        self.key = function.count(), id(variable) if self._was_on_tape else type(variable)

    def has_changed_here(self) -> bool:
        function = self._function()
        return function is not None and checksum(values_of(function)) != self._checksum

    def variable(self, has_changed: bool) -> BlockVariable | None:
        """Return the variable of the tape that stands for the input, if there is one.

        There is none if the input got other values before the tape met it, as when a true
        coefficient has made synthetic data and is then set to a first guess.
        """
        source, variable = self._source(), self._variable()
        if source is None or self._was_on_tape:
            return variable
        if variable is not None and variable is not source.block_variable:
            return variable
        return None if has_changed else source.block_variable


class _ResultVariable(BlockVariable):
    """The variable of a result. It puts a barrier on the tape when a block first uses it."""

    def __init__(self, result: Any, call: str, origins: list[_Origin]) -> None:
        # Until then the result holds this variable, and a cycle would delay freeing its vector.
        super().__init__(weakref.proxy(result))
        self._result, self._call, self.origins = weakref.ref(result), call, origins

    def will_add_as_dependency(self) -> None:
        if not _is_on_tape(self):
            result: Any = self._result()
            self.output, result._unused_variable = result, None
            barrier = _Barrier(self._call, self.origins, result.function_space.mesh.comm)
            pyadjoint.get_working_tape().add_block(barrier)
            barrier.add_result(self)
        super().will_add_as_dependency()


class _Barrier(pyadjoint.Block):
    """Gives a result as a constant, and raises if a sweep needs its dependence on a control."""

    def __init__(self, call: str, origins: list[_Origin], comm: MPI.Comm) -> None:
        super().__init__()
        self._call, self._origins, self._comm = call, origins, comm
        self._tape = pyadjoint.get_working_tape()

    def __str__(self) -> str:
        return f"{self._call} (not recorded)"

    @cached_property
    def _inputs(self) -> list[BlockVariable]:
        changed = np.array([origin.has_changed_here() for origin in self._origins], bool)
        self._comm.Allreduce(MPI.IN_PLACE, changed, MPI.LOR)
        variables = map(_Origin.variable, self._origins, changed)
        return [variable for variable in variables if variable is not None]

    def add_result(self, variable: BlockVariable) -> None:
        """Make a result the output, with its present values."""
        # Not add_dependency, which would store the values of each input.
        self.get_dependencies().extend(v for v in self._inputs if v is not variable)
        self._values = variable.output._ad_copy()
        self.add_output(variable)

    def _refuse_if(self, depends_on_a_control: bool) -> None:
        if depends_on_a_control and self._may_be_used():
            raise FracpowError(
                f"{self._call} was called on values that depend on a control, and pyadjoint's tape "
                "does not record it, so the result would lack its part. Build that step from "
                "dolfinx_fracpow.adjoint.solve. If its result is only data or output, call it "
                "inside `with pyadjoint.stop_annotating():`."
            )

    def _may_be_used(self) -> bool:
        later = takewhile(lambda block: block is not self, reversed(self._tape.get_blocks()))
        return bool(self.get_outputs()) or not all(isinstance(block, _Barrier) for block in later)

    def _descends_from_a_control(self) -> bool:
        """Walk back along the tape, since a replay marks only the controls themselves."""
        ancestors = set(self._inputs)
        for block in reversed(self._tape.get_blocks()):
            if not ancestors.isdisjoint(block.get_outputs()):
                ancestors.update(block.get_dependencies())
        return any(variable.is_control for variable in ancestors)

    def recompute(self, markings: bool = False) -> None:
        self._refuse_if(self._descends_from_a_control())
        for output in self.get_outputs():
            output.checkpoint = self._values

    def evaluate_adj(self, markings: bool = False) -> None:
        if all(output.adj_value is not None for output in self.get_outputs()):
            self._refuse_if(any(variable.is_control_dependent for variable in self._inputs))

    def evaluate_tlm(self, markings: bool = False) -> None:
        self._refuse_if(any(variable.tlm_value is not None for variable in self._inputs))

    def evaluate_hessian(self, markings: bool = False) -> None:
        self.evaluate_adj(markings)
