"""How much memory kept factors may take by default."""

import os
from contextlib import suppress
from itertools import product
from pathlib import Path

from mpi4py import MPI

_SHARE = 0.5
_UNKNOWN = 2 << 30
# For each version of cgroups: the controller's name, which is its folder too, the files with its
# limits, the file with its use, and the entry of memory.stat for cached files that it can drop.
_CGROUPS = (
    ("", ("memory.max", "memory.high"), "memory.current", "inactive_file"),
    ("memory", ("memory.limit_in_bytes",), "memory.usage_in_bytes", "total_inactive_file"),
)


def _entry(file: Path, name: str) -> int | None:
    """Return the number after a name in one of the kernel's tables, if there is one."""
    with suppress(OSError, ValueError):
        words = file.read_text().split()
        return int(words[words.index(name) + 1])
    return None


def _cgroup_folders(root: Path, controller: str) -> list[Path]:
    """Return this process's cgroup and those above it, since a batch job's limit may be on any."""
    own = Path()
    with suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if controller in controllers.split(","):
                own = Path(path.lstrip("/"))
    return [root / "sys/fs/cgroup" / controller / path for path in (own, *own.parents)]


def available_bytes(root: Path = Path("/")) -> int:
    """Return the memory that is free on this node and within the limits of its job or container."""
    available = _UNKNOWN
    with suppress(ValueError, OSError):
        available = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") // 2
    if kilobytes := _entry(root / "proc/meminfo", "MemAvailable:"):
        available = 1024 * kilobytes
    for controller, limits, use, cache in _CGROUPS:
        for folder, limit in product(_cgroup_folders(root, controller), limits):
            with suppress(OSError, ValueError):
                room = int((folder / limit).read_text()) - int((folder / use).read_text())
                room += _entry(folder / "memory.stat", cache) or 0
                available = min(available, max(room, 0))
    return available


def default_factor_memory(comm: MPI.Comm) -> float:
    """Return half of the free memory of the tightest node, divided among its ranks."""
    node = MPI.Get_processor_name()
    neighbours = comm.allgather(node).count(node)
    return float(comm.allreduce(_SHARE * available_bytes() / neighbours, MPI.MIN))
