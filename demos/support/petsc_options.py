"""Tells PETSc's options from a demo's own flags. It must not import PETSc, which reads them."""

import re
from collections.abc import Sequence

# With -info, PETSc's options are those that have one dash and an underscore.
_NAME = re.compile(r"-info|-[A-Za-z]\w*_\w+")
_NO_VALUE = re.compile(r"--|-[A-Za-z]")


def split(arguments: Sequence[str]) -> tuple[list[str], dict[str, str | None]]:
    """Return the demo's own arguments, and the value of each of PETSc's options."""
    own, options, rest = [], {}, list(arguments)
    while rest:
        word = rest.pop(0)
        if _NAME.fullmatch(word):
            options[word] = rest.pop(0) if rest and not _NO_VALUE.match(rest[0]) else None
        else:
            own.append(word)
    return own, options


def start_petsc(command: Sequence[str]) -> None:
    """Start PETSc with its options, since it reads some, such as -log_view, only then."""
    if options := split(command[1:])[1]:
        import petsc4py

        words = [word for pair in options.items() for word in pair if word is not None]
        petsc4py.init([command[0], *words])
