"""The assembled problem behind a public object, which all ranks build and free together."""

import time

import numpy as np
from petsc4py import PETSc

from dolfinx_fracpow.errors import ArgumentError, FracpowError, SolveError

from .accuracy.outcome import Outcome, warn_if_short
from .callbacks import Guard
from .info import SolveInfo
from .linalg.discretisation import Discretisation
from .linalg.parallel import everywhere
from .linalg.pencil import Pencil
from .nonsymmetric.operator import AccretiveOperator, accretive_operator
from .nonsymmetric.pencil import AccretivePencil
from .nonsymmetric.power import KatoPower
from .operator import Operator
from .rational.schemes import Minimax, Scheme
from .settings import Settings
from .shifted.factor_reuse import Analyses
from .shifted.work import Work
from .strategies.definiteness import definite_operator
from .strategies.power import Power

FAILED_UPDATE = "The last update() failed; mend its cause, and call it again."


class AssembledProblem:
    """Owns a problem's pencil and operator, and keeps the record of the last call."""

    def __init__(self, discretisation: Discretisation, settings: Settings) -> None:
        self.settings = settings
        self._discretisation: Discretisation | None = discretisation
        self.info: SolveInfo | None = None
        self._pencil: Pencil | None = None
        self._operator: Operator | None = None
        self._powers: dict[tuple[float, Scheme, str, bool, float], Power] = {}
        self._analyses = Analyses()
        self.guard = Guard()
        self._unreported_seconds = 0.0

    def require_alive(self) -> None:
        """Raise after ``destroy``."""
        if self._discretisation is None:
            raise FracpowError("This object has been destroyed; make a new one.")

    def require_symmetric(self, what: str) -> None:
        """Refuse a feature that rests on real eigenvalues and orthogonal eigenvectors."""
        if not self.settings.symmetric:
            raise ArgumentError(
                f"{what} needs a real symmetric form, and this solver was made with "
                "symmetric=False. Use solve and apply, or a solver of the form's symmetric part."
            )

    @property
    def discretisation(self) -> Discretisation:
        """The forms or matrices. Raises after ``destroy``."""
        self.require_alive()
        assert self._discretisation is not None
        return self._discretisation

    @property
    def operator(self) -> Operator:
        """The operator. Raises after a failed ``build``, and after ``destroy``."""
        self.require_alive()
        if self._operator is None:
            raise FracpowError(FAILED_UPDATE)
        return self._operator

    def build(self) -> Operator:
        """Assemble and bound the spectrum afresh. A failure leaves no PETSc object behind."""
        self.require_alive()
        self.guard.require_free("update()")
        start = time.perf_counter()
        if self._operator is not None and self.settings.symmetric:
            self._operator.systems.hand_on()
        self._release()
        try:
            if self.settings.symmetric:
                self._pencil = self.discretisation.assemble(Pencil)
                self._operator = definite_operator(self._pencil, self.settings, self._analyses)
            else:
                self._pencil = self.discretisation.assemble(AccretivePencil)
                assert isinstance(self._pencil, AccretivePencil)
                self._operator = accretive_operator(self._pencil, self.settings)
        except BaseException:
            self._analyses.destroy()
            self._release()
            raise
        self._unreported_seconds += time.perf_counter() - start
        return self._operator

    def power(
        self,
        alpha: float,
        scheme: Scheme,
        strategy: str,
        is_reused: bool = False,
        rtol: float | None = None,
    ) -> Power:
        """Return A^-α, planned once for each build. By default ``rtol`` is that of the settings."""
        operator, key = (
            self.operator,
            (alpha, scheme, strategy, is_reused, rtol or self.settings.rtol),
        )
        if key not in self._powers:
            kind = KatoPower if isinstance(operator, AccretiveOperator) else Power
            self._powers[key] = kind(operator, *key)
        return self._powers[key]

    def lifting(self) -> Outcome | None:
        """Return the A-harmonic extension of the Dirichlet data, unless they are zero."""
        inverse = self.power(1.0, Minimax(), "recurrence", is_reused=True)
        load = self.discretisation.boundary_load()
        return None if load is None else inverse.apply(load[None])

    def conclude(self, outcome: Outcome, power: Power | None, start: float, depth: int = 1) -> None:
        """Record a call, and say so if its result falls short; the user is ``depth`` calls up."""
        operator, rtol = self.operator, self.settings.rtol
        operator.trim()
        if not everywhere(self.discretisation.comm, np.isfinite(outcome.vectors)):
            raise SolveError("The result overflows double precision; rescale f or the form.")
        error = sum(outcome.largest_error())
        scheme, strategy = (power.scheme, power.strategy) if power else (None, "krylov")
        self.record(scheme, strategy, operator.take_work(), error, start)
        warn_if_short(outcome, rtol, depth + 1)

    def record(
        self, scheme: Scheme | None, strategy: str, work: Work, error: float, start: float
    ) -> None:
        """Set ``info`` for a call that began at ``start``."""
        spectrum = self.operator.spectrum
        seconds = time.perf_counter() - start + self._unreported_seconds
        self._unreported_seconds = 0.0
        bounds = self.settings.spectrum or (spectrum.lower, spectrum.upper)
        self.info = SolveInfo(
            bounds,
            scheme,
            strategy,
            work.factorizations,
            work.solves,
            float(error),
            seconds,
            tuple(sorted(work.routes)),
            work.iterations,
            work.hierarchies,
        )

    def _release(self) -> None:
        self._powers.clear()
        for owned in (self._operator, self._pencil, self.discretisation):
            if owned is not None:
                owned.destroy()
        self._operator = self._pencil = None
        # What the garbage collector dropped waits in PETSc for a collective moment like this.
        PETSc.garbage_cleanup(self.discretisation.comm)

    def destroy(self) -> None:
        """Free everything, once."""
        self.guard.require_free("destroy()")
        if self._discretisation is not None:
            self._analyses.destroy()
            self._release()
        # The mesh holds communicators, and a PETSc PC may keep this object for long.
        self._discretisation = None
