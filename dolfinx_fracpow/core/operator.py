"""The operator A = M⁻¹K with all that its functions share: solvers and spectral bounds."""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial

from tqdm import tqdm

from .accuracy.rounding import Rounding
from .linalg.pencil import Pencil
from .multigrid.hierarchy import Hierarchy
from .progress import progress_bar
from .settings import Settings
from .shifted.factor_reuse import Analyses
from .shifted.groups import ShiftGroups
from .shifted.mass import MassSolver
from .shifted.memory import default_factor_memory
from .shifted.options import database_under, under, with_defaults
from .shifted.poles import Plan
from .shifted.routes import Route, names_a_solver
from .shifted.systems import Keep, ShiftedSystems
from .shifted.work import Work
from .spectrum.bounds import Spectrum, find_spectrum, sharpened, solve_with_K
from .spectrum.without_factor import bound_by_multigrid, bound_with_named_cg


class Operator:
    """Bounds the spectrum of a pencil, which it does not own, and holds its solvers.

    Attributes:
        chooses_routes: Whether the user has left open how each shifted system is solved.
        is_direct: Whether ``systems.factor`` gives direct solvers.
        is_definite: Whether the bounds have shown that there is no negative eigenvalue.
        hierarchy: The shared hierarchy, if it converges fast enough for every shift.
        krylov_plan: The poles of its Krylov spaces, once the first of them has been planned.
    """

    hierarchy: Hierarchy | None = None
    krylov_plan: Plan | None = None

    def __init__(
        self, pencil: Pencil, settings: Settings, analyses: Analyses | None = None
    ) -> None:
        self.pencil, self.settings = pencil, settings
        comm, prefix, memory = pencil.comm, settings.prefix, settings.factor_memory
        options = with_defaults(settings.options, prefix, comm.size, pencil.dimension)
        memory = default_factor_memory(comm) if memory is None else memory
        # Pruning may leave the pattern unsymmetric, which not every solver accepts.
        is_mumps = options.get("pc_factor_mat_solver_type") == "mumps"
        prunes = is_mumps and settings.strategy != "recurrence"
        self._groups: ShiftGroups | None = None
        self.spectrum = Spectrum(math.nan, math.nan, math.nan, 0.0)
        given = settings.options | database_under(prefix)
        is_linear = settings.strategy == "recurrence"
        self.chooses_routes = not (is_linear or names_a_solver(given))
        # With no solver named, a limit or a monitor is meant for whichever one iterates.
        general = {key: given[key] for key in given if key.startswith("ksp_")}
        cg_options = (general if self.chooses_routes else {}) | under("cg_", given)
        self.is_direct = self.is_definite = True
        self._outer_loops = 0
        with ExitStack() as stack:
            self.systems = ShiftedSystems(
                pencil, prefix, options, memory, prunes, cg_options, analyses
            )
            stack.callback(self.systems.destroy)
            self.mass = MassSolver(pencil, prefix, options, self.systems.work)
            stack.callback(self.mass.destroy)
            if pencil.range_dimension > 0:
                self._bound_spectrum(is_linear)
            self._resources = stack.pop_all()

    def _bound_spectrum(self, is_linear: bool) -> None:
        systems, settings = self.systems, self.settings
        low_end = None
        if self.chooses_routes:
            low_end = bound_by_multigrid(systems, is_requested=settings.strategy == "multishift")
        elif not is_linear:
            low_end = bound_with_named_cg(systems)
        self.spectrum = find_spectrum(systems, self.mass, settings, low_end)
        systems.lowest_eigenvalue = self.spectrum.lower
        if systems.route_of_K is Route.FACTOR:
            solver = systems.factor(0.0, Keep.NO)
            self.is_direct = solver.is_direct
            has_inertia = solver.report is not None and solver.report.negative_pivots == 0
            self.is_definite = has_inertia or solver.meets_negative_directions
        else:
            self.hierarchy = systems.iterative.hierarchy

    def sharpen(self) -> None:
        """Move the lower bound up close to λ_min."""
        if not self.spectrum.is_sharp:
            self.spectrum = sharpened(self.spectrum, self.systems, self.mass)

    @property
    def rounding(self) -> Rounding:
        """The model of this operator's round-off."""
        spectrum, mass, systems = self.spectrum, self.mass, self.systems
        return Rounding(
            self.pencil,
            spectrum.lowest,
            spectrum.upper,
            spectrum.round_off,
            self.pencil.stiffness,
            mass.lower,
            mass.solve,
            partial(solve_with_K, systems),
        )

    @property
    def groups(self) -> ShiftGroups | None:
        """The groups that share out the shifts, made on first use; ``None`` if there is one."""
        if self._groups is None and self.settings.shift_groups > 1:
            self.systems.release_scratch()
            self._groups = ShiftGroups(self.systems, self.settings.shift_groups)
            self._resources.callback(self._groups.destroy)
        return self._groups

    def progress_bar(self, name: str, solves: int | None) -> "tqdm[None]":
        """Return a bar that counts solves, hidden inside ``outer_loop``."""
        wanted = False if self._outer_loops else self.settings.progress
        return progress_bar(self.pencil.comm, wanted, name, solves)

    @contextmanager
    def outer_loop(self) -> Iterator[None]:
        """Run many short solves: hide their bars, and then free the factors that may not stay."""
        self._outer_loops += 1
        try:
            yield
        finally:
            self._outer_loops -= 1
            self.trim()

    def trim(self) -> None:
        """Free the factors that may not be kept."""
        self.systems.trim()
        if self._groups is not None:
            self._groups.systems.trim()

    def take_work(self) -> Work:
        """Return the work since the last call."""
        return self.systems.work.take()

    def destroy(self) -> None:
        """Free the solvers."""
        self._resources.close()
        self.hierarchy = None
