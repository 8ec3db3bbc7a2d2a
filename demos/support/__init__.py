"""What the demos share. Importing it before mpi4py keeps ranks from fighting over the cores."""

import os

os.environ.setdefault("OMP_NUM_THREADS", "1")

_cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
if int(os.environ.get("MPI_LOCALNRANKS", 1)) > _cores:
    # A waiting MPICH rank otherwise spins on the core that its partner needs.
    os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE", "1")
    os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT", "20")

from mpi4py import MPI as MPI  # noqa: E402
