"""The levels of a pencil, and the V-cycle on them."""

from contextlib import ExitStack
from dataclasses import replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from petsc4py import PETSc

from dolfinx_fracpow.core.linalg.parallel import Array, components, everywhere, largest, total
from dolfinx_fracpow.core.linalg.pencil import Pencil

from .coarsening import Grid, coarsen
from .halo import Halo
from .kernel import WIDE, Kernel, Layout, kernels
from .level import Coarsest, Level, Rows

# A last grid with more unknowns is only smoothed. PETSc stops that early where the couplings are
# weak, as under a strong reaction term.
_MOST_DENSE = 600
# Where σ exceeds this part of a level's largest K_ii/M_ii, K + σM is so well conditioned that
# coarser levels save no iteration on P1 Laplacians.
_MASS_DOMINATES = 0.15
# The largest diagonal entry of K or M over the least. Beyond it, products of entries and
# residuals would leave the range of single precision, 1e±38.
_MOST_CONTRAST = 1e20
_CACHE_LINE = 64


def lanes_array(rows: int, lanes: int, dtype: np.dtype | type) -> Array:
    """Return a vector of zeros whose rows do not straddle cache lines."""
    size = rows * lanes * np.dtype(dtype).itemsize
    memory = np.zeros(size + _CACHE_LINE, np.uint8)
    first = -memory.ctypes.data % _CACHE_LINE
    return memory[first : first + size].view(dtype).reshape(rows, lanes)


def _real_null_loads(pencil: Pencil) -> Array:
    """Return MZ for a real basis Z. K is real, so Re z and Im z are null vectors if z is."""
    Z, loads = pencil.null_vectors, pencil.null_loads
    if not (np.iscomplexobj(Z) and len(Z)):
        return np.ascontiguousarray(loads.real)
    parts, loads = np.vstack([Z.real, Z.imag]), np.vstack([loads.real, loads.imag])
    values, mixes = np.linalg.eigh(components(pencil.comm, parts, loads))
    return np.asarray((mixes[:, len(Z) :] / np.sqrt(values[len(Z) :])).T @ loads)


class Hierarchy:
    """The levels of a pencil, which serve every shift. ``build_hierarchy`` makes one.

    Attributes:
        pencil: The matrices, which this does not own.
        scales: The factors on K and M in the levels, which make the largest diagonal entries 1.
        exact: The finest grid in double precision.
        levels: Those that are smoothed, from the finest down.
        coarsest: The level below those, unless that is too large to solve exactly.
        inverse_mass: The inverse of M's diagonal.
        null_loads: MZ, for a real and orthonormal basis Z of the null space.
        on_null_space: The eigenvalue τ that the cycle and the iteration give to the null space.
        complexity: The entries of all levels over those of the finest.
    """

    def __init__(self, pencil: Pencil, grids: list[Grid], found: dict[Layout, Kernel]) -> None:
        self.pencil, self._kernels, comm = pencil, found, pencil.comm
        diagonals = pencil.K_diagonal, pencil.M_diagonal
        self.scales = np.array([1 / largest(comm, diagonal) for diagonal in diagonals])
        entries = total(comm, [len(grid.M) for grid in grids])
        self.complexity = float(entries.sum() / entries[0])
        self._prolongations = [(a.P, b.ranges) for a, b in pairwise(grids) if a.P is not None]
        self.coarsest: Coarsest | None = None
        if len(grids) > 1 and grids[-1].ranges[-1] <= _MOST_DENSE:
            self.coarsest = Coarsest(comm, grids.pop(), self.scales, len(pencil.null_vectors))
        self.inverse_mass, self.null_loads = 1 / pencil.M_diagonal, _real_null_loads(pencil)
        self.on_null_space = pencil.stiffness
        if self.coarsest is not None:
            self.on_null_space = self.coarsest.lowest * self.scales[1] / self.scales[0]
        self.levels: list[Level] = []
        self._cycles: dict[Layout, Cycle] = {}
        with ExitStack() as stack:
            halos = []
            for grid, finer in zip(grids, [None, *grids], strict=False):
                readers = [grid.K, finer.P] if finer and finer.P else [grid.K]
                halos.append(Halo(comm, grid.ranges, [matrix.columns for matrix in readers]))
                stack.callback(halos[-1].destroy)
            for grid, halo, coarser in zip(grids, halos, [*halos[1:], None], strict=True):
                rows, P = Rows(grid, halo), None
                if grid.P is not None:
                    columns = coarser.local(grid.P.columns) if coarser else grid.P.columns
                    P = grid.P.start, columns, grid.P.values
                if not self.levels:
                    self.exact = rows
                self.levels.append(Level(comm, found[WIDE], rows, halo, self.scales, P))
            self._resources = stack.pop_all()

    @cached_property
    def prolongations(self) -> list[PETSc.Mat]:
        """Those of the levels as PETSc's matrices, from the finest down. Collective at first."""
        comm, matrices = self.pencil.comm, []
        for rows, ranges in self._prolongations:
            rows = replace(rows, values=rows.values.astype(PETSc.ScalarType))
            matrices.append(rows.as_matrix(comm, int(np.diff(ranges)[comm.rank])))
            self._resources.callback(matrices[-1].destroy)
        return matrices

    def cycle(self, layout: Layout) -> "Cycle":
        """Return the V-cycle for a layout. Its vectors are kept, and shared by all its users."""
        if layout not in self._cycles:
            self._cycles[layout] = Cycle(self, self._kernels[layout])
        return self._cycles[layout]

    def drop_coarse_levels(self) -> None:
        """Leave only Gauss–Seidel on the finest level, which still serves large shifts."""
        self._cycles.clear()
        self._prolongations.clear()
        self.levels, self.coarsest, self.complexity = self.levels[:1], None, 1.0

    def destroy(self) -> None:
        """Free the star forests and the vectors."""
        self._resources.close()
        self._cycles.clear()
        self.levels.clear()
        self._prolongations.clear()


