"""The options of the inner solvers, which are in PETSc's database only while one is set up."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from petsc4py import PETSc

from ..errors import ArgumentError, FracpowWarning

DIRECT_TYPES = ("cholesky", "lu", "redundant")
_MUMPS_AMD = 0


def has_package(name: str) -> bool:
    """Return whether PETSc was built with an external package."""
    return bool(PETSc.Sys.hasExternalPackage(name))


def database_under(prefix: str) -> dict[str, object]:
    """Return the options that the command line, or the program, has set under a prefix."""
    entries = PETSc.Options().getAll()
    return {key.removeprefix(prefix): entries[key] for key in entries if key.startswith(prefix)}


@contextmanager
def inserted(prefix: str, options: Mapping[str, object]) -> Iterator[None]:
    """Put the options that the database lacks into it, and take them out again."""
    database = PETSc.Options(prefix)
    added = [key for key in options if not database.hasName(key)]
    try:
        for key in added:
            database[key] = options[key]
        yield
    finally:
        for key in added:
            del database[key]


def checked(options: object, prefix: object) -> dict[str, object]:
    """Return a copy of a user's ``petsc_options``, after checking it and the prefix."""
    if not isinstance(prefix, str) or not prefix[:1].isalpha() or len(prefix.split()) != 1:
        raise ArgumentError(f"petsc_options_prefix is {prefix!r}; pass a word such as 'fracpow_'.")
    if options is None:
        return {}
    if not isinstance(options, Mapping) or not all(isinstance(key, str) for key in options):
        raise ArgumentError("petsc_options must map option names to values: {'pc_type': 'gamg'}.")
    return {key.lstrip("-"): value for key, value in options.items()}


def with_defaults(
    given: Mapping[str, object], prefix: str, ranks: int, dimension: int | None
) -> dict[str, object]:
    """Return our defaults, overridden by ``given``, overridden by the database."""
    chosen = {**given, **database_under(prefix)}
    defaults: dict[str, object] = {"ksp_type": "preonly"}
    if chosen.get("pc_type", "cholesky") in ("cholesky", "lu"):
        # PETSc's threshold for a zero pivot is absolute, so it would depend on the units.
        defaults |= {"pc_type": "cholesky", "pc_factor_zeropivot": 1e-300}
        if "pc_factor_mat_solver_type" not in chosen:
            defaults |= _direct_solver(ranks)
        if (defaults | chosen).get("pc_factor_mat_solver_type") == "mumps":
            # Scaling cannot change the accuracy of a factorisation that does not pivot.
            if (defaults | chosen)["pc_type"] == "cholesky":
                defaults["mat_mumps_icntl_8"] = 0
            if dimension in (1, 2):
                # There nested dissection takes longer to find than the factorisation it shortens.
                defaults["mat_mumps_icntl_7"] = _MUMPS_AMD
    return defaults | chosen


def _direct_solver(ranks: int) -> dict[str, object]:
    if has_package("mumps"):
        return {"pc_factor_mat_solver_type": "mumps"}
    options: dict[str, object]
    if ranks == 1:
        name = "PETSc's own Cholesky factorisation"
        options = {"pc_factor_mat_solver_type": "petsc", "pc_factor_mat_ordering_type": "nd"}
    elif has_package("superlu_dist"):
        name = "SuperLU_DIST"
        options = {"pc_type": "lu", "pc_factor_mat_solver_type": "superlu_dist"}
    else:
        name = "a copy of PETSc's own LU factorisation on each rank"
        options = {"pc_type": "redundant", "redundant_pc_factor_zeropivot": 1e-300}
    warnings.warn(
        f"This PETSc has no MUMPS; using {name}, which is slower on large problems.",
        FracpowWarning,
        stacklevel=2,
    )
    return options
