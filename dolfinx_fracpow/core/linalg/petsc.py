"""What PETSc was built with, and its database of options."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from petsc4py import PETSc


def has_package(name: str) -> bool:
    """Return whether PETSc was built with an external package."""
    return bool(PETSc.Sys.hasExternalPackage(name))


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
