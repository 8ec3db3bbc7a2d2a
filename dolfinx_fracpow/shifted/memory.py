"""How much memory kept factors may take by default."""

import os
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

_SHARE = 0.5
_UNKNOWN = 2 << 30
_CGROUP_FILES = (
    ("memory.max", "memory.current"),
    ("memory/memory.limit_in_bytes", "memory/memory.usage_in_bytes"),
)


def _available_bytes() -> int:
    available = _UNKNOWN
    with suppress(ValueError, OSError):
        available = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") // 2
    with suppress(OSError, IndexError):
        available = 1024 * int(
            Path("/proc/meminfo").read_text().split("MemAvailable:")[1].split()[0]
        )
    # A container sees the memory of its host, but is killed at its own limit.
    for names in _CGROUP_FILES:
        with suppress(OSError, ValueError):
            limit, used = (int(Path("/sys/fs/cgroup", name).read_text()) for name in names)
            available = min(available, max(limit - used, 0))
    return available


def default_factor_memory(comm: MPI.Comm) -> float:
    """Return half of the free memory of the tightest node, divided among its ranks."""
    node = MPI.Get_processor_name()
    neighbours = comm.allgather(node).count(node)
    return float(comm.allreduce(_SHARE * _available_bytes() / neighbours, MPI.MIN))
