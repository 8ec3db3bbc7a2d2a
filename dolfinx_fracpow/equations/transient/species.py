"""One unknown of an equation in time, with its operator, its Dirichlet data and its residual."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from petsc4py import PETSc

from dolfinx_fracpow.core import validation
from dolfinx_fracpow.core.linalg.parallel import EPS, Array, everywhere
from dolfinx_fracpow.core.operator import Operator
from dolfinx_fracpow.core.rational.function import Reals
from dolfinx_fracpow.core.rational.schemes import Minimax
from dolfinx_fracpow.core.shifted.inner_solver import InnerSolver
from dolfinx_fracpow.equations.equation import Equation
from dolfinx_fracpow.fem.compiler import Compiler
from dolfinx_fracpow.solver import FractionalSolver

from .components import Components
from .recycling import Chain, RecycledSpaces

# Maps eigenvalues of L and of S to an array of the shape (results, vectors, eigenvalues).
StepFunctions = Callable[[Reals, Reals], Reals]

# However small a load is, it keeps its leading digit, so that no slow change is lost for good.
_LOOSEST = 0.1
# The relative error of an attempt that only finds out the size of a solution that starts from 0.
_PROBE = 1e-3
# Groups are scaled by powers of this number, so that the scaled vectors seldom change direction.
_UNIT_BASE = 16.0
# Each gains the solver's digits on a harmonic extension with several components.
_REFINEMENTS = 2
_COARSE_GRID = np.linspace(0, 1, 64)


class NotFiniteError(ArithmeticError):
    """A stage has left the range of double precision. Raised on every rank."""


@dataclass(frozen=True)
class Boundary:
    """Dirichlet data at one time, on the free unknowns.

    Attributes:
        key: The loads by which the data enter, which identify them.
        extension: Their harmonic extension w.
        projection: The projection p of w onto the free space.
    """

    key: Array
    extension: Array
    projection: Array


def _identity_solver(u: Any, compiler: Compiler) -> FractionalSolver:
    """Return a solver with A = I, which supplies the L² inner product and no conditions."""
    V = u.function_space
    return FractionalSolver(
        ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx(V.mesh),
        1.0,
        spectrum=(0.5, 2.0),
        progress=False,
        petsc_options={"ksp_type": "cg", "pc_type": "jacobi"},
        petsc_options_prefix="fracevolution_",
        form_compiler_options=compiler.form_compiler_options,
        jit_options=compiler.jit_options,
        entity_maps=compiler.entity_maps,
    )


class Species:
    """What an evolution keeps of one unknown between calls of ``advance``.

    Args:
        solver: The user's solver, or ``None`` for no fractional term.
        F: The residual, or ``None``.
        u: The unknown.
        weight: The weight of the fractional term.
        mobility: The exponent s.
        compiler: Compiles the forms if there is no solver.
    """

    def __init__(
        self, solver: Any, F: Any, u: Any, weight: Any, mobility: float, compiler: Compiler
    ) -> None:
        self.mobility, self.diffuses = mobility, solver is not None
        solver = solver if self.diffuses else _identity_solver(u, compiler)
        try:
            self.equation = Equation(
                "FractionalEvolution", solver, F, u, weight, validation.MAX_ALPHA
            )
        except BaseException:
            if not self.diffuses:
                solver.destroy()
            raise
        self._kept: tuple[Operator, Components, RecycledSpaces] | None = None

    def prepare(self) -> tuple[Operator, Components, RecycledSpaces]:
        """Return the solver's operator, with components and spaces that are new if it is."""
        operator = self.equation.assembled.operator
        if self._kept is None or self._kept[0] is not operator:
            components = Components(self.equation.discretisation, operator.pencil)
            self._kept = operator, components, RecycledSpaces(operator, np.dtype(PETSc.ScalarType))
        return self._kept

    def destroy(self) -> None:
        """Free the spaces, and the solver if it is not the user's."""
        self._kept = None
        if not self.diffuses:
            self.equation.solver.destroy()


