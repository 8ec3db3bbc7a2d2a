"""Powers by multigrid on all shifts: large grids, and small operators on deep hierarchies."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from ..forms import finite_elements
from ..grids import tensor_grid
from ..matrices import designed_spectrum, graph
from ..symmetric import SymmetricProblem
from ..trial import Family

# Fewer unknowns would leave a hierarchy with one level, and more make the dense reference slow.
_SIZES = range(30, 250)


def by_multishift(family: Callable[..., SymmetricProblem]) -> Family:
    """Return a family whose every trial asks for the multishift strategy."""

    def draw(rng: np.random.Generator, comm: MPI.Comm) -> SymmetricProblem:
        problem = family(rng, comm, size=int(rng.choice(_SIZES)))
        problem.asks_for_multishift = True
        return problem

    return draw


FAMILIES: list[Family] = [
    *[tensor_grid] * 5,
    *[by_multishift(finite_elements)] * 5,
    by_multishift(designed_spectrum),
    by_multishift(graph),
]
