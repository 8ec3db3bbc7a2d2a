"""What a family of problems provides."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

from mpi4py import MPI

import numpy as np

from dolfinx_fracpow.core.linalg.parallel import Array


class CutShort(Exception):
    """Raised from a trial's callback, to end a run that would take minutes."""


@dataclass(frozen=True)
class Trial:
    """One call of the solver.

    Attributes:
        description: The problem and the call, for a reader.
        rtol: The tolerance asked for.
        run: Makes the call, and returns the gathered result and ``info.error_estimate``.
        error: Returns a result's relative error. With ``True`` it uses a second reference, whose
            rounding errors are independent.
        fixes_scheme: Whether the caller set the scheme's size, so that no warning is due.
        names_solver: Whether the caller chose an iterative inner solver.
    """

    description: str
    rtol: float
    run: Callable[[], tuple[Array, float]]
    error: Callable[[Array, bool], float]
    fixes_scheme: bool = False
    names_solver: bool = False


class Problem(Protocol):
    """A valid problem with its reference, from which several trials are drawn."""

    def trial(self, rng: np.random.Generator) -> Trial:
        """Draw a call, alike on every rank."""


# A family raises LinAlgError for a draw that is no valid problem, and is then asked again.
Family = Callable[[np.random.Generator, MPI.Comm], Problem]


def pick(rng: np.random.Generator, *choices: object) -> Any:
    """Return one of the choices; repeat one to make it likelier."""
    return choices[rng.integers(len(choices))]


def draw_size(rng: np.random.Generator) -> int:
    """Return a number of unknowns: mostly small, since the reference costs its cube."""
    low, high = [(2, 12), (12, 70), (70, 200), (200, 600)][rng.choice(4, p=[0.2, 0.65, 0.13, 0.02])]
    return int(rng.integers(low, high + 1))
