"""Checks the arrays that come with points, which every rank must hold in full."""

import zlib
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_fracpow.core.linalg.parallel import Array, agreement
from dolfinx_fracpow.errors import ArgumentError


def checked_points(points: Any, mesh: Mesh) -> Array:
    """Return a copy of the points, with a row for each and three columns."""
    gdim = mesh.geometry.dim
    with agreement(mesh.comm):
        array = _as_rows(_numbers("points", points, float), gdim)
        _require_finite("points", array)
    array = np.pad(array, ((0, 0), (0, 3 - array.shape[1])))
    _require_same_rows(mesh.comm, "points", array)
    return array


def one_for_each_point(
    comm: MPI.Comm,
    name: str,
    data: Any,
    count: int,
    *,
    shape: tuple[int, ...] = (),
    dtype: Any = float,
    may_be_shared: bool = True,
) -> Array:
    """Return a copy of ``data`` with ``count`` rows, each of the given shape.

    If ``may_be_shared``, one such row may stand for all.
    """
    with agreement(comm):
        array, full = _numbers(name, data, dtype), (count, *shape)
        if not shape and array.shape == (count, 1):
            array = array[:, 0]
        if array.shape == shape and (may_be_shared or count == 1):
            array = np.broadcast_to(array, full).copy()
        if array.shape != full:
            shared = f", or one {f'of shape {shape}' if shape else 'number'} for all"
            raise ArgumentError(
                f"{name} has the shape {array.shape}, and there are {count} points; pass an array "
                f"of shape {full}{shared if may_be_shared else ''}."
            )
        _require_finite(name, array)
    _require_same_rows(comm, name, array)
    return array


def _numbers(name: str, data: Any, dtype: Any) -> Array:
    """Return an array of the dtype, in which a masked entry or ``None`` has become NaN."""
    if isinstance(data, list | tuple):
        lengths = [len(row) if isinstance(row, list | tuple) else np.size(row) for row in data]
        for row, length in enumerate(lengths):
            if length != lengths[0]:
                raise ArgumentError(
                    f"Row {row} of {name} has {length} entries, and row 0 has {lengths[0]}; give "
                    "every row the same number."
                )
    try:
        array = np.asarray(data)
        if array.dtype == object:
            array = np.array(np.where(np.equal(array, np.array(None)), np.nan, array).tolist())
        array = array.astype(dtype, order="C", casting="same_kind")
    except (TypeError, ValueError):
        kind = "numbers" if np.issubdtype(dtype, np.complexfloating) else "real numbers"
        raise ArgumentError(
            f"{name} is a {type(data).__name__} that does not hold {kind} alone; pass a list or "
            f"an array of {kind}."
        ) from None
    if np.ma.isMaskedArray(data):
        array[np.ma.getmaskarray(data)] = np.nan
    # Adding 0 turns −0 into +0, which has another checksum.
    return np.asarray(array + 0)


def _as_rows(array: Array, gdim: int) -> Array:
    """Read a flat array as points on a line, or else as one point."""
    if array.ndim < 2 and gdim == 1:
        if array.size == 3 and not array[1:].any():
            raise ArgumentError(
                f"points is {array.tolist()}, which may be one point or three; pass a row for "
                "each, as in [[x]] or [[x], [y], [z]]."
            )
        return array.reshape(-1, 1)
    rows = array.reshape(-1, array.size or gdim) if array.ndim == 1 else array
    if rows.ndim != 2 or rows.shape[1] not in (gdim, 3):
        raise ArgumentError(
            f"points has the shape {array.shape}; pass a row of {gdim} coordinates for each point. "
            "numpy.column_stack makes such rows from a list of columns."
        )
    return rows


def _require_finite(name: str, array: Array) -> None:
    if len(bad := np.argwhere(~np.isfinite(array))):
        row = bad[0, 0]
        raise ArgumentError(
            f"Row {row} of {name} is {array[row].tolist()}; pass finite numbers, and leave out "
            "the rows that have missing entries."
        )


def _require_same_rows(comm: MPI.Comm, name: str, array: Array) -> None:
    if len(set(comm.allgather((array.shape, zlib.crc32(array.tobytes()))))) == 1:
        return
    first = comm.bcast(array)
    remedy = "pass all of them on every rank, for example by comm.bcast or a seeded generator."
    with agreement(comm):
        if len(array) != len(first):
            raise ArgumentError(
                f"{name} has {len(first)} rows on rank 0 and {len(array)} on rank {comm.rank}; "
                + remedy
            )
        if len(differences := np.argwhere(array != first)):
            raise ArgumentError(
                f"Row {differences[0, 0]} of {name} differs between ranks 0 and {comm.rank}; "
                + remedy
            )
