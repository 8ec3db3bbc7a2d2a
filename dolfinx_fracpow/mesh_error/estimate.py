"""The error against the continuous problem."""

import math
from contextlib import ExitStack
from dataclasses import dataclass

import numpy as np

from dolfinx_fracpow.core.assembled import AssembledProblem
from dolfinx_fracpow.core.linalg.parallel import EPS, Array, everywhere, inner, total
from dolfinx_fracpow.core.linalg.pencil import Pencil
from dolfinx_fracpow.core.operator import Operator
from dolfinx_fracpow.core.strategies.krylov.iteration import apply_krylov
from dolfinx_fracpow.errors import ArgumentError, OperatorError
from dolfinx_fracpow.fem.types import Function, RightHandSide

from .enrichment import Enrichment, check_estimable
from .two_level import UNFIT_FORM, TwoLevels

# The richer space sees all of a smooth error, and 0.8 of that of a layer or a re-entrant corner.
_UNSEEN = 1.1
# The share of the mesh's error to which the solution on the user's space is computed again.
_ALGEBRAIC_SHARE = 0.01
_TIGHTEST_RTOL = 1e-11


@dataclass(frozen=True)
class MeshError:
    """The estimated error of a solution against that of the continuous problem.

    Attributes:
        relative: The L² norm of the error over that of the true solution.
        cells: A DG0 function that holds the squared L² norm of the error on each cell.
    """

    relative: float
    cells: Function


def estimate_error(
    assembled: AssembledProblem, alpha: float, f: RightHandSide, u: Function
) -> MeshError:
    """Estimate the error of any u, the part that comes from the solver's tolerance included."""
    return error_and_origins(assembled, alpha, f, u, trusts_u=False)[0]


def error_and_origins(
    assembled: AssembledProblem, alpha: float, f: RightHandSide, u: Function, trusts_u: bool
) -> tuple[MeshError, Array]:
    """Return the error, and how much of its square each of this rank's own cells causes.

    The two differ: a corner spreads its error over the whole mesh. With ``trusts_u``, u is taken
    for the exact solution on its space.
    """
    operator = assembled.operator
    problem = check_estimable(assembled.discretisation, f, u)
    assembled.require_symmetric("The estimate of the error")
    if alpha < 0:
        raise ArgumentError(
            f"alpha is {alpha:g}, but the error can be estimated only for alpha ≥ 0: a positive "
            "power of A need not take f to a function in L²."
        )
    load = _effective(operator.pencil, problem.load(operator.pencil, f))
    boundary_load = problem.boundary_load()
    enrichment = Enrichment(problem)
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
        rich_load = _effective(rich, enrichment.load(rich, f))

        levels = TwoLevels(operator, rich, enrichment)
        stack.callback(levels.destroy)
        terms, lifting = levels.power(alpha, load, rich_load), np.zeros_like(load)
        size = float(operator.pencil.norm(np.sum([term.solution for term in terms], axis=0)))
        rich_boundary_load = enrichment.rich.boundary_load()
        if boundary_load is not None and rich_boundary_load is not None:
            terms.append(levels.solve(0.0, boundary_load, rich_boundary_load, True))
            lifting = terms[-1].solution
        difference = _UNSEEN * np.sum([term.difference for term in terms], axis=0)
        weighted = rich.M @ difference
        shares = np.abs([inner(rich.comm, term.difference, weighted) for term in terms])
        origins = enrichment.by_cell(shares @ np.array([term.indicators for term in terms]))
        solution = None
        if not trusts_u:
            allowed = _ALGEBRAIC_SHARE * float(rich.norm(difference))
            solution = lifting + _solve_again(operator, alpha, load, allowed, size)
        cells, square = enrichment.squares(u, solution, difference)
    error = float(total(problem.comm, cells.x.array[: len(origins)].real.sum()))
    relative = math.sqrt(error / square) if square > 0 else math.inf if error else 0.0
    return MeshError(relative, cells), origins


def _effective(pencil: Pencil, load: Array) -> Array:
    """Return a load less its part in the null space, or zero if that leaves only round-off."""
    if not everywhere(pencil.comm, np.isfinite(load)):
        raise ArgumentError("The right-hand side holds NaN or inf; pass finite data.")
    rest = pencil.project_load(pencil.project_load(load))
    return rest if pencil.load_size(rest) > 50 * EPS * pencil.load_size(load) else 0 * rest


def _solve_again(
    operator: Operator, alpha: float, load: Array, allowed: float, size: float
) -> Array:
    """Return A^-α M⁻¹b, of about the norm ``size``, whatever the user's scheme and rtol are."""
    if size == 0:
        return np.zeros_like(load)
    pencil = operator.pencil
    start = pencil.project(operator.mass.solve(load[None]))
    rtol = min(max(allowed / size, _TIGHTEST_RTOL), _ALGEBRAIC_SHARE)
    return np.asarray(apply_krylov(operator, [lambda lam: lam**-alpha], start, rtol)[0].vectors[0])
