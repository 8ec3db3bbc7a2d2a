"""The estimate of the error against the continuous problem."""

import math
import warnings
from contextlib import ExitStack
from dataclasses import dataclass

import numpy as np

from dolfinx_fracpow.core.accuracy.load_parts import outside_null_space
from dolfinx_fracpow.core.assembled import AssembledProblem
from dolfinx_fracpow.core.linalg.parallel import Array, everywhere, inner, total
from dolfinx_fracpow.core.linalg.pencil import Pencil
from dolfinx_fracpow.core.operator import Operator
from dolfinx_fracpow.core.strategies.krylov.iteration import apply_krylov
from dolfinx_fracpow.errors import AccuracyWarning, ArgumentError, OperatorError
from dolfinx_fracpow.fem.types import Function, RightHandSide

from .enrichment import Enrichment, check_estimable
from .two_level import UNFIT_FORM, TwoLevels

# ‖u − u_W‖ is all of a smooth error, and about 0.8 of that of a boundary layer or a re-entrant
# corner. This factor centres the range.
_SATURATION_FACTOR = 1.1
# The solution on the user's space is computed again, to this fraction of the mesh's error.
_ALGEBRAIC_FRACTION = 0.01
_TIGHTEST_RTOL = 1e-11
UNFITTED_JUMP = (
    "A conditional in the form or in mass switches inside cells. The solution may have a kink "
    "there that no higher degree resolves, so the estimate of the error can be far too low. Fit "
    "the mesh to the interface."
)


@dataclass(frozen=True)
class MeshError:
    """The estimated error of a solution against that of the continuous problem.

    Attributes:
        relative: The L² norm of the error over that of the true solution.
        cells: A DG0 ``Function`` that holds the squared L² norm of the error on each cell.
    """

    relative: float
    cells: Function

    def __repr__(self) -> str:
        count = self.cells.function_space.dofmap.index_map.size_global
        return f"<MeshError, relative={self.relative:.2e}, on {count:,} cells>"


@dataclass(frozen=True)
class Estimate:
    """A ``MeshError``, with what refinement needs besides.

    Attributes:
        error: The error, and where it lies.
        indicators: How much of the squared error each of this rank's own cells causes. That is not
            where the error lies: a corner spreads its error over the whole mesh.
        has_unfitted_jump: Whether a coefficient jumps inside cells.
    """

    error: MeshError
    indicators: Array
    has_unfitted_jump: bool


def estimate_error(
    assembled: AssembledProblem, alpha: float, f: RightHandSide, u: Function
) -> MeshError:
    """Return the error of any u, with the part that comes from the solver's tolerance."""
    result = estimate(assembled, alpha, f, u, trusts_u=False)
    if result.has_unfitted_jump:
        warnings.warn(UNFITTED_JUMP, AccuracyWarning, stacklevel=3)
    return result.error


def estimate(
    assembled: AssembledProblem, alpha: float, f: RightHandSide, u: Function, *, trusts_u: bool
) -> Estimate:
    """Estimate the error of u as e = (u_V − u) + 1.1 (u_W − u_V).

    Here u_V and u_W are the exact solutions on the user's space and on the richer one. With
    ``trusts_u``, u is taken for u_V, which saves a solve. A rough f adds its oscillation.
    """
    operator = assembled.operator
    discretisation = check_estimable(assembled.discretisation, f, u)
    assembled.require_symmetric("The estimate of the error")
    if alpha < 0:
        raise ArgumentError(
            f"alpha is {alpha:g}, but the error can be estimated only for alpha ≥ 0: a positive "
            "power of A need not take f to a function in L²."
        )
    load = _projected(operator.pencil, discretisation.load(operator.pencil, f))
    boundary_load = discretisation.boundary_load()
    enrichment = Enrichment(discretisation)
    with ExitStack() as stack:
        # The solves made here belong in no later call's record.
        stack.callback(operator.take_work)
        stack.callback(operator.trim)
        stack.callback(enrichment.rich.destroy)
        try:
            rich = enrichment.rich.assemble(Pencil)
        except OperatorError as failure:
            raise OperatorError(UNFIT_FORM) from failure
        stack.callback(rich.destroy)
        rich_load = _projected(rich, enrichment.load(rich, f))

        levels = TwoLevels(operator, rich, enrichment)
        stack.callback(levels.destroy)
        terms, lifting = levels.power(alpha, load, rich_load), np.zeros_like(load)
        size = float(operator.pencil.norm(np.sum([term.solution for term in terms], axis=0)))
        rich_boundary_load = enrichment.rich.boundary_load()
        if boundary_load is not None and rich_boundary_load is not None:
            terms.append(levels.solve(0.0, boundary_load, rich_boundary_load, True))
            lifting = terms[-1].solution
        difference = _SATURATION_FACTOR * np.sum([term.difference for term in terms], axis=0)
        # ‖Σ d_j‖² = Σ (d_j, Σ d), and each term's part is laid where its residual is.
        weighted = rich.M @ difference
        parts = np.abs([inner(rich.comm, term.difference, weighted) for term in terms])
        indicators = enrichment.by_cell(parts @ np.array([term.indicators for term in terms]))
        solution = None
        if not trusts_u:
            allowed = _ALGEBRAIC_FRACTION * float(rich.norm(difference))
            solution = lifting + _solve_again(operator, alpha, load, allowed, size)
        cells, squared_norm = enrichment.squared_norms(u, solution, difference)
        lowest = operator.spectrum.lowest if operator.pencil.range_dimension else 0.0
        beyond = enrichment.squared_errors_beyond(rich, f, alpha, lowest)
    cells.x.array[: len(beyond)] += beyond
    cells.x.scatter_forward()
    indicators = indicators + beyond
    squared_error = float(total(rich.comm, cells.x.array[: len(indicators)].real.sum()))
    relative = math.inf if squared_error else 0.0
    if squared_norm > 0:
        relative = math.sqrt(squared_error / squared_norm)
    return Estimate(MeshError(relative, cells), indicators, enrichment.has_unfitted_jump())


def _projected(pencil: Pencil, load: Array) -> Array:
    """Return a load less its part in the null space, or zero if that leaves only round-off."""
    if not everywhere(pencil.comm, np.isfinite(load)):
        raise ArgumentError("The right-hand side holds NaN or inf; pass finite data.")
    (rest,), (remains,) = outside_null_space(pencil, load[None])
    return np.asarray(remains * rest)


def _solve_again(
    operator: Operator, alpha: float, load: Array, allowed: float, size: float
) -> Array:
    """Return A^-α M⁻¹b to the absolute error ``allowed``, whatever the user's scheme and rtol.

    ``size`` is the rough norm of the result.
    """
    if size == 0:
        return np.zeros_like(load)
    pencil = operator.pencil
    start = pencil.project(operator.mass.solve(load[None]))
    rtol = min(max(allowed / size, _TIGHTEST_RTOL), _ALGEBRAIC_FRACTION)
    return np.asarray(apply_krylov(operator, [lambda lam: lam**-alpha], start, rtol)[0].vectors[0])
