"""Fractional solves on pyadjoint's tape. Needs dolfinx-adjoint, which is optional."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from .core.linalg.load import Load
from .core.linalg.parallel import agreement
from .derivatives.gradient import forms_of, gradient, tangent
from .errors import ArgumentError, FracpowError
from .fem.parameters import parameters_of, values_of
from .fem.types import Function, RightHandSide
from .solver import FractionalSolver, engine_of

try:
    import dolfinx_adjoint
    import pyadjoint
except ImportError as error:
    raise ImportError(
        "dolfinx_fracpow.adjoint needs dolfinx-adjoint; see docs/install.md for how to "
        "install it. FractionalSolver.gradient works without it."
    ) from error

__all__ = ["solve"]


def solve(solver: FractionalSolver, f: RightHandSide, u: Function | None = None) -> Function:
    """Return ``solver.solve(f, u)``, and record it on pyadjoint's tape.

    The solver is updated first if a coefficient of its forms has changed. It must outlive the tape.

    Args:
        solver: A solver from forms. Each ``dolfinx_adjoint.Function`` or ``Constant`` in ``a``,
            ``mass`` or ``f`` is a dependency.
        f: One right-hand side.
        u: The ``dolfinx_adjoint.Function`` to write into. It may be ``f``.
    """
    problem = forms_of(engine_of(solver).assembled, "adjoint.solve")
    with agreement(problem.comm):
        if isinstance(f, list | tuple):
            raise ArgumentError("f is a list; call adjoint.solve for each load.")
        if u is not None and not isinstance(u, dolfinx_adjoint.Function):
            raise ArgumentError("The tape cannot follow this u; pass a dolfinx_adjoint.Function.")
    u = dolfinx_adjoint.Function(problem.V) if u is None else u
    _bring_up_to_date(solver)
    block = _SolveBlock(solver, f) if pyadjoint.annotate_tape() else None
    solver.solve(f, u)
    if block is not None:
        pyadjoint.get_working_tape().add_block(block)
        block.add_output(u.create_block_variable())
    return u


def _bring_up_to_date(solver: FractionalSolver) -> bool:
    """Update the solver unless its matrices hold the present values, and say if it took that."""
    is_stale = bool(engine_of(solver).assembled.discretisation.changed_coefficients())
    engine_of(solver).assembled.is_outdated = False
    if is_stale:
        solver.update()
    return is_stale


def _is_tracked(item: Any) -> bool:
    return isinstance(item, pyadjoint.OverloadedType)


class _SolveBlock(pyadjoint.Block):
    """One solve. The solver's forms hold the user's own objects, so values are swapped in."""

    def __init__(self, solver: FractionalSolver, f: Any) -> None:
        super().__init__()
        self._solver, self._alpha = solver, solver.alpha
        self._problem = problem = forms_of(engine_of(solver).assembled, "adjoint.solve")
        self._f = f
        if isinstance(f, Load) and not isinstance(f.b, Function):
            # The caller is free to reuse the vector, once it has passed the checks of a load.
            problem.load(engine_of(solver).assembled.operator.pencil, f)
            entries = f.b.array if hasattr(f.b, "index_map") else f.b.array_r
            self._f = Load(Function(problem.V))
            self._f.b.x.array[: problem.owned] = entries[: problem.owned]
        parameters = parameters_of(problem.a, problem.mass, self._f)
        # Dirichlet values are dependencies for the sake of replay; a derivative is refused.
        self._tracked = [p for p in parameters if _is_tracked(p)]
        self._conditions = [bc for bc in problem.bcs if _is_tracked(bc)]
        for dependency in (*self._tracked, *self._conditions):
            self.add_dependency(dependency)
        # What the tape does not follow, such as a time, is replayed as it is now.
        untracked = [p for p in parameters if not _is_tracked(p)]
        untracked += [bc.g for bc in problem.bcs if not _is_tracked(bc)]
        self._recorded = [(item, values_of(item).copy()) for item in untracked]

    def __str__(self) -> str:
        return f"A^{-self._alpha:g} f"

    @contextmanager
    def _replayed(self, inputs: Sequence[Any]) -> Iterator[bool]:
        """Give the forms their values on the tape, and yield whether that took an update."""
        saved = [(p, values_of(i)) for p, i in zip(self._tracked, inputs, strict=False)]
        wanted = [*self._recorded, *saved]
        solver, before = self._solver, [(item, values_of(item).copy()) for item, _ in wanted]
        try:
            for item, values in wanted:
                values_of(item)[...] = values
            yield _bring_up_to_date(solver)
        finally:
            for item, values in before:
                values_of(item)[...] = values
            # The adjoint will want these matrices next, so only a call of the user's rebuilds.
            engine_of(solver).assembled.is_outdated = bool(self._problem.changed_coefficients())

    def _refuse_conditions(self, places: Sequence[int]) -> None:
        if any(place >= len(self._tracked) for place in places):
            raise ArgumentError(
                "A fractional solve has no derivative with respect to its Dirichlet values; keep "
                "them independent of the controls."
            )

    def recompute_component(self, inputs: Any, block_variable: Any, idx: int, prepared: Any) -> Any:
        u = dolfinx_adjoint.Function(self._problem.V)
        with self._replayed(inputs):
            engine_of(self._solver).solve(self._alpha, self._f, u)
        return u._ad_create_checkpoint()

    def prepare_evaluate_adj(self, inputs: Any, adj_inputs: Any, relevant_dependencies: Any) -> Any:
        places = [place for place, _ in relevant_dependencies]
        self._refuse_conditions(places)
        dJ, wrt = (
            Load(getattr(adj_inputs[0], "x", adj_inputs[0])),
            [self._tracked[i] for i in places],
        )
        with self._replayed(inputs) as is_fresh:
            results = gradient(
                engine_of(self._solver).assembled, self._alpha, self._f, dJ, wrt, is_fresh
            )
        return dict(zip(places, results, strict=True))

    def evaluate_adj_component(
        self, inputs: Any, adj_inputs: Any, block_variable: Any, idx: int, prepared: Any = None
    ) -> Any:
        # The vector of one of its functions is the type that dolfinx-adjoint can accumulate.
        value = dolfinx_adjoint.Function(prepared[idx].function_space)
        value.x.array[:] = prepared[idx].x.array
        return value.x

    def evaluate_tlm_component(
        self, inputs: Any, tlm_inputs: Any, block_variable: Any, idx: int, prepared: Any = None
    ) -> Any:
        places = [place for place, change in enumerate(tlm_inputs) if change is not None]
        self._refuse_conditions(places)
        changes = [(self._tracked[i], np.array(values_of(tlm_inputs[i]))) for i in places]
        du = dolfinx_adjoint.Function(self._problem.V)
        with self._replayed(inputs):
            du.x.array[:] = tangent(
                engine_of(self._solver).assembled, self._alpha, self._f, changes
            ).x.array
        return du

    def prepare_evaluate_hessian(self, *arguments: Any) -> None:
        raise FracpowError(
            "A fractional solve has no Hessian; use an optimiser that needs only gradients, such "
            "as L-BFGS."
        )
