"""``FractionalSolver.gradient``, with respect to every kind of parameter."""

from ..derivatives.gradient import GradientProblem
from ..trial import Family

FAMILIES: list[Family] = [GradientProblem]
