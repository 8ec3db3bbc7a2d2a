"""Solves with M, and the spectrum of M scaled by its diagonal D."""

import math
from collections.abc import Mapping

import numpy as np
from petsc4py import PETSc

from dolfinx_fracpow.core.linalg.lanczos import Lanczos, safe_lower_bound
from dolfinx_fracpow.core.linalg.parallel import EPS, Array, largest
from dolfinx_fracpow.core.linalg.pencil import Pencil
from dolfinx_fracpow.core.linalg.petsc import inserted
from dolfinx_fracpow.errors import OperatorError, SolveError

from .inner_solver import InnerSolver
from .options import under
from .work import Work

_MAX_STEPS = 200
_SINGULAR_BELOW = 1e-11
_SINGULAR = (
    "The mass matrix is singular or indefinite. Give mass a positive weight on every cell, and a "
    "quadrature rule that is accurate enough for the element."
)


class MassSolver:
    """M⁻¹ to round-off, as a fixed linear operator: a Chebyshev polynomial, or else a factor.

    Attributes:
        lower: A lower bound of the eigenvalues of D⁻¹M.
    """

    def __init__(
        self, pencil: Pencil, prefix: str, options: Mapping[str, object], work: Work
    ) -> None:
        self._pencil = pencil
        self._chebyshev: PETSc.KSP | None = None
        self._factor: InnerSolver | None = None
        self.lower = 1.0
        upper = largest(pencil.comm, pencil.M_row_sums / pencil.M_diagonal)
        if upper <= 1 + EPS:
            return
        if lower := pencil.mass_bound or self._bound_by_products():
            self.lower = lower
            self._chebyshev = self._chebyshev_solver(
                f"{prefix}mass_", under("mass_", options), lower, upper
            )
            return
        self._factor = InnerSolver(pencil.M.mat.copy(), pencil.M_diagonal, prefix, options)
        work.factorizations += 1
        try:
            self._factor.set_up()
            self.lower = self._bound_by_solves()
        except (OperatorError, SolveError) as error:
            self.destroy()
            raise OperatorError(_SINGULAR) from error

    def _bound_by_products(self) -> float | None:
        pencil, D = self._pencil, self._pencil.M_diagonal
        lanczos = Lanczos(
            pencil.comm,
            lambda x, _: (pencil.M @ x) / D,
            lambda x: D * x,
            pencil.random_vector(),
            pencil.size,
        )
        for _ in range(_MAX_STEPS):
            least = lanczos.step()[0]
            if not least > _SINGULAR_BELOW:
                raise OperatorError(_SINGULAR)
            lower = safe_lower_bound(least, 1.0)
            if lower < 1e-3:
                break
            if lanczos.excludes(lower):
                return lower
        return None

    def _bound_by_solves(self) -> float:
        pencil, D = self._pencil, self._pencil.M_diagonal
        lanczos = Lanczos(
            pencil.comm,
            lambda _, weighted: self.solve(weighted[None])[0],
            lambda x: D * x,
            pencil.random_vector(),
            pencil.size,
        )
        for _ in range(_MAX_STEPS):
            least, most = lanczos.step()
            if not (0 < most < 1 / _SINGULAR_BELOW and least > 0):
                break
            if lanczos.excludes(1 / (lower := safe_lower_bound(1 / most, 1.0))):
                return lower
        raise OperatorError(_SINGULAR)

    def _chebyshev_solver(
        self, prefix: str, given: Mapping[str, object], lower: float, upper: float
    ) -> PETSc.KSP:
        root = math.sqrt(upper / lower)
        options = {
            "ksp_type": "chebyshev",
            "ksp_chebyshev_eigenvalues": f"{lower!r},{upper!r}",
            "ksp_max_it": math.ceil(math.log(1 / EPS) / math.log((root + 1) / (root - 1))),
            "ksp_norm_type": "none",
            "pc_type": "jacobi",
        }
        ksp = PETSc.KSP().create(self._pencil.M.mat.comm)
        ksp.setOptionsPrefix(prefix)
        ksp.setOperators(self._pencil.M.mat)
        with inserted(prefix, {**given, **options}):
            ksp.setFromOptions()
            ksp.setUp()
        return ksp

    @property
    def is_diagonal(self) -> bool:
        """Whether a solve is a division."""
        return self._chebyshev is None and self._factor is None

    def solve(self, loads: Array) -> Array:
        """Return the coefficients of a block of loads."""
        if self._chebyshev is not None:
            return self._pencil.M.call(self._chebyshev.solve, loads)
        if self._factor is not None:
            return self._factor.solve(loads, EPS)[0]
        return np.asarray(loads / self._pencil.M_diagonal)

    def destroy(self) -> None:
        """Free the solver."""
        for owned in (self._chebyshev, self._factor):
            if owned is not None:
                owned.destroy()
        self._chebyshev = self._factor = None
