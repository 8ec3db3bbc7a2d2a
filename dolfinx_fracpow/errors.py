"""The exceptions and warnings of the package. Each is raised on every rank.

Code tells errors apart by their class, never by their text. Every class takes its message as its
one argument, so that ``agreement`` can raise it again on the other ranks.
"""

NOT_DEFINITE = (
    "The operator is indefinite or singular. Check the signs of its coefficients and the size of "
    "any penalty; if nothing holds the solution in place, add Dirichlet conditions or pass "
    "nullspace."
)


class FracpowError(Exception):
    """Base class of every error that this package raises."""


class ArgumentError(FracpowError, ValueError):
    """An argument has the wrong kind or value."""


class OperatorError(ArgumentError):
    """The operator or the mass matrix is not definite, or lacks a symmetry that was assumed."""


class NotDefiniteError(OperatorError):
    """A factorisation or an iteration has met an eigenvalue of K that is not positive."""

    def __init__(self, message: str = NOT_DEFINITE) -> None:
        super().__init__(message)


class SolveError(FracpowError, RuntimeError):
    """A factorisation or an iteration failed."""


class KrylovLimitError(SolveError):
    """A rational Krylov space reached its largest dimension before it met the tolerance."""


class ReadOnlyError(FracpowError, AttributeError):
    """A property that can only be read was assigned to."""


class FracpowWarning(UserWarning):
    """Base class of every warning that this package gives."""


class AccuracyWarning(FracpowWarning):
    """The result may be further from the exact one than the tolerance allows."""
