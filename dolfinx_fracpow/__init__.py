"""Fractional powers of elliptic operators for FEniCSx. Only the names below are public."""

from . import _requirements as _requirements
from .errors import (
    AccuracyWarning,
    ArgumentError,
    FracpowError,
    FracpowWarning,
    OperatorError,
    SolveError,
)
from .info import SolveInfo
from .matern import MaternField
from .preconditioner import FractionalPC, PCContext
from .rational.schemes import GRM, UM, Minimax
from .solver import FractionalSolver

__version__ = "0.1.0"

__all__ = [
    "GRM",
    "UM",
    "AccuracyWarning",
    "ArgumentError",
    "FracpowError",
    "FracpowWarning",
    "FractionalPC",
    "FractionalSolver",
    "MaternField",
    "Minimax",
    "OperatorError",
    "PCContext",
    "SolveError",
    "SolveInfo",
]
