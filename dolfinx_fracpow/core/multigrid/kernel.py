"""Compiles ``kernel.c`` on first use, into a cache that processes and nodes may share."""

import ctypes
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from mpi4py import MPI

import numpy as np

from dolfinx_fracpow.core.linalg.parallel import Array
from dolfinx_fracpow.errors import FracpowWarning

SOURCE = Path(__file__).with_name("kernel.c")
# Not -ffast-math: loading such a library can make the whole process flush small numbers to zero.
_FLAGS = ("-O2", "-shared", "-fPIC")
# Compilers name this option differently, and some have none.
_FOR_THIS_PROCESSOR = (("-march=native",), ("-mcpu=native",), ())
# The lines of /proc/cpuinfo that tell the instruction set, on x86, Arm, POWER and RISC-V.
_PROCESSOR_KEYS = ("model name", "flags", "Features", "CPU part", "cpu", "isa")
_given_warnings: set[str] = set()


@dataclass(frozen=True)
class Layout:
    """The lanes in a row of a vector, and their type in the V-cycle."""

    lanes: int
    real: str


# For many systems; for one; and for a preconditioner, which single precision would make nonlinear.
WIDE, SINGLE, LINEAR = Layout(8, "float"), Layout(1, "float"), Layout(4, "double")


class Unavailable(Exception):
    """The kernel cannot be compiled or loaded. The message names the cause and the remedy."""


class Kernel:
    """The functions of ``kernel.c`` for one layout."""

    def __init__(self, library: Path, layout: Layout) -> None:
        self._library = ctypes.CDLL(str(library))
        self.lanes = layout.lanes
        self.dtype = np.dtype({"float": np.float32, "double": np.float64}[layout.real])

    def __call__(self, name: str, *arguments: Array | int) -> None:
        """Call a function with contiguous arrays and whole numbers."""
        words = (a.ctypes.data if isinstance(a, np.ndarray) else a for a in arguments)
        getattr(self._library, name)(*map(ctypes.c_void_p, words))


def structure(*members: Array | int) -> Array:
    """Return a C structure of sizes and pointers. The caller keeps the arrays alive."""
    return np.array([m.ctypes.data if isinstance(m, np.ndarray) else m for m in members], np.uintp)


def _compiler() -> list[str]:
    given = os.environ.get("CC")
    for name, *options in [shlex.split(given)] if given else [["cc"], ["gcc"], ["clang"]]:
        if path := shutil.which(name):
            return [path, *options]
    raise Unavailable(f"found no C compiler '{given or 'cc'}'; install one, or name it in CC")


def _processor() -> str:
    """Describe the instruction set, or else name the node, whose cache is then its own."""
    lines = []
    with suppress(OSError), open("/proc/cpuinfo") as file:
        for line in file:
            if not line.strip():
                break
            if line.split(":")[0].strip() in _PROCESSOR_KEYS:
                lines.append(line)
    return platform.machine() + ("".join(lines) or platform.node())


def cached_path(layout: Layout) -> Path:
    """Return where the cache has the library for this source, compiler and processor."""
    compiler = _compiler()
    program = os.stat(compiler[0])
    key = SOURCE.read_bytes(), compiler, program.st_size, program.st_mtime, _FLAGS, _processor()
    digest = hashlib.sha256(repr(key).encode()).hexdigest()[:24]
    root = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    return root / "dolfinx_fracpow" / f"kernel-{layout.lanes}-{layout.real}-{digest}.so"


def compile_library(target: Path, layout: Layout, more_flags: Sequence[str] = ()) -> None:
    """Compile the kernel. The file appears whole or not at all, whoever else is writing it."""
    command = [*_compiler(), *_FLAGS, *more_flags, str(SOURCE)]
    command += [f"-DLANES={layout.lanes}", f"-DREAL={layout.real}"]
    with tempfile.TemporaryDirectory(dir=target.parent) as folder:
        draft = Path(folder) / target.name
        for tuning in _FOR_THIS_PROCESSOR:
            run = subprocess.run([*command, *tuning, "-o", draft], capture_output=True, text=True)
            if run.returncode == 0:
                draft.replace(target)
                return
    raise Unavailable(f"{command[0]} failed; name GCC or Clang in CC.\n{run.stderr[-500:]}")


@contextmanager
def _in_turn(folder: Path) -> Iterator[None]:
    """Let one process compile while others wait. Without locks, each compiles its own copy."""
    with open(folder / "lock", "a") as lock:
        with suppress(OSError):
            os.lockf(lock.fileno(), os.F_LOCK, 0)
        yield


def _load(layout: Layout) -> Kernel:
    path = cached_path(layout)
    with suppress(OSError):
        return Kernel(path, layout)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with _in_turn(path.parent):
            with suppress(OSError):
                return Kernel(path, layout)
            compile_library(path, layout)
            return Kernel(path, layout)
    except OSError as error:
        raise Unavailable(
            f"its cache does not work ({error}); set XDG_CACHE_HOME to a folder in which programs "
            "may be written and run"
        ) from error


@cache
def _on_this_rank() -> dict[Layout, Kernel] | str:
    try:
        return {layout: _load(layout) for layout in (WIDE, SINGLE, LINEAR)}
    except Unavailable as error:
        return str(error)


def kernels(comm: MPI.Comm) -> dict[Layout, Kernel] | None:
    """Return a kernel for each layout; or, if any rank has none, say why, once, and ``None``."""
    found = _on_this_rank()
    failure = comm.allreduce(found if isinstance(found, str) else "", max)
    if not failure and not isinstance(found, str):
        return found
    if failure not in _given_warnings:
        _given_warnings.add(failure)
        message = f"Solves take a slower strategy, as the multigrid kernel is missing: {failure}."
        warnings.warn(message, FracpowWarning, stacklevel=2)
    return None
