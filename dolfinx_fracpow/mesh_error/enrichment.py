"""The user's forms, load, conditions and null space, carried to the richer space W."""

from dataclasses import replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives, extract_elements

from dolfinx_fracpow.core.linalg.load import Load
from dolfinx_fracpow.core.linalg.parallel import Array, agreement, total
from dolfinx_fracpow.core.linalg.pencil import Pencil
from dolfinx_fracpow.errors import ArgumentError
from dolfinx_fracpow.fem import checks
from dolfinx_fracpow.fem.constraints.periodic import Periodic
from dolfinx_fracpow.fem.form_discretisation import FormDiscretisation

from .embedding import Embedding, summed
from .enriched_conditions import enriched_conditions
from .oscillation import squared_gains, squared_oscillations
from .quadrature import jumps_inside_cells, rule_for_rough_load

# The degrees beyond twice that of W to which a smooth load is integrated at least.
_LOAD_DEGREE_MARGIN = 4


def _rule(integral: Any, W: fem.FunctionSpace, extra: int, is_load: bool) -> dict[str, Any]:
    """Return the quadrature metadata for an integral whose arguments have been moved to W.

    A degree that the user fixed grows by ``extra``, and on towards UFL's estimate until it has
    doubled. The error of the user's quadrature is part of the mesh's, so a load takes more.
    """
    if is_load and (rule := rule_for_rough_load(integral, W)) is not None:
        return rule
    given = integral.metadata().get("quadrature_degree")
    if given is None and not is_load:
        return {}
    degree = int(np.max(estimate_total_polynomial_degree(integral)))
    if given is not None:
        degree = max(given + extra, min(degree, 2 * (given + extra)))
    least = 2 * W.ufl_element().degree + _LOAD_DEGREE_MARGIN if is_load else 0
    return {"quadrature_degree": max(degree, least)}


def _on_space(form: ufl.Form, W: fem.FunctionSpace, extra: int) -> ufl.Form:
    """Return a form with its arguments in W, which raises the integrands' degree by ``extra``."""
    if any(element.is_quadrature for element in extract_elements(form)):
        raise ArgumentError(
            "The error cannot be estimated with a coefficient in a quadrature space, which has no "
            "values between its points; use a DG space."
        )
    form = expand_derivatives(form)
    form = ufl.replace(form, {v: ufl.Argument(W, v.number()) for v in form.arguments()})
    integrals = []
    for integral in form.integrals():
        given = integral.metadata()
        metadata = {key: given[key] for key in given if not key.startswith("quadrature_")}
        metadata |= _rule(integral, W, extra, is_load=len(form.arguments()) == 1)
        integrals.append(integral.reconstruct(metadata=metadata))
    return ufl.Form(integrals)


def check_estimable(discretisation: Any, f: Any, u: Any) -> FormDiscretisation:
    """Return the discretisation, if it and f have a meaning beyond their own space."""
    with agreement(discretisation.comm):
        if not isinstance(discretisation, FormDiscretisation):
            raise ArgumentError(
                "A solver from matrices has no continuous problem to estimate the error against; "
                "build it from a UFL form."
            )
        if not isinstance(discretisation.constraints, Periodic | None):
            raise ArgumentError(
                "A MultiPointConstraint cannot be carried to the space of higher degree in which "
                "the error is estimated; use Periodic."
            )
        if isinstance(f, Load):
            raise ArgumentError(
                "A Load does not say what f is between the dofs, so the error cannot be "
                "estimated; pass f as an expression or a UFL linear form."
            )
        checks.function_in(discretisation.V, u, "u")
        discretisation.check_output(u)
        if not np.isfinite(u.x.array[: discretisation.owned]).all():
            raise ArgumentError("u holds NaN or inf; pass the result of solve(f).")
    return discretisation


