"""Fractional solves on pyadjoint's tape. Needs dolfinx-adjoint, which is optional."""

from .core.linalg.parallel import agreement
from .errors import ArgumentError
from .fem.types import Function, RightHandSide
from .solver import FractionalSolver, derivatives_of, engine_of

try:
    import dolfinx_adjoint
    import pyadjoint
except ImportError as error:
    raise ImportError(
        "dolfinx_fracpow.adjoint needs dolfinx-adjoint; see docs/install.md for how to "
        "install it. FractionalSolver.gradient works without it."
    ) from error

from .derivatives.tape.solve_block import SolveBlock

__all__ = ["solve"]


def solve(solver: FractionalSolver, f: RightHandSide, u: Function | None = None) -> Function:
    """Return ``solver.solve(f, u)``, and record it on pyadjoint's tape.

    The tape can replay the solve, and take its adjoint and its tangent, but no Hessian. It follows
    each ``dolfinx_adjoint.Function`` and ``dolfinx_adjoint.Constant`` in ``a``, ``mass`` and ``f``.
    Everything else, α included, is replayed with the value that it has now. The solver is updated
    first if a coefficient of its forms has changed. Collective.

    Args:
        solver: A solver from symmetric forms. It must outlive the tape.
        f: One right-hand side, as for ``FractionalSolver.solve``.
        u: The ``dolfinx_adjoint.Function`` to write into. It may be, or stand in, ``f``.

    Returns:
        ``u``, or a new ``dolfinx_adjoint.Function``.

    Raises:
        ArgumentError: If the solver is from matrices or has ``symmetric=False``, if ``f`` is a
            list, or if ``u`` is a plain ``Function``. A sweep of the tape raises it if it needs a
            derivative with respect to Dirichlet values.

    Example:
        >>> u = adjoint.solve(solver, f)
        >>> J = dolfinx_adjoint.assemble_scalar(u**2 * ufl.dx)
        >>> dJ_df = pyadjoint.ReducedFunctional(J, pyadjoint.Control(f)).derivative()
    """
    engine, derivatives = engine_of(solver), derivatives_of(solver)
    discretisation = derivatives.discretisation("adjoint.solve")
    with agreement(discretisation.comm):
        if isinstance(f, list | tuple):
            raise ArgumentError("f is a list; call adjoint.solve for each load.")
        if u is not None and not isinstance(u, dolfinx_adjoint.Function):
            raise ArgumentError("The tape cannot follow this u; pass a dolfinx_adjoint.Function.")
    u = dolfinx_adjoint.Function(discretisation.V) if u is None else u
    engine.follow_coefficients()
    block = SolveBlock(engine, derivatives, f) if pyadjoint.annotate_tape() else None
    engine.solve(engine.alpha, f, u)
    if block is not None:
        pyadjoint.get_working_tape().add_block(block)
        block.add_output(u.create_block_variable())
    return u
