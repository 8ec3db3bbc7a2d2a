"""The record of a solve."""

from dataclasses import dataclass

from .rational.schemes import Scheme


@dataclass(frozen=True)
class SolveInfo:
    """What the last call did. The first call's work includes assembly and the spectral bounds.

    Attributes:
        spectrum: The interval that holds the eigenvalues of A, apart from its null space.
        scheme: The scheme with all its parameters filled in; ``None`` after ``evaluate``.
        strategy: The one that was used: ``"multishift"``, ``"krylov"`` or ``"recurrence"``.
        factorizations: The matrices factored, or given one of PETSc's multigrid preconditioners.
        solves: The shifted systems solved, one for each vector.
        error_estimate: A bound of the relative error in the mass norm, plus an estimate of
            round-off.
        seconds: The wall time on this rank.
        routes: How the shifted systems were solved: ``"factor"``, or by CG with ``"multigrid"``
            or ``"Jacobi"``. A solver from the options has PETSc's names.
        iterations: The inner iterations of those solves and of the bounds, all together. One that
            serves several systems side by side counts once.
        hierarchies: The multigrid hierarchies built to be shared by all shifts.
    """

    spectrum: tuple[float, float]
    scheme: Scheme | None
    strategy: str
    factorizations: int
    solves: int
    error_estimate: float
    seconds: float
    routes: tuple[str, ...] = ()
    iterations: int = 0
    hierarchies: int = 0

    def __str__(self) -> str:
        rows = {
            "spectrum": f"[{self.spectrum[0]:.4g}, {self.spectrum[1]:.4g}]",
            "scheme": self.scheme,
            "strategy": self.strategy,
            "routes": ", ".join(self.routes),
            "factorizations": self.factorizations,
            "hierarchies": self.hierarchies,
            "solves": self.solves,
            "iterations": self.iterations,
            "error_estimate": f"{self.error_estimate:.1e}",
            "seconds": f"{self.seconds:.3g}",
        }
        return "\n".join(f"{name:<15} {value}" for name, value in rows.items())
