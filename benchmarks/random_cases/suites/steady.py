"""``FractionalProblem``, judged in each component of u."""

from ..steady import SteadyProblem
from ..trial import Family

FAMILIES: list[Family] = [SteadyProblem]
