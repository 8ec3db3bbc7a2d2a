"""The default of factor_memory."""

import os
import re
import resource
from pathlib import Path
from types import SimpleNamespace

from mpi4py import MPI

import pytest

from dolfinx_fracpow.core.shifted import memory
from helpers import COMM


@pytest.mark.skipif(not Path("/proc/self/status").exists(), reason="needs Linux")
@pytest.mark.parametrize(
    ("kind", "entry"), [(resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")]
)
def test_a_ulimit_on_one_rank_holds_for_all(kind, entry, monkeypatch):
    monkeypatch.setattr(memory, "available_bytes", lambda: 1e12)
    used = 1024 * int(re.search(rf"{entry}:\s*(\d+)", Path("/proc/self/status").read_text())[1])
    before = resource.getrlimit(kind)
    try:
        if COMM.rank == 0:
            resource.setrlimit(kind, (used + 400_000_000, before[1]))
        default = memory.default_factor_memory(COMM)
    finally:
        resource.setrlimit(kind, before)
    assert default == pytest.approx(2e8, rel=0.05)


def test_ranks_with_communicators_of_their_own_divide_the_node(monkeypatch):
    monkeypatch.setattr(memory, "available_bytes", lambda: 6e6)
    assert memory.default_factor_memory(MPI.COMM_SELF) == 3e6 / COMM.size
    assert memory.default_factor_memory(COMM) == 3e6 / COMM.size


@pytest.mark.parametrize(
    ("world", "launcher", "ranks"), [(1000, "16", 16), (1000, None, 64), (4, None, 4), (1, "16", 1)]
)
def test_ranks_outside_the_communicator_are_counted(world, launcher, ranks, monkeypatch):
    for name in memory._LOCAL_SIZES:
        monkeypatch.delenv(name, raising=False)
    if launcher:
        monkeypatch.setenv("OMPI_COMM_WORLD_LOCAL_SIZE", launcher)
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    monkeypatch.setattr(MPI, "COMM_WORLD", SimpleNamespace(size=world))
    assert memory.ranks_on_this_node(MPI.COMM_SELF) == ranks
