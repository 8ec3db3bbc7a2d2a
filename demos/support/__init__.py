"""What the demos share.

Import it before mpi4py and DOLFINx: it keeps ranks from fighting over the cores, and hands PETSc
its options from the command line.
"""

import os
import sys

from .petsc_options import start_petsc

os.environ.setdefault("OMP_NUM_THREADS", "1")

_cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
if int(os.environ.get("MPI_LOCALNRANKS", 1)) > _cores:
    # A waiting MPICH rank otherwise spins on the core that its partner needs.
    os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE", "1")
    os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT", "20")

from mpi4py import MPI as MPI  # noqa: E402

start_petsc(sys.argv)
