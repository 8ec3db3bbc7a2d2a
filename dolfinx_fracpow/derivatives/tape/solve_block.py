"""One fractional solve on the tape, with its replay, adjoint and tangent."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import dolfinx_adjoint
import numpy as np
import pyadjoint

from dolfinx_fracpow.core.engine import Engine
from dolfinx_fracpow.core.linalg.load import Load
from dolfinx_fracpow.derivatives.gradient import Derivatives
from dolfinx_fracpow.errors import ArgumentError, FracpowError
from dolfinx_fracpow.fem.parameters import parameters_of, values_of
from dolfinx_fracpow.fem.types import Function

from .checkpoints import is_late, keep_inputs_of_steps, lacks_values, restore_missing


def _is_tracked(item: Any) -> bool:
    return isinstance(item, pyadjoint.OverloadedType)


class SolveBlock(pyadjoint.Block):
    """The solve u = A^-α π_h f + w. Make it before the solve, which may write into an input.

    The solver's forms hold the user's own objects. So each sweep writes the tape's values into
    them, and puts the user's values back afterwards.
    """

    def __init__(self, engine: Engine, derivatives: Derivatives, f: Any) -> None:
        super().__init__()
        self._engine, self._derivatives, self._alpha = engine, derivatives, engine.alpha
        self._tape = pyadjoint.get_working_tape()
        discretisation = derivatives.discretisation("adjoint.solve")
        self._V, self._f = discretisation.V, self._lasting(f)
        parameters = parameters_of(discretisation.a, discretisation.mass, self._f)
        plain_bcs = [bc for bc in discretisation.bcs if not _is_tracked(bc)]
        # What the tape does not follow, such as a time, is replayed as it is now.
        untracked = [p for p in parameters if not _is_tracked(p)] + [bc.g for bc in plain_bcs]
        self._recorded = [(item, values_of(item).copy()) for item in untracked]

        # Dirichlet values are dependencies for the sake of replay; their derivative is refused.
        boundary = [*discretisation.dirichlet_functions, *discretisation.bcs]
        self._boundary = [item for item in boundary if _is_tracked(item)]
        dependencies = [*filter(_is_tracked, parameters), *self._boundary]
        variables = [dependency.block_variable for dependency in dependencies]
        late = [variable for variable in variables if is_late(self._tape, variable)]
        for dependency in dependencies:
            self.add_dependency(dependency, no_duplicates=True)
        self._late = {variable: variable.checkpoint for variable in late}

    def __str__(self) -> str:
        return f"A^{-self._alpha:g} f"

    def _lasting(self, f: Any) -> Any:
        """Return f, or a copy if it holds an array or a vector that the caller may reuse."""
        if isinstance(f, np.ndarray):
            return f.copy()
        if not isinstance(f, Load) or isinstance(f.b, Function):
            return f
        assembled = self._engine.assembled
        discretisation = self._derivatives.discretisation("adjoint.solve")
        free = discretisation.load(assembled.operator.pencil, f)
        copy = Function(discretisation.V)
        copy.x.array[discretisation.free] = free
        return Load(copy)

    @contextmanager
    def _replayed(self, inputs: Sequence[Any]) -> Iterator[bool]:
        """Give the forms their values on the tape, and yield whether that took a reassembly."""
        # A dolfinx_adjoint.DirichletBC is given its values by a block of its own.
        taped = [
            (variable.output, values_of(saved).copy())
            for variable, saved in zip(self.get_dependencies(), inputs, strict=True)
            if isinstance(variable.output, Function)
        ]
        wanted = [*self._recorded, *taped]
        before = [(item, values_of(item).copy()) for item, _ in wanted]
        try:
            for item, values in wanted:
                values_of(item)[...] = values
            yield self._engine.follow_coefficients()
        finally:
            for item, values in before:
                values_of(item)[...] = values
            self._engine.end_replay()

    def _parameters(self, places: Sequence[int]) -> list[Any]:
        """Return the dependencies at some places, all of which must have a derivative."""
        parameters = [self.get_dependencies()[place].output for place in places]
        if any(parameter is item for parameter in parameters for item in self._boundary):
            raise ArgumentError(
                "A fractional solve has no derivative with respect to its Dirichlet values; keep "
                "them independent of the controls."
            )
        return parameters

    def reset(self) -> None:
        """Prepare for a replay."""
        super().reset()
        # The replay computes the others anew, and writes checkpoints that hold them.
        self._late = {v: value for v, value in self._late.items() if v.creation_timestep < 0}
        restore_missing(self._late)
        keep_inputs_of_steps(self._tape)

    def reset_variables(self, types: Any = None) -> None:
        """Prepare for an adjoint sweep."""
        super().reset_variables(types)
        restore_missing(self._late)
        keep_inputs_of_steps(self._tape)

    def recompute(self, markings: bool = False) -> None:
        """Replay the solve."""
        restore_missing(self._late)
        super().recompute(markings)

    def recompute_component(self, inputs: Any, block_variable: Any, idx: int, prepared: Any) -> Any:
        """Solve again, with the tape's values."""
        u = dolfinx_adjoint.Function(self._V)
        with self._replayed(inputs):
            self._engine.solve(self._alpha, self._f, u)
        return u._ad_create_checkpoint()

    def prepare_evaluate_adj(self, inputs: Any, adj_inputs: Any, relevant_dependencies: Any) -> Any:
        """Return the derivatives for all dependencies, by place: they share the Krylov spaces."""
        places = [place for place, _ in relevant_dependencies]
        wrt, dJ = self._parameters(places), Load(getattr(adj_inputs[0], "x", adj_inputs[0]))
        with self._replayed(inputs) as is_reassembled:
            results = self._derivatives.gradient(
                self._alpha, self._f, dJ, wrt, may_factor=is_reassembled
            )
        return dict(zip(places, results, strict=True))

    def evaluate_adj_component(
        self, inputs: Any, adj_inputs: Any, block_variable: Any, idx: int, prepared: Any = None
    ) -> Any:
        """Return one of those derivatives, as the kind of vector that dolfinx-adjoint adds up."""
        value = dolfinx_adjoint.Function(prepared[idx].function_space)
        value.x.array[:] = prepared[idx].x.array
        return value.x

    def evaluate_tlm_component(
        self, inputs: Any, tlm_inputs: Any, block_variable: Any, idx: int, prepared: Any = None
    ) -> Any:
        """Return the change of u along the changes of the dependencies."""
        if lacks_values(self._tape):
            raise FracpowError(
                "pyadjoint's tangent does not recompute the values that the checkpointing schedule "
                "has dropped. Take the derivative and multiply it by the direction, or record the "
                "tape without checkpointing."
            )
        places = [place for place, change in enumerate(tlm_inputs) if change is not None]
        parameters = self._parameters(places)
        changes = [np.array(values_of(tlm_inputs[place])) for place in places]
        du = dolfinx_adjoint.Function(self._V)
        with self._replayed(inputs):
            tangent = self._derivatives.tangent(self._alpha, self._f, parameters, changes)
        du.x.array[:] = tangent.x.array
        return du

    def prepare_evaluate_hessian(self, *arguments: Any) -> None:
        """Refuse second derivatives."""
        raise FracpowError(
            "A fractional solve has no Hessian; use an optimiser that needs only gradients, such "
            "as L-BFGS."
        )
