"""Round-off in g(A) f from a Krylov space.

An error E_ij between two eigenvectors couples them. To first order, it changes the result by

    E_ij g[λ_i, λ_j] c_j,

where g[·,·] is the divided difference and c_j is f's amplitude in the eigenvector j. Ritz pairs
stand in for eigenpairs: if round-off in some eigenvector matters, the error bound seldom lets the
space stop without it. The values of λ where it may are added as ``unseen``.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dolfinx_fracpow.core.linalg.norms import TINY, row_norms
from dolfinx_fracpow.core.linalg.parallel import EPS, Array, total
from dolfinx_fracpow.core.rational.function import Reals

from .rounding import Rounding

_COLUMNS_AT_ONCE = 1 << 14
# The angle by which a solve rotates a Ritz vector, over δθ/θ. Fitted to clustered spectra.
_ANGLE = 0.25


@dataclass(frozen=True)
class Projection:
    """A unit vector f as a Krylov space sees it.

    Attributes:
        ritz: The Ritz values, in ascending order.
        amplitudes: The size of f's part in each Ritz vector.
        noise: The norm of the error that rounding has left in f.
        is_from_factor: Whether the Ritz values came from a Cholesky factor of QᴴKQ.
        unseen: Values of λ at which there may be eigenvectors that the space could not find.
    """

    ritz: Reals
    amplitudes: Reals
    noise: float
    is_from_factor: bool
    unseen: Reals


def worst_couplings(rounding: Rounding, ritz: Reals) -> Reals:
    """Bound |E_ij| between Ritz vectors by (δλ/λ) √(θ_i θ_j), with no look at the vectors."""
    return rounding.relative * np.outer(np.sqrt(ritz), np.sqrt(ritz))


def measured_couplings(
    rounding: Rounding, basis: Array, coordinates: Array, energy: tuple[Array, Array] | None
) -> Reals:
    """Return |E_ij| ≈ ε |x_i|ᵀD|x_j| for the Ritz vectors x: small if their supports differ.

    ``energy`` is a K-orthonormal basis and the triangle of ``basis`` in it, if there is one. Its
    vectors are orthogonal only as far as their products with K are right, and each Ritz vector
    inherits the errors of those that it is made of.
    """
    couplings = _overlaps(rounding, basis, coordinates.T)
    if energy is None:
        return couplings
    vectors, triangle = energy
    parts = np.abs(coordinates.conj().T @ triangle) ** 2
    errors = _overlaps(rounding, vectors, np.eye(len(vectors)))
    return np.maximum(couplings, np.sqrt(parts @ errors**2 @ parts.T))


def false_loads(rounding: Rounding, basis: Array, combinations: Array, lam: Reals) -> Reals:
    """Bound the false load ε D|x| in an eigenvector at each λ, for x in ``combinations @ basis``.

    Where x solves a nearly singular system, it is far larger than its load, and so is this.
    """
    energies = _overlaps(rounding, basis, combinations).diagonal()
    return np.outer(np.sqrt(energies), np.sqrt(rounding.eigenvalue_errors(lam)))


def _overlaps(rounding: Rounding, basis: Array, combinations: Array) -> Reals:
    """Return ε |x_i|ᵀD|x_j| for the rows x_i of ``combinations @ basis``, and K's diagonal D."""
    overlaps = np.zeros((len(combinations), len(combinations)))
    roots = np.sqrt(rounding.pencil.K_diagonal)
    for start in range(0, len(roots), _COLUMNS_AT_ONCE):
        columns = slice(start, start + _COLUMNS_AT_ONCE)
        sizes = np.abs(combinations @ basis[:, columns]) * roots[columns]
        overlaps += sizes @ sizes.T
    return EPS * total(rounding.pencil.comm, overlaps)


def projection_round_off(
    rounding: Rounding,
    projection: Projection,
    functions: Callable[[Reals], Array],
    later_solves: int = 0,
    couplings: Reals | None = None,
) -> tuple[Reals, Reals]:
    """Return each function's relative round-off, and the most by which it amplifies noise in f.

    Args:
        rounding: The model.
        projection: The vector f.
        functions: Maps values of λ to a row of values for each function.
        later_solves: The errors are those of the result after this many solves with A.
        couplings: The |E_ij| between the Ritz vectors; by default √(δθ_i δθ_j).
    """
    ritz, amplitudes, count = projection.ritz, projection.amplitudes, len(projection.ritz)
    lam = np.concatenate([ritz, projection.unseen])
    errors = _matrix_errors(rounding, projection, lam, couplings)
    moves = errors.diagonal()
    sampled = functions(np.concatenate([lam, ritz - moves, ritz + moves]))
    values, below, above = np.split(sampled, [len(lam), len(lam) + count], axis=1)
    # However close two eigenvalues are, no more than the whole amplitude can move.
    mixing = errors / np.maximum(np.abs(lam[:, None] - ritz), errors) * amplitudes
    later = (lam / lam.min()) ** -later_solves
    gains = np.max(np.abs(values) * later, axis=1)
    sizes = gains * projection.noise
    for row, g in enumerate(values):
        changes = np.abs(g[:, None] - g[:count]) * mixing
        of_value = np.maximum(np.abs(below[row] - g[:count]), np.abs(above[row] - g[:count]))
        np.fill_diagonal(changes, of_value * amplitudes)
        moved = row_norms(changes) * later
        # The unseen values sample the places where an eigenvalue may be; they do not add up.
        sizes[row] += row_norms(moved[None, :count])[0] + moved[count:].max(initial=0)
    norms = row_norms(values[:, :count] * amplitudes * later[:count])
    with np.errstate(over="ignore"):
        return np.minimum(sizes / np.maximum(norms, TINY), 1e100) + rounding.of_mass, gains


def from_solves(ritz: Reals, amplitudes: Reals, values: Array, couplings: Reals) -> Reals:
    """Return the relative error that rounding in the solves may leave, for each row of g's values.

    A solve rotates a Ritz vector by an angle of about δθ/θ. If it rotates towards an eigenvector
    that the space lacks, as in a cluster, that part of f is given the g of a higher eigenvalue.
    """
    angles = _ANGLE * couplings.diagonal() / ritz
    above = np.maximum.accumulate(np.abs(values)[:, ::-1], axis=1)[:, ::-1]
    sizes = row_norms((above - np.abs(values)) * angles * amplitudes)
    with np.errstate(over="ignore"):
        return np.asarray(sizes / np.maximum(row_norms(values * amplitudes), TINY))


def _matrix_errors(
    rounding: Rounding, projection: Projection, lam: Reals, couplings: Reals | None
) -> Reals:
    """Return |E_ij| between the vector at each λ and each Ritz vector."""
    ritz = projection.ritz
    errors = np.outer(
        np.sqrt(rounding.eigenvalue_errors(lam)), np.sqrt(rounding.eigenvalue_errors(ritz))
    )
    if couplings is not None:
        errors[: len(ritz)] = couplings
    errors += rounding.of_mass * np.minimum.outer(lam, ritz)
    # The small eigenproblem is solved to about ε times the norm of its matrix.
    if projection.is_from_factor:
        return errors + EPS / 2 * np.sqrt(ritz[-1]) * np.add.outer(np.sqrt(lam), np.sqrt(ritz))
    return np.asarray(errors + EPS * ritz[-1])
