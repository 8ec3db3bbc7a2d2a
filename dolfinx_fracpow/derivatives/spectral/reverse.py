"""The derivatives of cᵀu, for u = A^-α M⁻¹b + w, where w extends the Dirichlet data."""

from collections.abc import Sequence

import numpy as np

from dolfinx_fracpow.core.linalg.parallel import Array, inner
from dolfinx_fracpow.core.operator import Operator
from dolfinx_fracpow.core.strategies.krylov.planning import Pole
from dolfinx_fracpow.derivatives.parts import Lifting, Part, Pullback

from .divided_differences import Kernel, PowerKernels
from .error_sum import Error, ErrorSum, accurate_sums
from .expansions import FunctionOfLoad, LowRank, Product
from .ritz_modes import Modes, refine


def _of_matrix(kernel: Kernel, left: Modes, right: Modes, factor: float) -> list[Product | LowRank]:
    """Return the expansions for dK or dM: between the ranges, and from each to the null space."""
    expansions: list[Product | LowRank] = []
    if not (left.is_empty or right.is_empty):
        expansions.append(LowRank(kernel, left, right, factor))
    for modes, other in [(left, right), (right, left)]:
        if other.has_null_space and not modes.is_empty:
            result = FunctionOfLoad(modes, kernel.beside_null_space, factor)
            expansions.append(Product(result, other.null_part, is_left=modes is left))
    return expansions


def pull_back(
    operator: Operator,
    alpha: float,
    poles: Sequence[Pole],
    loads: tuple[Array, Array],
    lifting: Lifting | None,
    pullback: Pullback,
    wants_alpha: bool,
) -> Sequence[ErrorSum]:
    """Return the derivative for each parameter, and then that for α, which is 0 unless wanted.

    Args:
        operator: A.
        alpha: The exponent.
        poles: Those of the two Krylov spaces.
        loads: b and c.
        lifting: w, unless it is zero.
        pullback: The derivatives of the forms.
        wants_alpha: Whether to differentiate with respect to α.
    """
    pencil, kernels = operator.pencil, PowerKernels(alpha, operator.spectrum)
    right, left = (Modes(operator, load) for load in loads)
    parts: dict[Part, list[Product | LowRank]] = {}
    for part, kernel in [(Part.STIFFNESS, kernels.stiffness), (Part.MASS, kernels.mass)]:
        if pullback.parameters_in[part]:
            parts[part] = _of_matrix(kernel, left, right, kernels.factor)
    slope = inverse = None
    if not left.is_empty:
        if pullback.parameters_in[Part.LIFTING] and lifting is not None:
            inverse = FunctionOfLoad(left, np.reciprocal, -1.0)
            parts[Part.LIFTING] = [Product(inverse, lifting.vector)]
        if pullback.parameters_in[Part.LOAD]:
            parts[Part.LOAD] = [Product(FunctionOfLoad(left, kernels.power, kernels.factor), None)]
        if wants_alpha and not right.is_empty:
            slope = FunctionOfLoad(left, kernels.slope_in_alpha, kernels.factor)

    def attempt(tolerance: float) -> list[ErrorSum]:
        refine(operator, [right, left], poles, tolerance)
        sums = [ErrorSum(pencil.comm, length) for length in pullback.lengths]
        for part, expansions in parts.items():
            for expansion in expansions:
                for pair in expansion.pairs(tolerance):
                    pullback.set_pair(part, pair.left, pair.right)
                    for index in pullback.parameters_in[part]:
                        sums[index].add(
                            pullback.term(part, index), pair.relative_size, pair.is_probe
                        )
                error = expansion.error(tolerance)
                for index in pullback.parameters_in[part]:
                    sums[index].close(error)
        if inverse is not None and lifting is not None:
            # The error of w is zero on the boundary, so it meets dK as any other vector does.
            pullback.set_pair(Part.STIFFNESS, inverse.vector(), lifting.error)
            for index in pullback.parameters_in[Part.LIFTING]:
                sums[index].add(pullback.term(Part.STIFFNESS, index), is_probe=True)
                sums[index].close(Error(0.0, 1.0))
        in_alpha = ErrorSum(pencil.comm, 1)
        if slope is not None:
            b = pencil.project_load(loads[0])
            in_alpha.add(inner(pencil.comm, b, slope.vector())[None])
            # Cauchy–Schwarz bounds the gain. An ErrorSum counts this number once for each rank.
            bound = slope.norm() * right.load_size * pencil.comm.size**0.5
            in_alpha.close(slope.error(), bound)
        return [*sums, in_alpha]

    return accurate_sums(attempt, operator.settings.rtol)
