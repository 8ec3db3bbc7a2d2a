"""Checks of the arguments of ``FractionalEvolution``, which may be one value or a list."""

from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dolfinx_fracpow.core import validation
from dolfinx_fracpow.core.linalg.parallel import agreement, require_same
from dolfinx_fracpow.errors import ArgumentError
from dolfinx_fracpow.fem.compiler import Compiler
from dolfinx_fracpow.solver import engine_of

from .callbacks import Hooks
from .species import Species


def is_list(value: Any) -> bool:
    """Return whether an argument has an entry for each species."""
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim == 1)


def for_each_species(name: str, value: Any, count: int) -> list[Any]:
    """Return a list with an entry for each species, from such a list or from one value for all."""
    if not is_list(value):
        return [value] * count
    if len(value) != count:
        raise ArgumentError(
            f"{name} is a list of {len(value)}, but there are {count} species; pass one for each."
        )
    return list(value)


def communicator(solver: Any, u: Any) -> MPI.Comm:
    """Return that of the first solver, or else of the first function."""
    for entry in solver if is_list(solver) else [solver]:
        if entry is not None:
            return engine_of(entry).assembled.discretisation.comm
    for entry in u if is_list(u) else [u]:
        if isinstance(entry, fem.Function):
            return entry.function_space.mesh.comm
    raise ArgumentError("u holds no Function; pass one, or a list with one for each species.")


def checked_hooks(comm: MPI.Comm, t: Any, at_time: Any, at_stage: Any) -> Hooks:
    """Return the hooks, which every rank must give or leave out alike."""
    with agreement(comm):
        if not (t is None or (isinstance(t, fem.Constant) and t.value.shape == ())):
            raise ArgumentError(f"t is {t!r}; pass the scalar Constant that stands for time.")
        for name, callback in (("at_time", at_time), ("at_stage", at_stage)):
            if not (callback is None or callable(callback)):
                raise ArgumentError(f"{name} is {callback!r}; pass a function of the time.")
    require_same(
        comm,
        whether_t_is_given=t is not None,
        whether_at_time_is_given=at_time is not None,
        whether_at_stage_is_given=at_stage is not None,
    )
    return Hooks(t, at_time, at_stage)


def _check_functions(functions: Sequence[Any]) -> None:
    for index, u in enumerate(functions):
        if not isinstance(u, fem.Function):
            raise ArgumentError(f"u is not a Function but a {type(u).__name__}; use Function(V).")
        if u.function_space.mesh is not functions[0].function_space.mesh:
            raise ArgumentError(
                f"u[{index}] is on another mesh than u[0]; use one for all species."
            )
        for earlier in functions[:index]:
            if u is earlier or np.shares_memory(u.x.array, earlier.x.array):
                raise ArgumentError(
                    f"u[{index}] shares its values with another species; give each its own."
                )


def checked_species(
    comm: MPI.Comm, solver: Any, F: Any, u: Any, weight: Any, mobility: Any
) -> list[Species]:
    """Return the species of a system, or the one of a single equation."""
    with agreement(comm):
        functions = list(u) if is_list(u) else [u]
        if not functions:
            raise ArgumentError("u is an empty list; pass a Function for each species.")
        if not is_list(solver) == is_list(F) == is_list(u):
            raise ArgumentError(
                "Some of solver, F and u are lists, and some are not. For a system, pass all three "
                "as lists, with an entry for each species."
            )
        _check_functions(functions)
        solvers, forms, weights, mobilities = (
            for_each_species(name, value, len(functions))
            for name, value in [
                ("solver", solver),
                ("F", F),
                ("weight", weight),
                ("mobility", mobility),
            ]
        )
        mobilities = [validation.real("mobility", s, 0, validation.MAX_ALPHA) for s in mobilities]
        for index, (entry, s) in enumerate(zip(solvers, mobilities, strict=True)):
            if entry is None and s:
                raise ArgumentError(
                    f"mobility is {s:g} for species {index}, which has no solver and so no A. Pass "
                    "a list of mobilities with 0 there, or give it a solver and the weight 0."
                )
        given = [
            engine_of(entry).assembled.discretisation for entry in solvers if entry is not None
        ]
    require_same(comm, which_solvers_are_None=[s is None for s in solvers], mobility=mobilities)
    compiler = getattr(given[0], "compiler", Compiler()) if given else Compiler()
    with ExitStack() as stack:
        species = []
        for arguments in zip(solvers, forms, functions, weights, mobilities, strict=True):
            species.append(Species(*arguments, compiler))
            stack.callback(species[-1].destroy)
        stack.pop_all()
    return species
