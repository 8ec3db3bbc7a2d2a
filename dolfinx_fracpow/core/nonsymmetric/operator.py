"""The operator of an accretive pencil: its field of values, and solvers that need no symmetry."""

from collections.abc import Mapping
from contextlib import ExitStack, suppress
from dataclasses import replace

from dolfinx_fracpow.core.accuracy.rounding import Rounding
from dolfinx_fracpow.core.linalg.parallel import Array
from dolfinx_fracpow.core.linalg.pencil import Pencil
from dolfinx_fracpow.core.operator import Operator
from dolfinx_fracpow.core.rational.field_of_values import Rectangle
from dolfinx_fracpow.core.settings import Settings
from dolfinx_fracpow.core.shifted.inner_solver import InnerSolver
from dolfinx_fracpow.core.shifted.matrices import shifted_matrix
from dolfinx_fracpow.core.shifted.options import database_under, with_defaults
from dolfinx_fracpow.core.shifted.routes import Route
from dolfinx_fracpow.core.shifted.systems import Keep, ShiftedSystems
from dolfinx_fracpow.core.strategies.definiteness import definite_operator
from dolfinx_fracpow.errors import ArgumentError, NotDefiniteError, OperatorError, SolveError

from .budget import skew_amplification
from .pencil import NOT_ACCRETIVE, AccretivePencil, Skew
from .poles import MOST_ITERATIONS, plan_for_field

_Unfit = dict[str, tuple[str, ...]]
_NEED_REAL_SYMMETRY: _Unfit = {"pc_type": ("cholesky", "icc")}
_NEED_HERMITIAN: _Unfit = {"ksp_type": ("cg", "pipecg", "groppcg", "cr", "minres", "symmlq")}
# Such systems are well conditioned, so a longer restart would only cost orthogonalisation.
_JACOBI_GMRES = {
    "ksp_type": "gmres",
    "ksp_gmres_restart": 8,
    "ksp_max_it": 4 * MOST_ITERATIONS,
    "ksp_pc_side": "right",
    "pc_type": "jacobi",
}


def _with_lu(settings: Settings, pencil: Pencil, unfit: _Unfit) -> Settings:
    """Return the settings with LU in place of Cholesky, and refuse options that are unfit."""
    chosen = settings.options | database_under(settings.prefix)
    for key, values in unfit.items():
        if chosen.get(key) in values:
            raise ArgumentError(
                f"The inner solver's {key} is '{chosen[key]}', which needs a symmetry that this "
                "form lacks. Leave it out, or use 'pc_type': 'lu', or 'ksp_type': 'gmres' with a "
                "preconditioner such as 'gamg'."
            )
    usual = with_defaults(settings.options, settings.prefix, pencil.comm.size, pencil.dimension)
    if usual["pc_type"] != "cholesky":
        return settings
    return replace(settings, options=settings.options | {"pc_type": "lu"})


def _for_hermitian_part(settings: Settings, pencil: Pencil) -> Settings:
    # Complex MUMPS has no Hermitian Cholesky factorisation.
    return settings if pencil.is_symmetric else _with_lu(settings, pencil, _NEED_REAL_SYMMETRY)


class AccretiveOperator(Operator):
    """An operator that is not Hermitian, built on the operator of its Hermitian part.

    That one, which this owns, gives ``spectrum``, ``mass`` and the predicted costs. Then
    ‖(A + σ)⁻¹‖ ≤ 1/(spectrum.lower + σ), which is all that the recurrence asks of a spectrum.
    ``pencil`` and ``systems`` are those of the whole K.

    Attributes:
        field: A rectangle that holds the field of values in the mass inner product.
        plan: The poles of its Krylov spaces.
    """

    def __init__(
        self,
        pencil: Pencil,
        hermitian: Operator,
        skew: Skew,
        settings: Settings,
        options: Mapping[str, object],
    ) -> None:
        # Operator's own constructor would bound the spectrum, which ``hermitian`` has done.
        self.pencil, self.settings, self.mass = pencil, settings, hermitian.mass
        self._groups, self._outer_loops = None, 0
        self._by_jacobi: dict[float, InnerSolver] = {}
        self._amplification, bounds = skew_amplification(skew), hermitian.spectrum
        self.spectrum = replace(bounds, round_off=bounds.round_off * self._amplification)
        self.field = Rectangle(bounds.lower, bounds.upper, skew.over_mass / self.mass.lower)
        with ExitStack() as stack:
            stack.callback(hermitian.destroy)
            self.plan = plan_for_field(hermitian, self.field, settings.rtol)
            # No more systems are solved with H, so its factors can make room for those of K.
            of_H = hermitian.systems
            of_H.destroy()
            self.systems = ShiftedSystems(pencil, settings.prefix, options, of_H.memory)
            stack.callback(self.systems.destroy)
            self.systems.work, self.systems.lowest_eigenvalue = of_H.work, bounds.lower
            self._resources = stack.pop_all()

    @property
    def rounding(self) -> Rounding:
        """The model of round-off, with the entries of the skew part counted."""
        rounding = super().rounding
        stiffness = rounding.stiffness * self._amplification
        return replace(rounding, upper=self.field.reach, stiffness=stiffness)

    def sharpen(self) -> None:
        """Keep the lower bound: only solves with the Hermitian part could move it."""

    def solve_by_jacobi(self, shift: float, loads: Array, rtol: float) -> tuple[Array, Array]:
        """Solve (K + σM) x = b for a large shift σ, by GMRES with Jacobi's preconditioner.

        The result is that of ``systems.solve``. If GMRES fails, the shift gets a factor for good.
        """
        pencil, systems = self.pencil, self.systems
        if shift not in systems.factored_shifts:
            if shift not in self._by_jacobi:
                mat, prefix = shifted_matrix(pencil, shift), f"{systems.prefix}gmres_"
                solver = InnerSolver(mat, pencil.M_diagonal, prefix, _JACOBI_GMRES, False)
                self._by_jacobi[shift] = solver
                self._resources.callback(solver.destroy)
                solver.set_up()
            solver = self._by_jacobi[shift]
            before = solver.iterations
            with suppress(SolveError):
                x, residuals = solver.solve(pencil.project_load(loads), rtol)
                systems.work.count(Route.JACOBI.value, len(loads), solver.iterations - before)
                return pencil.project(x), residuals
        return systems.solve(shift, loads, rtol, Keep.YES)


def accretive_operator(pencil: AccretivePencil, settings: Settings) -> Operator:
    """Return the operator of a pencil, or raise if it is not accretive.

    A Hermitian one has real eigenvalues, so it gets the ordinary operator and strategies.
    """
    hermitian, skew = pencil.split()
    if skew is None or pencil.range_dimension == 0:
        return definite_operator(hermitian, _for_hermitian_part(settings, hermitian))
    by_lu = _with_lu(settings, pencil, _NEED_REAL_SYMMETRY | _NEED_HERMITIAN)
    options = with_defaults(by_lu.options, settings.prefix, pencil.comm.size, pencil.dimension)
    # The tolerance decides whether round-off is worth a sharp estimate, and S adds to round-off.
    stricter = replace(settings, rtol=settings.rtol / skew_amplification(skew))
    try:
        of_H = definite_operator(hermitian, _for_hermitian_part(stricter, hermitian))
    except NotDefiniteError as error:
        raise OperatorError(NOT_ACCRETIVE) from error
    return AccretiveOperator(pencil, of_H, skew, settings, options)
