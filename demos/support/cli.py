"""Command lines, messages and failures that appear once, however many ranks run."""

import argparse
import difflib
import importlib.util
import math
import re
import sys
import traceback
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NoReturn, TypeVar

from mpi4py import MPI

from petsc4py import PETSc

from dolfinx_fracpow import FracpowError

from . import petsc_options

COMM = MPI.COMM_WORLD
_Value = TypeVar("_Value")
_EPILOG = "PETSc's options, which have one dash, are taken too: -fracpow_pc_type gamg -log_view"
_IN_ASCII = {"−": "-", "–": "-", "²": "^2", "½": "1/2", "¼": "1/4", "¾": "3/4", "₀": "0", "·": "."}


class InputError(Exception):
    """The user's flags or files are wrong. Raised on every rank."""


class _Formatter(argparse.ArgumentDefaultsHelpFormatter, argparse.RawDescriptionHelpFormatter):
    pass


class Parser(argparse.ArgumentParser):
    """Shows a demo's docstring as its help, and raises ``InputError``."""

    def __init__(self, description: str | None) -> None:
        super().__init__(description=description, epilog=_EPILOG, formatter_class=_Formatter)
        self._draws = False

    def add_output(self, contents: str, always_draws: bool = True) -> None:
        """Add ``--output``, the folder for the demo's files.

        If ``contents`` names a PNG, the flag needs matplotlib. A demo that draws only in some
        cases passes ``always_draws=False``, and calls ``require`` itself.
        """
        self._draws = always_draws and ".png" in contents
        self.add_argument("--output", type=Path, metavar="FOLDER", help=f"write {contents} here")

    def parse(self) -> argparse.Namespace:
        """Read the flags and PETSc's options, and prepare the output before any work is spent."""
        own, options = petsc_options.split(sys.argv[1:])
        flags = self.parse_args(own)
        for name, value in options.items():
            if meant := difflib.get_close_matches(name[1:], vars(flags), 1, cutoff=0.8):
                self.error(f"{name} is no flag; write --{meant[0].replace('_', '-')}")
            PETSc.Options()[name] = value
        if getattr(flags, "output", None):
            if self._draws:
                require("matplotlib")
            on_rank_0(lambda: _make_writable_folder(flags.output))
        return flags

    def print_help(self, file: Any = None) -> None:
        """Print on rank 0."""
        say(self.format_help().rstrip())

    def error(self, message: str) -> NoReturn:
        """Raise, where argparse would print the usage on every rank."""
        raise InputError(f"{message}; see --help.")


def require(module: str, package: str | None = None) -> None:
    """Say what to install if a module is missing; ``package`` is pip's name, if that differs."""
    if COMM.allreduce(importlib.util.find_spec(module) is None, MPI.LOR):
        raise InputError(f"{module} is missing; install it with: pip install {package or module}")


def _make_writable_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        (probe := folder / ".writable").touch()
        probe.unlink()
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror}; change --output.") from error


def integer(lowest: int, multiple_of: int = 1) -> Callable[[str], int]:
    """Return the type of a flag that takes a whole number."""

    def convert(text: str) -> int:
        if not text.isdecimal() or int(text) < lowest or int(text) % multiple_of:
            kind = "a whole number" if multiple_of == 1 else f"a multiple of {multiple_of}"
            raise argparse.ArgumentTypeError(f"{text!r} is not {kind} from {lowest} up")
        return int(text)

    return convert


def positive(text: str) -> float:
    """Convert a flag that takes a positive number."""
    if not 0 < float(text) < math.inf:
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive number")
    return float(text)


def non_negative(text: str) -> float:
    """Convert a flag that takes zero or a positive number."""
    if not 0 <= float(text) < math.inf:
        raise argparse.ArgumentTypeError(f"{text!r} is not zero or a positive number")
    return float(text)


def _printable(text: object) -> str:
    """Spell out what the terminal cannot show: α as alpha, and other letters by their codes."""
    encoding = sys.stdout.encoding or "utf-8"

    def spelled(letter: str) -> str:
        if letter.encode(encoding, "ignore"):
            return letter
        if greek := re.fullmatch(r"GREEK (\w+) LETTER (\w+)", unicodedata.name(letter, "")):
            return greek[2].lower() if greek[1] == "SMALL" else greek[2].title()
        return _IN_ASCII.get(letter) or letter.encode(encoding, "backslashreplace").decode(encoding)

    return "".join(map(spelled, str(text)))


def say(text: object = "") -> None:
    """Print on rank 0."""
    if COMM.rank == 0:
        print(_printable(text), flush=True)


def print_table(header: Sequence[object], rows: Iterable[Sequence[object]]) -> None:
    """Print columns on rank 0: the first flush left, the others flush right."""
    lines = [[_printable(cell) for cell in row] for row in (header, *rows)]
    first, *widths = (max(map(len, column)) for column in zip(*lines, strict=True))
    for name, *cells in lines:
        say("  ".join([name.ljust(first), *map(str.rjust, cells, widths)]).rstrip())


def on_rank_0(action: Callable[[], _Value]) -> _Value | None:
    """Run an action on rank 0, and raise its ``InputError`` on every rank."""
    result, message = None, None
    if COMM.rank == 0:
        try:
            result = action()
        except InputError as error:
            message = str(error)
    if message := COMM.bcast(message):
        raise InputError(message)
    return result


def run(main: Callable[[], None]) -> None:
    """Run a demo. Bad input gives one line; any other failure ends all ranks, so none hangs."""
    try:
        main()
    except (InputError, FracpowError) as error:
        if COMM.rank == 0:
            message = " ".join(str(error).split())
            print(f"{Path(sys.argv[0]).name}: {message}", file=sys.stderr, flush=True)
        # mpirun may kill rank 0 as soon as another rank has failed.
        COMM.barrier()
        sys.exit(2)
    except Exception:
        if COMM.size > 1:
            traceback.print_exc()
            COMM.Abort(1)
        raise
