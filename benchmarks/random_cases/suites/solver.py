"""Powers and functions of small operators of every kind."""

from ..forms import finite_elements
from ..matrices import designed_spectrum, graph
from ..non_symmetric import advection, skewed
from ..trial import Family

FAMILIES: list[Family] = [
    *[finite_elements] * 11,
    advection,
    *[designed_spectrum] * 4,
    *[graph] * 3,
    skewed,
]
