"""``FractionalEvolution``, judged in each component of each species."""

from ..evolution import EvolutionProblem
from ..trial import Family

FAMILIES: list[Family] = [EvolutionProblem]
