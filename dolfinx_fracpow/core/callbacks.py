"""Running the user's code in the middle of one of our calls.

A callback that frees or rebuilds the matrices would leave the interrupted call with dangling PETSc
objects, and one that raises on some ranks would leave the others waiting. So a call that runs
user code holds the ``Guard`` of each object that it works with, and wraps the code itself::

    with self._guard.held("advance()"), assembled.guard.held("advance()"):
        ...
        with user_callback(comm, "at_time"):
            at_time(now)

``AssembledProblem`` asks its guard before ``build`` and ``destroy``. Solves stay allowed: a
callback runs between two of our solves, never inside one. An object with state of its own calls
``self._guard.require_free`` at the top of ``destroy``, and of any method that cannot be re-entered.
"""

from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI

from dolfinx_fracpow.errors import FracpowError

from .linalg.parallel import agreement


class Guard:
    """Records the calls in progress that rely on an object staying as it is. Not collective."""

    def __init__(self) -> None:
        self._calls: list[str] = []

    @contextmanager
    def held(self, call: str) -> Iterator[None]:
        """Make ``require_free`` raise while the body runs. ``call`` is named in that error."""
        self._calls.append(call)
        try:
            yield
        finally:
            self._calls.pop()

    def require_free(self, action: str) -> None:
        """Refuse an action, such as ``"destroy()"``, while the guard is held."""
        if self._calls:
            raise FracpowError(
                f"{action} was called from a callback of {self._calls[-1]}, which is still using "
                f"this object. Call it after {self._calls[-1]} has returned."
            )


@contextmanager
def named_callback(name: str, kind: type[FracpowError] = FracpowError) -> Iterator[None]:
    """Turn an exception of the user's code into a ``kind`` that names the code and the exception.

    The original is its ``__cause__``. Our own errors, from a nested call, keep their class. Not
    collective.
    """
    try:
        yield
    except FracpowError:
        raise
    except Exception as error:
        raise kind(f"{name} raised {type(error).__name__}: {error}") from error


@contextmanager
def user_callback(
    comm: MPI.Comm, name: str, kind: type[FracpowError] = FracpowError
) -> Iterator[None]:
    """Like ``named_callback``, but raise on every rank what the body raised on any."""
    with agreement(comm), named_callback(name, kind):
        yield
