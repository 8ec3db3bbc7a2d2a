"""``destroy`` and ``with``, for the public classes that hold PETSc objects.

``callbacks.py`` says how a call keeps the user's callbacks from destroying what it works with.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import TypeVar

from .assembled import AssembledProblem
from .callbacks import Guard
from .info import SolveInfo

_Self = TypeVar("_Self", bound="Destroyable")


class Destroyable(ABC):
    """Frees its PETSc objects on request, since the garbage collector cannot do so collectively."""

    @abstractmethod
    def destroy(self) -> None:
        """Free the PETSc objects. Collective; a second call does nothing."""

    @cached_property
    def _guard(self) -> Guard:
        """Held by this object's calls that run the user's code."""
        return Guard()

    @contextmanager
    def _destroyed_on_failure(self) -> Iterator[None]:
        try:
            yield
        except BaseException:
            self.destroy()
            raise

    def __enter__(self: _Self) -> _Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.destroy()


class OperatorHolder(Destroyable):
    """A public object that has an operator, with its factors, to itself."""

    _assembled: AssembledProblem

    @property
    def info(self) -> SolveInfo | None:
        """The record of the last call, or ``None`` before the first. Not collective."""
        return self._assembled.info

    def destroy(self) -> None:
        """Free the matrices and factors. Collective; a second call does nothing."""
        self._assembled.destroy()
