"""The exceptions and warnings of the package. Each is raised on every rank."""


class FracpowError(Exception):
    """Base class of every error that this package raises."""


class ArgumentError(FracpowError, ValueError):
    """An argument has the wrong kind or value."""


class OperatorError(ArgumentError):
    """The operator or the mass matrix is not definite, or lacks a symmetry that was assumed."""


class SolveError(FracpowError, RuntimeError):
    """A factorisation or an iteration failed."""


class FracpowWarning(UserWarning):
    """Base class of every warning that this package gives."""


class AccuracyWarning(FracpowWarning):
    """The result may be further from the exact one than the tolerance allows."""
