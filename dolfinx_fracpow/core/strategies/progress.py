"""The progress bar."""

from tqdm import tqdm

from dolfinx_fracpow.core.operator import Operator

_QUIET_SECONDS = 2.0


def progress_bar(operator: Operator, name: str, solves: int | None) -> "tqdm[None]":
    """Return a bar that counts solves on rank 0: if asked for, or for long work on a terminal."""
    wanted = operator.settings.progress if operator.pencil.comm.rank == 0 else False
    return tqdm(
        desc=name,
        total=solves,
        unit=" solves",
        disable=None if wanted is None else not wanted,
        delay=0 if wanted else _QUIET_SECONDS,
        leave=bool(wanted),
    )
