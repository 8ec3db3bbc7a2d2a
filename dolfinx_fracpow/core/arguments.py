"""Checks the keyword arguments that the public classes share, on every rank."""

from dataclasses import replace
from typing import Any

from mpi4py import MPI

from dolfinx_fracpow.errors import ArgumentError

from . import validation
from .linalg.parallel import agreement, require_same
from .rational.schemes import Scheme
from .settings import Settings
from .shifted import options

STRATEGIES = ("auto", "recurrence", "krylov", "multishift")


def _spectrum(spectrum: Any) -> tuple[float, float] | None:
    if spectrum is None:
        return None
    try:
        first, second = spectrum
    except (TypeError, ValueError):
        raise ArgumentError(f"spectrum is {spectrum!r}; pass (lower, upper).") from None
    lower = validation.positive("The lower end of spectrum", first)
    return lower, validation.real("The upper end of spectrum", second, lower)


def checked_settings(
    comm: MPI.Comm,
    *,
    scheme: Any,
    rtol: Any,
    petsc_options: Any,
    petsc_options_prefix: Any,
    spectrum: Any = None,
    strategy: Any = "recurrence",
    shift_groups: Any = 1,
    factor_memory: Any = None,
    progress: Any = False,
    symmetric: Any = True,
) -> Settings:
    """Return the settings, after checking that they are valid and alike on all ranks."""
    with agreement(comm):
        if scheme is not None and not isinstance(scheme, Scheme):
            raise ArgumentError(f"scheme is {scheme!r}; pass GRM(), UM() or Minimax().")
        if strategy not in STRATEGIES:
            raise ArgumentError(f"strategy is {strategy!r}; pass one of {STRATEGIES}.")
        if progress not in (None, True, False):
            raise ArgumentError(f"progress is {progress!r}; pass True, False or None.")
        if symmetric not in (True, False):
            raise ArgumentError(f"symmetric is {symmetric!r}; pass True or False.")
        if factor_memory is not None:
            factor_memory = validation.real("factor_memory", factor_memory, 0)
        settings = Settings(
            rtol=validation.tolerance(rtol),
            prefix=petsc_options_prefix,
            options=options.checked(petsc_options, petsc_options_prefix),
            spectrum=_spectrum(spectrum),
            delta=getattr(scheme, "delta", None),
            strategy=strategy,
            symmetric=bool(symmetric),
            shift_groups=validation.whole("shift_groups", shift_groups, 1, comm.size),
        )
    require_same(comm, scheme=scheme, **vars(settings))
    require_same(comm, the_PETSc_database_under_the_prefix=options.database_under(settings.prefix))
    # Ranks may have different room, but must keep the same factors.
    limits = [limit for limit in comm.allgather(factor_memory) if limit is not None]
    return replace(settings, factor_memory=min(limits, default=None), progress=progress)


def checked_alpha(comm: MPI.Comm, alpha: Any) -> float:
    """Return the exponent of a solver, which is any real number of moderate size."""
    with agreement(comm):
        value = validation.real("alpha", alpha, -validation.MAX_ALPHA, validation.MAX_ALPHA)
    require_same(comm, alpha=value)
    return value