class Enrichment:
    """The discretisation on W, and the ``Transfer`` between its free unknowns and the user's.

    Attributes:
        rich: The discretisation on W.
    """

    def __init__(self, discretisation: FormDiscretisation) -> None:
        self._discretisation = discretisation
        self._embedding = embedding = Embedding(discretisation.V)
        W, self._extra = embedding.W, 2 * embedding.extra_degree
        options = dict(discretisation.compiler.form_compiler_options or {})
        options = {key: options[key] for key in options if not key.startswith("quadrature_")}
        compiler = replace(discretisation.compiler, form_compiler_options=options)
        self._function, self._rich_function = (
            fem.Function(space, dtype=PETSc.ScalarType) for space in (discretisation.V, W)
        )
        nullspace = discretisation.nullspace
        if isinstance(nullspace, list | tuple):
            nullspace = [embedding.include(self._with_ghosts(z.x.array)) for z in nullspace]
        bcs, self._boundary_correction = enriched_conditions(embedding, discretisation.bcs)
        a, mass = (
            _on_space(form, W, self._extra) for form in (discretisation.a, discretisation.mass)
        )
        self.rich = FormDiscretisation(
            a, bcs, mass, nullspace, compiler, discretisation.constraints
        )
        self._copies: Array | None = None

    def _with_ghosts(self, values: Array) -> fem.Function:
        self._function.x.array[:] = values
        self._function.x.scatter_forward()
        return self._function

    def load(self, pencil: Pencil, f: Any) -> Array:
        """Return the load on W of an f that the user's discretisation has accepted."""
        if isinstance(f := self._as_form(f), ufl.Form):
            f = _on_space(f, self._embedding.W, self._extra) if f.arguments() else 0
        return self.rich.load(pencil, f)

    def _as_form(self, f: Any) -> Any:
        mass = self._discretisation.mass
        return (
            ufl.replace(mass, {mass.arguments()[1]: f}) if isinstance(f, ufl.core.expr.Expr) else f
        )

    def squared_errors_beyond(self, pencil: Pencil, f: Any, alpha: float, lowest: float) -> Array:
        """Return, for each of this rank's cells, what the part of f outside W adds."""
        W, cells, squares = self._embedding.W, self._embedding.cells, None
        if isinstance(f := self._as_form(f), ufl.Form) and f.arguments():
            squares = squared_oscillations(f, self._discretisation.mass, W, self.rich.compiler)
        if squares is None:
            return np.zeros(cells)
        ratios = self.rich.output(pencil.K_diagonal / pencil.M_diagonal, self._rich_function, False)
        by_cell = ratios.x.array.real.reshape(-1, self._embedding.width)[W.dofmap.list[:cells]]
        free = np.count_nonzero(by_cell, axis=(1, 2))
        # A cell with no free dof takes the largest ratio of any.
        means = np.full(cells, pencil.stiffness)
        np.divide(by_cell.sum(axis=(1, 2)), free, means, where=free > 0)
        return squares * squared_gains(alpha, means, lowest, W.mesh.topology.dim)

    def has_unfitted_jump(self) -> bool:
        """Return whether a ``conditional`` in a or in the mass switches inside a cell."""
        given, compiler = self._discretisation, self.rich.compiler
        return any(jumps_inside_cells(a, given.V.mesh, compiler) for a in (given.a, given.mass))

    def prolong(self, x: Array, with_boundary_data: bool = False) -> Array:
        """Return the same function's coefficients in the richer space."""
        u = self._discretisation.output(x, self._function, with_boundary_data)
        return self.rich.coefficients(self._embedding.include(u, self._rich_function))

    def restrict(self, load: Array) -> Array:
        """Return a load of the richer space as one of the user's."""
        return self._discretisation.restrict(self._embedding.restrict(self._spread(load)))

    def _spread(self, amounts: Array) -> Array:
        """Divide each free unknown's amount equally among its dof and any periodic copies."""
        if self._copies is None:
            self._copies = self.rich.restrict(np.ones_like(self._rich_function.x.array))
        spread = self.rich.output(amounts / self._copies, self._rich_function, False)
        return np.asarray(spread.x.array)

    def squared_norms(
        self, u: fem.Function, solution: Array | None, difference: Array
    ) -> tuple[fem.Function, float]:
        """Return ∫|e|² on each cell, and ∫|u + e|² over all, for e = solution − u + difference.

        Args:
            u: The user's function.
            solution: The exact coefficients in its space, or ``None`` if they are u's.
            difference: What W adds to those, on its free unknowns.
        """
        embedding, mesh = self._embedding, u.function_space.mesh
        error = self.rich.output(difference, None, False)
        error.x.array[:] += self._boundary_correction
        if solution is not None:
            gap = self._discretisation.output(solution, self._function, True).x.array - u.x.array
            error.x.array[:] += embedding.include(self._with_ghosts(gap)).x.array
        cellwise = fem.functionspace(mesh, ("DG", 0))
        square = ufl.inner(ufl.inner(error, error), ufl.TestFunction(cellwise)) * ufl.dx
        form = self.rich.compiler(square, "the error's norm")
        cells = fem.Function(cellwise, dtype=PETSc.ScalarType)
        cells.x.array[:] = np.abs(fem.assemble_vector(form).array)
        cells.x.scatter_forward()
        error.x.array[:] += embedding.include(self._with_ghosts(u.x.array)).x.array
        return cells, float(total(mesh.comm, fem.assemble_vector(form).array.real.sum()))

    def by_cell(self, amounts: Array) -> Array:
        """Divide the amount at each free unknown of W equally among the cells that hold it."""
        W, width = self._embedding.W, self._embedding.width
        dofs = W.dofmap.list[: self._embedding.cells]
        at_nodes = self._spread(amounts).real.reshape(-1, width).sum(axis=1)
        neighbours = summed(W, dofs, np.ones((*dofs.shape, 1)))[:, 0]
        return np.asarray((at_nodes[dofs] / neighbours[dofs]).sum(axis=1))
