"""Refinement to a tolerance on the error against the continuous problem."""

import sys
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from dolfinx.mesh import Mesh, MeshTags

from dolfinx_fracpow.core import validation
from dolfinx_fracpow.core.callbacks import user_callback
from dolfinx_fracpow.core.linalg.parallel import Array, agreement, require_same
from dolfinx_fracpow.core.progress import progress_bar
from dolfinx_fracpow.errors import AccuracyWarning, ArgumentError
from dolfinx_fracpow.fem.types import Form, Function
from dolfinx_fracpow.mesh_error.estimate import UNFITTED_JUMP, Estimate, MeshError, estimate
from dolfinx_fracpow.solver import FractionalSolver, engine_of

from . import marking, refinement

_MIN_TOL = 1e-10
# The solver's rtol on each level, as a fraction of tol.
_RTOL_FRACTION = 0.02
# The fractions of θ that are tried in turn, until the refined mesh is within max_dofs.
_THETA_FRACTIONS = (1, 0.7, 0.4, 0.2)
_REFUSED_KEYWORDS = {
    "rtol": "rtol follows from tol; leave it out.",
    "bcs": "Conditions belong to one mesh; return them from build.",
    "constraints": "Local refinement does not keep the nodes of tied sides matched; leave "
    "constraints out, or refine uniformly and use estimate_error.",
}


@dataclass(frozen=True)
class Level:
    """One mesh of a run.

    Attributes:
        dofs: The dofs on all ranks.
        cells: The cells on all ranks.
        error: The estimated relative L² error.
        seconds: The wall time from the start of the run to the end of this level.
    """

    dofs: int
    cells: int
    error: float
    seconds: float


@dataclass(frozen=True)
class AdaptiveResult:
    """The best solution of a run.

    Attributes:
        u: The solution; its mesh is ``u.function_space.mesh``.
        error: Its estimated error.
        tags: The tags on its mesh.
        history: Every level, in order.
        converged: Whether the error is under ``tol``.
    """

    u: Function
    error: MeshError
    tags: tuple[MeshTags, ...]
    history: tuple[Level, ...] = ()
    converged: bool = False

    def __repr__(self) -> str:
        dofmap = self.u.function_space.dofmap
        dofs = dofmap.index_map.size_global * dofmap.index_map_bs
        return (
            f"<AdaptiveResult, {'converged' if self.converged else 'not converged'}, "
            f"error={self.error.relative:.2e}, {dofs:,} dofs, {len(self.history)} levels>"
        )


def solve_adaptively(
    build: Callable[..., tuple[Any, ...]],
    mesh: Mesh,
    alpha: float,
    *,
    tol: float,
    max_dofs: int = 2_000_000,
    tags: Sequence[MeshTags] = (),
    progress: bool | None = None,
    **solver_keywords: Any,
) -> AdaptiveResult:
    """Solve A^α u = f, refining until the error against the continuous problem is under ``tol``.

    Collective. The first mesh must show the features of f, and be fitted to any jump in the
    coefficients. A ``Function`` in the data is taken as exact on each level.

    Args:
        build: ``build(mesh, *tags)`` returns ``(a, f, bcs)`` on that mesh. A fourth item may be a
            dictionary of the solver's keywords that depend on the mesh, such as ``mass``.
        mesh: The first mesh, of triangles or tetrahedra.
        alpha: The exponent, from 0 up.
        tol: The relative L² error allowed.
        max_dofs: No refined mesh with more dofs is solved on.
        tags: Tags of cells or facets, which follow the refinement.
        progress: Whether rank 0 shows a bar; ``None`` does for long work on a terminal.
        **solver_keywords: Passed to each ``FractionalSolver``, but for ``rtol``, ``bcs`` and
            ``constraints``, which are refused.

    Returns:
        The solution with the least error, its estimate, and the history of the run.

    Raises:
        ArgumentError: If the mesh cannot be refined locally, or the error cannot be estimated.
        FracpowError: If ``build`` raises; its exception is the ``__cause__``.

    Warns:
        AccuracyWarning: If ``tol`` is out of reach, or a coefficient jumps inside cells.

    Example:
        (−Δ)^½ u = 1, to a true error of 0.1 %::

            def build(domain):
                V = fem.functionspace(domain, ("Lagrange", 2))
                a = inner(grad(ufl.TrialFunction(V)), grad(ufl.TestFunction(V))) * dx
                return a, 1.0, [zero_on_boundary(V)]

            u = solve_adaptively(build, square, 0.5, tol=1e-3).u
    """
    start, comm = time.perf_counter(), refinement.check_mesh(mesh).comm
    with agreement(comm):
        tags = refinement.checked_tags(mesh, tags)
        _check_arguments(build, tol, max_dofs, progress, solver_keywords)
    require_same(comm, tol=tol, max_dofs=max_dofs, the_number_of_tags=len(tags))
    plan = marking.Plan(comm, (1 - _RTOL_FRACTION) * tol)
    history: list[Level] = []
    best: AdaptiveResult | None = None
    is_last = False
    obstacle = f"A finer mesh would have more than max_dofs = {max_dofs:,} dofs; raise that or tol."
    with progress_bar(comm, progress, "refining", unit="levels") as bar:
        while True:
            a, f, keywords, dofs = _built(build, mesh, tags, solver_keywords)
            if history and dofs > max_dofs:
                break
            u, found = _solve(a, f, alpha, _RTOL_FRACTION * tol, keywords)
            error, indicators = found.error, found.indicators
            cells = refinement.count_cells(mesh)
            history.append(Level(dofs, cells, error.relative, time.perf_counter() - start))
            bar.set_postfix_str(f"{dofs:,} dofs, error {error.relative:.1e}", refresh=False)
            bar.update()
            plan.record(error.relative, indicators)
            if plan.is_at_its_best:
                best = AdaptiveResult(u, error, tags)
            if plan.is_done or is_last:
                break
            if plan.has_stalled:
                obstacle = (
                    "Refinement has stopped reducing it; check that the solution is in L², and "
                    "leave the scheme's parameters free."
                )
                break
            max_cells = cells * max_dofs / dofs
            finer = _refined_within(mesh, tags, indicators, plan.choose_theta(), max_cells)
            if finer is None:
                break
            mesh, tags, is_last = finer
    assert best is not None
    if found.has_unfitted_jump:
        warnings.warn(UNFITTED_JUMP, AccuracyWarning, stacklevel=2)
    if not plan.is_done:
        warnings.warn(
            f"The error is about {best.error.relative:.1e}, not safely under tol = {tol:.1e}. "
            + obstacle,
            AccuracyWarning,
            stacklevel=2,
        )
    return replace(best, history=tuple(history), converged=plan.is_done)


