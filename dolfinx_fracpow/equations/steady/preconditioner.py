"""A preconditioner for the Jacobian J = weight · M A^α + C, where C is any sparse matrix.

A rational function with a few poles gives (weight · M A^α)⁻¹ ≈ Σ_i B_i⁻¹, where each B_i is a
sparse combination of M, K and K M⁻¹K. With u = Σ_i u_i, the system J u = b then becomes

    B_i u_i + C u = b    for each i.

The preconditioner is one block Gauss–Seidel sweep over these equations, from u = 0:

    u ← u + (B_i + C)⁻¹ (b − C u),    from the largest pole to the smallest.

Each B_i stands for one band of the spectrum, as a level of multigrid does. Every block holds all of
C, so neither jumps nor derivatives in C slow the iteration. On the null space Z of A, where the
rational function is no approximation, a last Galerkin step adds Z (ZᴴCZ)⁻¹ Zᴴ(b − C u).
"""

from collections.abc import Mapping
from contextlib import ExitStack, suppress
from functools import lru_cache

import numpy as np
from petsc4py import PETSc

from dolfinx_fracpow.core.linalg.matrix import Matrix, absolute_value
from dolfinx_fracpow.core.linalg.parallel import EPS, Array, components, everywhere
from dolfinx_fracpow.core.linalg.pencil import Pencil
from dolfinx_fracpow.core.multigrid.other_matrix import Cycles
from dolfinx_fracpow.core.operator import Operator
from dolfinx_fracpow.core.rational.approximation import approximate_power
from dolfinx_fracpow.core.rational.schemes import Minimax
from dolfinx_fracpow.core.shifted.inner_solver import InnerSolver
from dolfinx_fracpow.core.shifted.options import database_under, under, with_defaults
from dolfinx_fracpow.errors import OperatorError, SolveError

# The relative error of the rational function. GMRES then gains about a digit in each iteration, and
# a closer fit costs more factorisations than it saves iterations.
_RATIONAL_RTOL = 0.1
# A B_i that is singular gets this multiple of its least other eigenvalue on the null space, since C
# may be too small to make B_i + C regular in floating point.
_NULL_SPACE_SHIFT = 1e-3
# ZᴴCZ counts as singular if changing its entries by this multiple of |Z|ᵀ|C||Z| could make it so.
_CANCELLATION = 20 * EPS
# In products: the Cholesky factor from which an LU factor costs more than cycles would in a solve.
_DEAR_FACTOR = 300
_NONSYMMETRIC_PC = {"cholesky": "lu", "icc": "ilu"}
_SINGULAR = (
    "the Jacobian is singular. If A has a null space, F must hold u in place there, as a reaction "
    "or Robin term does; a term such as u³ does not at u = 0, so start elsewhere"
)

# {k: c_k} stands for Σ c_k λ^k, and so for the matrix Σ c_k M A^k.
Polynomial = dict[int, float]
# Every Newton step asks for the same function.
_fit = lru_cache(maxsize=4)(approximate_power)


def _block_polynomials(operator: Operator, alpha: float, weight: float) -> list[Polynomial]:
    """Return the p_i with Σ 1/p_i(λ) ≈ 1/(weight · λ^α), in the order of the sweep.

    With λ^-α ≈ scale · λ^-k (c + Σ w_i/(λ + σ_i)), they are λ^k/c and the λ^k (λ + σ_i)/w_i, each
    times weight/scale.
    """
    if weight == 0 or operator.pencil.range_dimension == 0:
        return [{}]
    lower, upper = operator.spectrum.lower, operator.spectrum.upper
    function = _fit(Minimax(), alpha, lower, upper, _RATIONAL_RTOL).function
    k, factor = -function.power, weight / function.scale
    polynomials = [{k: factor}]
    if function.shifts.size:
        ((constant, weights, shifts),) = function.stages()
        polynomials = [{k: factor / constant}] if constant > 0 else []
        poles = sorted(zip(shifts, weights, strict=True), reverse=True)
        polynomials += [{k: factor * shift / w, k + 1: factor / w} for shift, w in poles if w > 0]
    if k > 0 and len(operator.pencil.null_vectors):
        for p in polynomials:
            p[0] = _NULL_SPACE_SHIFT * sum(c * lower**degree for degree, c in p.items())
    return polynomials


def _lumped_square(pencil: Pencil) -> PETSc.Mat:
    """Return K D⁻¹K for the lumped mass D. It is spectrally equivalent to the dense M A²."""
    scaled, inverse = pencil.K.mat.copy(), pencil.K.mat.createVecLeft()
    inverse.array_w[:] = 1 / pencil.M_row_sums
    scaled.diagonalScale(inverse)
    square = pencil.K.mat.matMult(scaled)
    scaled.destroy()
    inverse.destroy()
    return square


def absolute_product(matrix: Matrix, x: Array) -> Array:
    """Return |matrix| |x|, for a vector or each row of a block. Rounding errs by ε times this."""
    absolute = absolute_value(matrix.mat)
    product = absolute @ np.abs(x)
    absolute.destroy()
    return np.asarray(product.real)


