"""The default of ``factor_memory``: how many bytes a rank may spend on factors that it keeps.

The free memory of a node, within the limits of the job's cgroup, is divided among the node's ranks.
A ``ulimit`` holds for each process by itself.
"""

import math
import os
import resource
from contextlib import suppress
from itertools import product
from pathlib import Path

from mpi4py import MPI

# The rest is left for the user's own data, and for the factor that is being made.
_FOR_FACTORS = 0.5
# The bytes that are taken to be free on a system that does not say.
_UNKNOWN = 2 << 30
# Each limit of a process, and the entry of /proc/self/status that counts against it.
_ULIMITS = {resource.RLIMIT_AS: "VmSize:", resource.RLIMIT_DATA: "VmData:"}
# Where the launchers of Open MPI, of MPICH and Intel MPI, of MVAPICH and of Cray put the number of
# ranks on this node.
_LOCAL_SIZES = (
    "OMPI_COMM_WORLD_LOCAL_SIZE",
    "MPI_LOCALNRANKS",
    "MV2_COMM_WORLD_LOCAL_SIZE",
    "PALS_LOCAL_SIZE",
)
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


def _bytes_within_ulimit() -> float:
    """Return what ``ulimit -v`` and ``ulimit -d`` leave to this process; inf if neither is set."""
    room = math.inf
    for kind, use in _ULIMITS.items():
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            room = min(room, limit - 1024 * (_entry(Path("/proc/self/status"), use) or 0))
    return max(room, 0)


def ranks_on_this_node(comm: MPI.Comm) -> int:
    """Return how many ranks of the whole program share this node's memory. Collective on comm.

    Ranks outside ``comm`` cannot be asked, since they make no matching call. The launcher may have
    counted them. If not, as many as can have a core here are taken to be here.
    """
    node = MPI.Get_processor_name()
    inside = comm.allgather(node).count(node)
    outside = MPI.COMM_WORLD.size - comm.size
    counts = (os.environ.get(name, "") for name in _LOCAL_SIZES)
    here = next((int(count) for count in counts if count.isdigit()), os.cpu_count() or 1)
    return max(inside, min(here, inside + outside))


def default_factor_memory(comm: MPI.Comm) -> float:
    """Return half of the memory that is free for one rank, on the rank where that is least."""
    free = min(available_bytes() / ranks_on_this_node(comm), _bytes_within_ulimit())
    return float(comm.allreduce(_FOR_FACTORS * free, MPI.MIN))