class Cycle:
    """z = B b for each lane, where B ≈ (K + σM)⁻¹/scales[0] is symmetric and positive definite.

    It has one forward Gauss–Seidel sweep on the way down, and one backward sweep on the way up.
    The eigenvalues of scales[0] · B (K + σM) lie in (0, 1].

    Attributes:
        kernel: The compiled loops.
        b: The loads.
        z: The results.
        p: For the iteration: its directions, with ghosts.
        q: For the iteration: their images.
        r: For the iteration: its residuals.
    """

    def __init__(self, hierarchy: Hierarchy, kernel: Kernel) -> None:
        self.kernel, self._comm = kernel, hierarchy.pencil.comm
        self._levels, self._coarsest = hierarchy.levels, hierarchy.coarsest
        self._shift_scale = hierarchy.scales[0] / hierarchy.scales[1]
        sizes = [level.halo.size for level in self._levels]
        sizes += [self._coarsest.size] if self._coarsest else []
        self._b = [lanes_array(size, kernel.lanes, kernel.dtype) for size in sizes]
        self._x = [lanes_array(size, kernel.lanes, kernel.dtype) for size in sizes]
        self.b, self.z, self.p = (
            self._b[0],
            self._x[0],
            lanes_array(sizes[0], kernel.lanes, kernel.dtype),
        )
        rows = self._levels[0].halo.rows
        self.q, self.r = (lanes_array(rows, kernel.lanes, np.float64) for _ in range(2))

    def __call__(self, shifts: Array) -> Array:
        """Set z from b, and return this rank's part of bᵀz in each lane."""
        kernel, levels, b, x = self.kernel, self._levels, self._b, self._x
        # The cycle of σ = 0 serves a negative shift, whose own might not be definite.
        shifts = (self._shift_scale * np.maximum(shifts, 0)).astype(kernel.dtype)
        least, dots = shifts.min(), np.empty(kernel.lanes)
        for depth, level in enumerate(levels):
            kernel("forward", level.pointer, shifts, b[depth], x[depth])
            level.halo.update_ghosts(x[depth])
            last = depth
            if depth + 1 == len(b) or least > _MASS_DOMINATES * level.stiffness:
                break
            b[depth + 1].fill(0)
            kernel("restrict_residual", level.pointer, shifts, x[depth], b[depth + 1])
            if depth + 1 < len(levels):
                levels[depth + 1].halo.add_to_owners(b[depth + 1])
        else:
            assert self._coarsest is not None
            last = len(levels)
            self._coarsest.solve(shifts, total(self._comm, b[-1].astype(np.float64)), x[-1])
        for depth in range(min(last, len(levels) - 1), -1, -1):
            level = levels[depth]
            if depth < last:
                if depth + 1 < len(levels):
                    levels[depth + 1].halo.update_ghosts(x[depth + 1])
                kernel("prolong", level.pointer, x[depth + 1], x[depth])
                level.halo.update_ghosts(x[depth])
            kernel("backward", level.pointer, shifts, b[depth], x[depth], dots)
        return dots


def _fits_single_precision(pencil: Pencil) -> bool:
    comm = pencil.comm
    return all(
        largest(comm, diagonal) < _MOST_CONTRAST * -largest(comm, -diagonal)
        for diagonal in (pencil.K_diagonal, pencil.M_diagonal)
    )


def build_hierarchy(pencil: Pencil) -> Hierarchy | None:
    """Return the hierarchy of a real symmetric pencil, or ``None`` if it cannot have one."""
    if not _fits_single_precision(pencil) or (found := kernels(pencil.comm)) is None:
        return None
    try:
        grids = coarsen(pencil)
    except PETSc.Error:
        # As GAMG's estimate of eigenvalues does on some matrices that are not definite.
        return None
    is_usable = all(
        len(grid.M) < np.iinfo(np.intc).max and (grid.P is None or np.isfinite(grid.P.values).all())
        for grid in grids
    )
    return Hierarchy(pencil, grids, found) if everywhere(pencil.comm, is_usable) else None