def _null_space_inverse(pencil: Pencil, C: Matrix) -> Array | None:
    """Return (ZᴴCZ)⁻¹ for the null vectors Z of A, or ``None`` if there is no such matrix.

    Raises:
        SolveError: If C or Cᴴ maps a null vector to zero, so that the Jacobian is singular too.
    """
    comm, Z = pencil.comm, pencil.null_vectors
    if not len(Z):
        return None
    projected = components(comm, Z, C @ Z).T
    magnitudes = components(comm, np.abs(Z), absolute_product(C, Z)).T
    with suppress(np.linalg.LinAlgError):
        inverse = np.linalg.inv(projected)
        # The Bauer–Skeel condition number, which the units of the components do not change.
        if _CANCELLATION * np.abs(np.linalg.eigvals(np.abs(inverse) @ magnitudes)).max() < 1:
            return np.asarray(inverse)
    left, _, right = np.linalg.svd(projected)
    adjoint = Matrix(C.mat.copy().hermitianTranspose())
    is_singular = False
    for matrix, z in ((C, right[-1].conj() @ Z), (adjoint, left[:, -1] @ Z)):
        noise = _CANCELLATION * pencil.load_size(absolute_product(matrix, z))
        is_singular |= bool(pencil.load_size(matrix @ z) <= noise)
    adjoint.destroy()
    if is_singular:
        raise SolveError(_SINGULAR)
    return None


def block_options(
    operator: Operator, prefix: str, given: Mapping[str, object]
) -> dict[str, object]:
    """Return the PETSc options for the blocks B_i + C.

    They take the solver's PC, or its nonsymmetric counterpart, and apply it once. The options in
    ``given`` that begin with ``block_`` override that.
    """
    settings, pencil = operator.settings, operator.pencil
    inherited = settings.options | database_under(settings.prefix)
    kind = str(inherited.get("pc_type", "cholesky"))
    if kind in _NONSYMMETRIC_PC:
        # The other options go too: a package for Cholesky may have no LU.
        inherited = {"pc_type": _NONSYMMETRIC_PC[kind]}
    options = {key: value for key, value in inherited.items() if not key.startswith("ksp_")}
    return with_defaults(
        options | under("block_", given), prefix, pencil.comm.size, pencil.dimension
    )


def _cycles_are_cheaper(
    operator: Operator, options: Mapping[str, object], polynomials: list[Polynomial]
) -> bool:
    """Return whether to try V-cycles on the shared hierarchy before a factor of each block."""
    pencil, costs, hierarchy = operator.pencil, operator.systems.costs, operator.hierarchy
    usual = with_defaults({"pc_type": "lu"}, "unused_", pencil.comm.size, pencil.dimension)
    is_left_open = options == usual
    # The prolongations of K do not suit a block of fourth order.
    suits = hierarchy and hierarchy.coarsest and not any(2 in p for p in polynomials)
    return bool(is_left_open and suits and costs.factor > _DEAR_FACTOR * costs.product)


class BlockGaussSeidel:
    """The sweep of the module's docstring: a fixed linear map from loads to coefficients.

    Args:
        operator: A, with its pencil and spectral bounds.
        alpha: The exponent, from 0 to 2.
        weight: The factor on M A^α.
        C: The sparse part of the Jacobian, which is borrowed.
        prefix: The options prefix of the blocks' solvers.
        options: Their options, from ``block_options``.

    Raises:
        SolveError: If the Jacobian is found to be singular.
    """

    def __init__(
        self,
        operator: Operator,
        alpha: float,
        weight: float,
        C: Matrix,
        prefix: str,
        options: Mapping[str, object],
    ) -> None:
        pencil = operator.pencil
        self._pencil, self._C, self._work = pencil, C, operator.systems.work
        if not everywhere(pencil.comm, np.isfinite(C.mat.getValuesCSR()[2])):
            raise SolveError("the Jacobian holds NaN or inf. Start where F has a derivative")
        self._null_space_inverse = _null_space_inverse(pencil, C)
        polynomials = _block_polynomials(operator, alpha, weight)
        self._blocks: list[InnerSolver | Cycles] = []
        by_cycles = _cycles_are_cheaper(operator, options, polynomials)
        with ExitStack() as temporaries, ExitStack() as resources:
            powers = [pencil.M.mat, pencil.K.mat]
            if any(2 in polynomial for polynomial in polynomials):
                powers.append(_lumped_square(pencil))
                temporaries.callback(powers[-1].destroy)
            for polynomial in polynomials:
                block = C.mat.copy()
                for degree, coefficient in polynomial.items():
                    block.axpy(coefficient, powers[degree], PETSc.Mat.Structure.UNKNOWN)
                if by_cycles:
                    assert operator.hierarchy is not None
                    cycles = Cycles(operator.hierarchy, block.copy())
                    if cycles.set_up():
                        block.destroy()
                        resources.callback(cycles.destroy)
                        self._blocks.append(cycles)
                        continue
                    cycles.destroy()
                solver = InnerSolver(block, pencil.M_diagonal, prefix, options, is_symmetric=False)
                resources.callback(solver.destroy)
                self._work.factorizations += 1
                try:
                    solver.set_up()
                except OperatorError as error:
                    raise SolveError(_SINGULAR) from error
                self._blocks.append(solver)
            self._resources = resources.pop_all()

    def apply(self, load: Array) -> Array:
        """Return an approximation of J⁻¹ load."""
        u = np.zeros_like(load)
        for index, block in enumerate(self._blocks):
            u += block.apply((load - self._C @ u if index else load)[None])[0]
        self._work.solves += len(self._blocks)
        if self._null_space_inverse is not None:
            Z, residual = self._pencil.null_vectors, load - self._C @ u
            u += self._null_space_inverse @ components(self._pencil.comm, Z, residual) @ Z
        return u

    def destroy(self) -> None:
        """Free the blocks and their factors."""
        self._resources.close()