class SpeciesAlgebra:
    """The linear algebra of one species during one call of ``advance``.

    ``allowed`` is always the error that each component may have, or 0 where no size is known yet.
    """

    def __init__(self, species: Species) -> None:
        self.equation, self._mobility = species.equation, species.mobility
        self.operator, self.components, self.spaces = species.prepare()
        self.pencil = self.operator.pencil
        self._alpha, weight = self.equation.alpha_and_weight()
        self._weight = weight * species.diffuses
        self._zero = self.equation.discretisation.output(
            np.zeros(self.pencil.local_size), None, False
        )
        # The operator's mass solver is exact, at several times the cost of what a step needs.
        self._mass = InnerSolver(
            self.pencil.M.mat.copy(),
            self.pencil.M_diagonal,
            f"{self.operator.settings.prefix}mass_",
            {"ksp_type": "cg", "pc_type": "jacobi"},
        )
        self._mass.set_up()

    def initial(self, boundary: Boundary | None) -> Array:
        """Return z for the projection of u, which need not meet the conditions."""
        equation, pencil = self.equation, self.pencil
        x = equation.coefficients()
        misfit = equation.discretisation.load(pencil, equation.u, True) - pencil.M @ x
        if not everywhere(pencil.comm, misfit == 0):
            x = x + self.operator.mass.solve(misfit[None])[0]
        return x if boundary is None else x - boundary.extension

    def boundary(self, known: Boundary | None) -> Boundary | None:
        """Return the present Dirichlet data: ``None`` if zero, and ``known`` if they are those."""
        discretisation, pencil = self.equation.discretisation, self.pencil
        if (stiffness := discretisation.boundary_load()) is None:
            return None
        key = np.array([stiffness, discretisation.load(pencil, self._zero, True)])
        if known is not None and everywhere(pencil.comm, key == known.key):
            return known
        extension = self._harmonic(stiffness)
        return Boundary(key, extension, extension - self.operator.mass.solve(key[1:])[0])

    def _harmonic(self, load: Array) -> Array:
        """Return K⁻¹ load. An iterative solve sees only the largest component, unless scaled."""
        components, x = self.components, np.asarray(self.equation.lifting())
        if components.count == 1:
            return x
        inverse = self.equation.assembled.power(1.0, Minimax(), "recurrence", is_reused=True)
        x = x * (components.group_norms(components.sizes(load, True)) > 0)[components.labels]
        # Refinement also serves a small component that K couples to a large one.
        for _ in range(_REFINEMENTS):
            residual = load - self.pencil.K @ x
            units = components.group_norms(components.sizes(residual, True))[components.labels]
            scaled = residual / np.where(units > 0, units, 1)
            x = x + units * inverse.apply(scaled[None]).vectors[0]
        return x

    def _finite_sizes(self, x: Array, is_load: bool = False) -> Reals:
        if (sizes := self.components.sizes(x, is_load)).max() == math.inf:
            raise NotFiniteError
        return sizes

    def coefficients(self, load: Array, guess: Array, h: float, allowed: Reals) -> Array:
        """Return M⁻¹ load − guess, so closely that h S times its error is allowed."""
        pencil, components = self.pencil, self.components
        load = load - pencil.M @ guess
        units = components.group_norms(self._finite_sizes(load, is_load=True))
        if not (is_loaded := units > 0).any():
            return np.zeros_like(load)
        largest = self.operator.spectrum.upper**self._mobility if pencil.range_dimension else 1.0
        errors = components.group_least(allowed)[is_loaded] * self.operator.mass.lower**0.5
        rtols = np.where(errors > 0, errors / (h * largest * units[is_loaded]), _PROBE)
        rtol = min(max(rtols.min(), 100 * EPS), _LOOSEST) / math.sqrt(is_loaded.sum())
        load = load / np.where(is_loaded, units, 1)[components.labels]
        x = self._mass.solve(load[None], rtol)[0][0]
        # The part in the null space is exact, so that what F conserves is conserved.
        x = pencil.project(x) + pencil.null_part(load) if len(pencil.null_vectors) else x
        return np.asarray(units[components.labels] * x)

    def _rates_and_mobilities(self, lam: Reals) -> tuple[Reals, Reals]:
        """Return the eigenvalues of L and of S."""
        mobilities = lam**self._mobility
        return self._weight * (lam > 0) * lam**self._alpha * mobilities, mobilities

    def peak(self, g: Callable[[Reals, Reals], Reals]) -> float:
        """Return the largest value of g(L, S) on a coarse grid over the spectrum, or 0."""
        if not self.pencil.range_dimension:
            return 0.0
        spectrum = self.operator.spectrum
        lam = spectrum.lowest * (spectrum.upper / spectrum.lowest) ** _COARSE_GRID
        return float(g(*self._rates_and_mobilities(lam)).max())

    def apply(self, g: StepFunctions, block: Array, allowed: Reals, chain: Chain | None) -> Array:
        """Return the rows Σ_k g[j, k](L, S) block[k]."""
        components = self.components

        def of_eigenvalues(lam: Reals) -> Reals:
            return g(*self._rates_and_mobilities(lam))

        sizes = np.array([self._finite_sizes(x) for x in block])
        present = components.group_norms(sizes.max(axis=0))
        errors = components.group_least(allowed)
        errors = np.where(errors > 0, errors, _PROBE * present)
        if not (components.groups.any() and present.any()):
            norms = np.hypot.reduce(sizes, axis=1)
            return self.spaces.apply(of_eigenvalues, block, norms, errors.min(), chain)
        # Scale the groups until they may all have about the same error.
        errors = np.where(present > 0, np.clip(errors, EPS**2 * present, present), 1.0)
        units = _UNIT_BASE ** np.floor(np.log(errors) / math.log(_UNIT_BASE))
        scaled = block / units[components.labels]
        norms, error = np.hypot.reduce(sizes / units, axis=1), (errors / units)[present > 0].min()
        results = self.spaces.apply(of_eigenvalues, scaled, norms, error, chain)
        return np.asarray(results * (units * (present > 0))[components.labels])

    def destroy(self) -> None:
        """Free the mass solver."""
        self._mass.destroy()
