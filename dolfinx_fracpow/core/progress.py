"""The progress bar."""

from mpi4py import MPI

from tqdm import tqdm

_QUIET_SECONDS = 2.0


def progress_bar(
    comm: MPI.Comm, wanted: bool | None, name: str, total: int | None = None, unit: str = "solves"
) -> "tqdm[None]":
    """Return a bar on rank 0. If ``wanted`` is ``None``, it shows for long work on a terminal."""
    wanted = wanted if comm.rank == 0 else False
    return tqdm(
        desc=name,
        total=total,
        unit=f" {unit}",
        disable=None if wanted is None else not wanted,
        delay=0 if wanted else _QUIET_SECONDS,
        leave=bool(wanted),
    )
