"""The options of the inner solvers, which are in PETSc's database only while one is set up."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import numpy as np
from petsc4py import PETSc

from dolfinx_fracpow.core.linalg.petsc import has_package, inserted
from dolfinx_fracpow.errors import ArgumentError, FracpowWarning

DIRECT_TYPES = ("cholesky", "lu", "redundant")
_MUMPS_AMD = 0
# PETSc never sees these, not even for a nested solver, which may share the outer one's matrix.
_WITHHELD_AT_ANY_DEPTH = (
    "ksp_diagonal_scale",  # Scales the matrix in place.
    "pc_factor_in_place",  # Overwrites it.
    "ksp_constant_null_space",  # K + σM has none.
    "ksp_reuse_preconditioner",  # Would keep the factor of another shift.
    "ksp_error_if_not_converged",  # We always raise, but first read MUMPS's status and retry.
)
_WITHHELD = (
    "ksp_atol",  # The loads of inner solves are not in the units of f.
    "ksp_converged_neg_curve",  # Would hide an indefinite operator.
    # Each solve starts from zero, which preonly insists on and a preconditioner needs to be linear.
    "ksp_initial_guess_nonzero",
    "ksp_knoll",
    "ksp_guess_type",
    "ksp_fischer_guess",
)
# Unless 0, these ask for a Schur complement, null vectors, entries of the inverse, or no factor.
_MUMPS_DOES_NOT_SOLVE = tuple(f"mat_mumps_icntl_{index}" for index in (19, 25, 26, 30, 31, 32))
_ONLY_REPORTING = ("ksp_view", "ksp_monitor", "ksp_converged_reason", "ksp_converged_rate")


def under(prefix: str, options: Mapping[str, object]) -> dict[str, object]:
    """Return the options that have a prefix, without it. Like PETSc, this ignores case."""
    return {
        key[len(prefix) :].lower(): value
        for key, value in options.items()
        if key.lower().startswith(prefix.lower())
    }


def database_under(prefix: str) -> dict[str, object]:
    """Return the options that the command line, or the program, has set under a prefix."""
    return under(prefix, PETSc.Options().getAll())


@contextmanager
def in_force(
    prefix: str, options: Mapping[str, object], imposed: Mapping[str, object]
) -> Iterator[None]:
    """Like ``inserted``, less the options that are unsafe; ``imposed`` outranks the database."""

    def is_withheld(key: str) -> bool:
        return key in imposed or key in _WITHHELD or key.endswith(_WITHHELD_AT_ANY_DEPTH)

    database = PETSc.Options()
    hidden = {
        key: database.getString(key)
        for key in database.getAll()
        if key.lower().startswith(prefix.lower()) and is_withheld(key[len(prefix) :].lower())
    }
    safe = {key: value for key, value in options.items() if not is_withheld(key)}
    try:
        for key in hidden:
            del database[key]
        with inserted(prefix, {**safe, **imposed}):
            yield
    finally:
        for key, value in hidden.items():
            database[key] = value


def _refuse_unsafe(options: Mapping[str, object]) -> None:
    for key, value in options.items():
        if key.endswith(_MUMPS_DOES_NOT_SOLVE) and str(value) != "0":
            raise ArgumentError(
                f"With the option '{key}' at {value}, MUMPS does not return the solution of the "
                "system; leave it out."
            )
        if key.endswith("pc_type") and value == "hypre" and np.iscomplexobj(PETSc.ScalarType(0)):
            raise ArgumentError(
                f"The option '{key}' is 'hypre', which does not work on complex numbers; use "
                "'gamg'."
            )
    for key in under("mass_", options):
        if not key.startswith(_ONLY_REPORTING):
            raise ArgumentError(
                f"The option 'mass_{key}' would change the solve with M, which is set up to be "
                "exact; leave it out. Only viewers and monitors may have the prefix 'mass_'."
            )


def checked(options: object, prefix: object) -> dict[str, object]:
    """Return a copy of a user's ``petsc_options``, after checking it and the prefix."""
    if not isinstance(prefix, str) or not prefix[:1].isalpha() or len(prefix.split()) != 1:
        raise ArgumentError(f"petsc_options_prefix is {prefix!r}; pass a word such as 'fracpow_'.")
    if options is None:
        return {}
    if not isinstance(options, Mapping) or not all(isinstance(key, str) for key in options):
        raise ArgumentError("petsc_options must map option names to values: {'pc_type': 'gamg'}.")
    return {key.lstrip("-").lower(): value for key, value in options.items()}


def with_defaults(
    given: Mapping[str, object], prefix: str, ranks: int, dimension: int | None
) -> dict[str, object]:
    """Return our defaults, overridden by ``given``, overridden by the database."""
    chosen = {**given, **database_under(prefix)}
    _refuse_unsafe(chosen)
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
    for key, value in chosen.items():
        if key.endswith("pc_type") and value == "gamg":
            # A refilled matrix has another shift, for which the old interpolation is a poor one.
            defaults[key.removesuffix("type") + "gamg_reuse_interpolation"] = False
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
