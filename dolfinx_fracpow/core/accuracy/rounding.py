"""The one model of round-off.

Each entry of K, M and a load, and each term of a product with them, is off by about ε of itself.
Factorisations and solves err by no more than that. So whenever K or M meets a vector x, a false
load of about ε D|x| arises, where D is the matrix's diagonal, and the rest of the work carries it
into the result. ``Rounding`` says how large such loads can be in each eigenvector;
``power_round_off`` follows them through a power, and ``krylov_round_off`` through a Krylov space.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dolfinx_fracpow.core.linalg.parallel import EPS, Array, inner
from dolfinx_fracpow.core.linalg.pencil import Pencil
from dolfinx_fracpow.core.rational.function import Reals

# A load is rounded when it is assembled, projected and solved for.
LOAD_ROUNDINGS = 2
# An estimate of round-off may be this many times too low.
_DOUBT = 3


@dataclass(frozen=True)
class Rounding:
    """What the model needs of an operator.

    Attributes:
        pencil: The matrices.
        lowest: An estimate of λ_min.
        upper: A bound of λ_max.
        relative: The largest relative change of an eigenvalue that rounding K can cause.
        stiffness: The largest K_ii/M_ii, or more if K has a skew part.
        mass_lower: A lower bound of the eigenvalues of M over its diagonal.
        solve_mass: Maps a block of loads b to M⁻¹b.
        solve: Maps a block of loads b to K⁻¹b, to a few digits.
    """

    pencil: Pencil
    lowest: float
    upper: float
    relative: float
    stiffness: float
    mass_lower: float
    solve_mass: Callable[[Array], Array]
    solve: Callable[[Array], Array]

    @property
    def of_mass(self) -> float:
        """The largest relative change of a norm or an eigenvalue that rounding M can cause."""
        return EPS / self.mass_lower

    @property
    def largest_shift(self) -> float:
        """The largest absolute change of an eigenvalue that rounding K can cause."""
        return EPS * self.stiffness / self.mass_lower

    def eigenvalue_errors(self, lam: Reals) -> Reals:
        """Bound ε vᴴDv for K's diagonal D and a unit eigenvector v at each λ: how far λ moves."""
        return np.minimum(self.relative * lam, self.largest_shift)

    def load_noise(self, x: Array) -> Reals:
        """Bound the norm of the error in x, or in each row of it, from rounding the load M x."""
        squares = inner(self.pencil.comm, x, self.pencil.M_diagonal * x)
        return LOAD_ROUNDINGS * EPS * np.sqrt(squares / self.mass_lower)


def against_exact(errors: Reals) -> Reals:
    """Turn errors relative to the computed results into errors relative to the exact ones.

    That is e/(1 − 3e), and inf from e = 1/3 on: a result that may be all round-off says nothing of
    how small the exact one is.
    """
    left = 1 - _DOUBT * errors
    return np.divide(errors, left, out=np.full_like(left, math.inf), where=left > 0)
