"""The types by which the forms and the Krylov spaces speak to each other."""

from dataclasses import dataclass
from enum import Enum, auto
from typing import Protocol

from dolfinx_fracpow.core.linalg.parallel import Array


class Part(Enum):
    """The ways in which a parameter moves u = A^-α M⁻¹b + w."""

    STIFFNESS = auto()  # Through K in A.
    LIFTING = auto()  # Through K in w, the harmonic extension of the Dirichlet data.
    MASS = auto()  # Through M.
    LOAD = auto()  # Through b.


@dataclass(frozen=True)
class Lifting:
    """The extension w of the Dirichlet data, on the free unknowns.

    Attributes:
        vector: Its coefficients.
        error: A vector of about the size and shape of their error. Where w is nearly constant, a
            derivative sees only its small slope, and so may amplify that error by any factor.
    """

    vector: Array
    error: Array


class Pullback(Protocol):
    """Turns a pair of vectors (y, x) into a term of each parameter's derivative.

    Attributes:
        lengths: The number of this rank's entries in each parameter's derivative.
        parameters_in: For each part, the indices of the parameters that act through it.
    """

    lengths: list[int]
    parameters_in: dict[Part, list[int]]

    def set_pair(self, part: Part, left: Array, right: Array | None) -> None:
        """Take y and x on the free unknowns. For the lifting, x gains the Dirichlet values."""

    def term(self, part: Part, index: int) -> Array:
        """Return the derivative of yᵀKx, yᵀMx or yᵀb with respect to one parameter."""
