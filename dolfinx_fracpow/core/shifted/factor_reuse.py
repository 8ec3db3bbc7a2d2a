"""Factors of an earlier pencil, kept for their storage and their symbolic analysis."""

from collections.abc import Mapping

from dolfinx_fracpow.core.linalg.parallel import everywhere
from dolfinx_fracpow.core.linalg.pencil import Pencil

from .inner_solver import InnerSolver


class Analyses:
    """Owns solvers whose matrices are out of date, until someone refills them or frees them."""

    def __init__(self) -> None:
        self._solvers: list[InnerSolver] = []
        self._made_for: tuple[object, ...] = ()

    def keep(
        self, solvers: list[InnerSolver], pencil: Pencil, prefix: str, options: Mapping[str, object]
    ) -> None:
        """Take over some solvers, in place of any that were not asked for."""
        self.destroy()
        self._solvers, self._made_for = solvers, (pencil.pattern, prefix, options)

    def take(
        self, pencil: Pencil, prefix: str, options: Mapping[str, object]
    ) -> InnerSolver | None:
        """Return a solver that has the pencil's pattern and these options, if there is one."""
        if self._solvers and not everywhere(
            pencil.comm, self._made_for == (pencil.pattern, prefix, options)
        ):
            self.destroy()
        if not self._solvers:
            return None
        self._solvers[-1].weights = pencil.M_diagonal
        return self._solvers.pop()

    def destroy(self) -> None:
        """Free the solvers."""
        while self._solvers:
            self._solvers.pop().destroy()
