"""The operator A = M⁻¹K with all that its functions share: solvers and spectral bounds."""

import math
from contextlib import ExitStack

from ..linalg.pencil import Pencil
from ..settings import Settings
from ..shifted.groups import ShiftGroups
from ..shifted.mass import MassSolver
from ..shifted.memory import default_factor_memory
from ..shifted.options import with_defaults
from ..shifted.systems import Keep, ShiftedSystems, Work
from .bounds import Spectrum, find_spectrum


class Operator:
    """Bounds the spectrum of a pencil, which it does not own, and holds its solvers."""

    def __init__(self, pencil: Pencil, settings: Settings) -> None:
        self.pencil, self.settings = pencil, settings
        comm, prefix, memory = pencil.comm, settings.prefix, settings.factor_memory
        options = with_defaults(settings.options, prefix, comm.size, pencil.dimension)
        memory = default_factor_memory(comm) if memory is None else memory
        # Pruning may leave the pattern unsymmetric, which not every solver accepts.
        is_mumps = options.get("pc_factor_mat_solver_type") == "mumps"
        prunes = is_mumps and settings.strategy != "recurrence"
        self._groups: ShiftGroups | None = None
        self.spectrum = Spectrum(math.nan, math.nan, math.nan, 0.0)
        self.is_direct, self.factor_report = True, None
        with ExitStack() as stack:
            self.systems = ShiftedSystems(pencil, prefix, options, memory, prunes)
            stack.callback(self.systems.destroy)
            self.mass = MassSolver(pencil, prefix, options, self.systems.work)
            stack.callback(self.mass.destroy)
            if pencil.rank > 0:
                self.spectrum = find_spectrum(
                    self.systems, self.mass, settings.rtol, settings.spectrum, settings.delta
                )
                self.systems.lowest_eigenvalue = self.spectrum.lower
                probe = self.systems.factor(0.0, Keep.NO)
                self.is_direct, self.factor_report = probe.is_direct, probe.report
            self._resources = stack.pop_all()

    @property
    def groups(self) -> ShiftGroups | None:
        """The groups that share out the shifts, made on first use; ``None`` if there is one."""
        if self._groups is None and self.settings.shift_groups > 1:
            self.systems.release_scratch()
            self._groups = ShiftGroups(self.systems, self.settings.shift_groups)
            self._resources.callback(self._groups.destroy)
        return self._groups

    def trim(self) -> None:
        """Free the factors that may not be kept."""
        self.systems.trim()
        if self._groups is not None:
            self._groups.systems.trim()

    def take_work(self) -> Work:
        """Return the work since the last call."""
        work, self.systems.work = self.systems.work, Work()
        return work

    def destroy(self) -> None:
        """Free the solvers."""
        self._resources.close()