def _check_arguments(
    build: Any, tol: Any, max_dofs: Any, progress: Any, keywords: Mapping[str, Any]
) -> None:
    if not callable(build) or isinstance(build, Form):
        raise ArgumentError("build must be a function from a mesh, and any tags, to (a, f, bcs).")
    if not _MIN_TOL <= validation.real("tol", tol) < 1:
        raise ArgumentError(f"tol is {tol:g}; pass a value below 1 and no less than {_MIN_TOL:g}.")
    validation.whole("max_dofs", max_dofs, 1, sys.maxsize)
    if progress not in (None, True, False):
        raise ArgumentError(f"progress is {progress!r}; pass True, False or None.")
    for name in ("mass", "nullspace", "entity_maps"):
        if not isinstance(keywords.get(name), str | None):
            raise ArgumentError(
                f"{name} belongs to one mesh; have build return (a, f, bcs, {{'{name}': ...}})."
            )


def _built(
    build: Callable[..., Any], mesh: Mesh, tags: Sequence[MeshTags], keywords: dict[str, Any]
) -> tuple[Any, Any, dict[str, Any], int]:
    """Call ``build``; return a, f, all the solver's keywords, and the number of dofs."""
    with user_callback(mesh.comm, "build"):
        problem = build(mesh, *tags)
    with agreement(mesh.comm):
        match problem:
            case (a, f, bcs):
                pass
            case (a, f, bcs, Mapping() as more):
                keywords = {**keywords, **more}
            case _:
                raise ArgumentError(
                    "build must return (a, f, bcs), or those and a dictionary of keywords."
                )
        if isinstance(f, list | tuple):
            raise ArgumentError("build returned a list for f; a mesh is adapted to just one.")
        for name, reason in _REFUSED_KEYWORDS.items():
            if keywords.get(name) is not None:
                raise ArgumentError(f"solve_adaptively takes no {name}. {reason}")
        dofs = refinement.count_dofs(a, mesh)
    return a, f, {**keywords, "bcs": bcs}, dofs


def _solve(
    a: Any, f: Any, alpha: float, rtol: float, keywords: dict[str, Any]
) -> tuple[Function, Estimate]:
    with FractionalSolver(a, alpha, **{**keywords, "rtol": rtol, "progress": False}) as solver:
        u = solver.solve(f)
        is_exact = solver.info is not None and solver.info.error_estimate <= rtol
        return u, estimate(engine_of(solver).assembled, solver.alpha, f, u, trusts_u=is_exact)


def _refined_within(
    mesh: Mesh, tags: Sequence[MeshTags], indicators: Array, theta: float, max_cells: float
) -> tuple[Mesh, tuple[MeshTags, ...], bool] | None:
    """Return a finer mesh of at most ``max_cells``, its tags, and whether θ had to be lowered."""
    indicators = indicators * refinement.tilt(mesh)
    for fraction in _THETA_FRACTIONS:
        times = marking.refinements(mesh.comm, indicators, fraction * theta)
        finer, finer_tags = refinement.refined(mesh, times, tags)
        if refinement.count_cells(finer) <= max_cells:
            return finer, finer_tags, fraction < 1
    return None
