"""The user's problem once more, on a space of higher degree."""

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


def _on_space(form: ufl.Form, W: fem.FunctionSpace, extra: int, least: int = 0) -> ufl.Form:
    """Return a form with its arguments in W, and quadrature that is fit for them.

    A degree that the user fixed grows by ``extra``, and none is under ``least``.
    """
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
        if least or "quadrature_degree" in given:
            fixed = given.get("quadrature_degree", -extra) + extra
            degree = int(np.max(estimate_total_polynomial_degree(integral)))
            metadata["quadrature_degree"] = max(least, fixed or degree, min(degree, 2 * fixed))
        integrals.append(integral.reconstruct(metadata=metadata))
    return ufl.Form(integrals)


def check_estimable(problem: Any, f: Any, u: Any) -> FormDiscretisation:
    """Return the problem, if it and f have a meaning beyond their own space."""
    with agreement(problem.comm):
        if not isinstance(problem, FormDiscretisation):
            raise ArgumentError(
                "A solver from matrices has no continuous problem to estimate the error against; "
                "build it from a UFL form."
            )
        if not isinstance(problem.constraints, Periodic | None):
            raise ArgumentError(
                "A MultiPointConstraint cannot be carried to the space of higher degree in which "
                "the error is estimated; use Periodic."
            )
        if isinstance(f, Load):
            raise ArgumentError(
                "A Load does not say what f is between the dofs, so the error cannot be "
                "estimated; pass f as an expression or a UFL linear form."
            )
        checks.function_in(problem.V, u, "u")
        problem.check_output(u)
        if not np.isfinite(u.x.array[: problem.owned]).all():
            raise ArgumentError("u holds NaN or inf; pass the result of solve(f).")
    return problem


class Enrichment:
    """A problem on the richer space of an ``Embedding``, and the maps between the free unknowns.

    Attributes:
        rich: The problem on that space.
    """

    def __init__(self, problem: FormDiscretisation) -> None:
        self._problem = problem
        self._embedding = embedding = Embedding(problem.V)
        W, self._extra = embedding.W, 2 * embedding.extra_degree
        options = dict(problem.compiler.form_compiler_options or {})
        options = {key: options[key] for key in options if not key.startswith("quadrature_")}
        compiler = replace(problem.compiler, form_compiler_options=options)
        self._function, self._rich_function = (
            fem.Function(space, dtype=PETSc.ScalarType) for space in (problem.V, W)
        )
        nullspace = problem.nullspace
        if isinstance(nullspace, list | tuple):
            nullspace = [embedding.include(self._with_ghosts(z.x.array)) for z in nullspace]
        bcs, self._surplus = enriched_conditions(embedding, problem.bcs)
        a, mass = (_on_space(form, W, self._extra) for form in (problem.a, problem.mass))
        self.rich = FormDiscretisation(a, bcs, mass, nullspace, compiler, problem.constraints)
        self._copies: Array | None = None

    def _with_ghosts(self, values: Array) -> fem.Function:
        self._function.x.array[:] = values
        self._function.x.scatter_forward()
        return self._function

    def load(self, pencil: Pencil, f: Any) -> Array:
        """Return the load of an f that the user's problem has accepted."""
        W = self._embedding.W
        if isinstance(f, ufl.core.expr.Expr):
            f = ufl.replace(self._problem.mass, {self._problem.mass.arguments()[1]: f})
        if isinstance(f, ufl.Form):
            # UFL takes a jump for a constant, and the error of its quadrature is part of ours.
            least = 2 * W.ufl_element().degree + 4
            f = _on_space(f, W, self._extra, least) if f.arguments() else 0
        return self.rich.load(pencil, f)

    def prolong(self, x: Array, with_boundary_data: bool = False) -> Array:
        """Return the same function's coefficients in the richer space."""
        u = self._problem.output(x, self._function, with_boundary_data)
        return self.rich.coefficients(self._embedding.include(u, self._rich_function))

    def restrict(self, load: Array) -> Array:
        """Return a load of the richer space as one of the user's."""
        return self._problem.restrict(self._embedding.restrict(self._spread(load)))

    def _spread(self, amounts: Array) -> Array:
        """Share each free unknown's amount among the dofs that periodicity makes copies of it."""
        if self._copies is None:
            self._copies = self.rich.restrict(np.ones_like(self._rich_function.x.array))
        spread = self.rich.output(amounts / self._copies, self._rich_function, False)
        return np.asarray(spread.x.array)

    def squares(
        self, u: fem.Function, solution: Array | None, difference: Array
    ) -> tuple[fem.Function, float]:
        """Return ∫|e|² on each cell and ∫|u + e|², where e takes u to the better solution.

        Args:
            u: The user's function.
            solution: The exact coefficients in its space, or ``None`` if they are u's.
            difference: What the richer space adds to those.
        """
        embedding, mesh = self._embedding, u.function_space.mesh
        error = self.rich.output(difference, None, False)
        error.x.array[:] += self._surplus
        if solution is not None:
            gap = self._problem.output(solution, self._function, True).x.array - u.x.array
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
        """Share out amounts at the richer free unknowns among this rank's own cells."""
        W, width = self._embedding.W, self._embedding.width
        dofs = W.dofmap.list[: self._embedding.cells]
        at_nodes = self._spread(amounts).real.reshape(-1, width).sum(axis=1)
        neighbours = summed(W, dofs, np.ones((*dofs.shape, 1)))[:, 0]
        return np.asarray((at_nodes[dofs] / neighbours[dofs]).sum(axis=1))
