"""Fractional powers of elliptic operators for FEniCSx. Only the names below are public."""

from . import _requirements as _requirements
from .adaptivity.loop import AdaptiveResult, solve_adaptively
from .core.info import SolveInfo
from .core.rational.schemes import GRM, UM, Minimax
from .equations.steady.problem import FractionalProblem
from .equations.transient.evolution import FractionalEvolution
from .errors import (
    AccuracyWarning,
    ArgumentError,
    FracpowError,
    FracpowWarning,
    OperatorError,
    SolveError,
)
from .fem.constraints.periodic import Periodic
from .fem.points.load import Load
from .matern.field import MaternField
from .matern.posterior import MaternPosterior
from .mesh_error.estimate import MeshError
from .preconditioner.pc import FractionalPC, PCContext
from .solver import FractionalSolver

__version__ = "0.2.0"

__all__ = [
    "GRM",
    "UM",
    "AccuracyWarning",
    "AdaptiveResult",
    "ArgumentError",
    "FracpowError",
    "FracpowWarning",
    "FractionalEvolution",
    "FractionalPC",
    "FractionalProblem",
    "FractionalSolver",
    "Load",
    "MaternField",
    "MaternPosterior",
    "MeshError",
    "Minimax",
    "OperatorError",
    "PCContext",
    "Periodic",
    "SolveError",
    "SolveInfo",
    "solve_adaptively",
]
