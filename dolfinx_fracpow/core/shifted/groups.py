"""The sum of a stage's shifted solves, on all ranks together or shared out among groups."""

import numpy as np
from petsc4py import PETSc

from dolfinx_fracpow.core.linalg.matrix import near_null_vectors, set_near_null_space
from dolfinx_fracpow.core.linalg.parallel import Array, agreement, total
from dolfinx_fracpow.core.rational.function import Reals

from .systems import Keep, ShiftedSystems


def weighted_solves(
    systems: ShiftedSystems,
    weights: Reals,
    shifts: Reals,
    loads: Array,
    rtol: float | None,
    keep: Keep,
    lower: float,
) -> tuple[Array, Array]:
    """Return Σ w_i (K + σ_i M)⁻¹ b for each load, and Σ |w_i| |residual_i|/(lower + σ_i)."""
    result, error = np.zeros_like(loads), np.zeros(len(loads))
    for weight, shift in zip(weights, shifts, strict=True):
        x, residuals = systems.solve(shift, loads, rtol, keep)
        result += weight * x
        error += abs(weight) * residuals / (lower + shift)
    return result, error


class ShiftGroups:
    """Splits the ranks into groups, each with its own copy of the pencil.

    Shifts are dealt to the groups in turn, across stages, so the loads even out whether or not
    the number of groups divides the shifts of a stage.
    """

    def __init__(self, parent: ShiftedSystems, count: int) -> None:
        self._parent, self._count = parent, count
        pencil, self._route = parent.pencil, ""
        self._index = pencil.comm.rank * count // pencil.comm.size
        self._comm = pencil.comm.Split(self._index, pencil.comm.rank)
        K, M = (matrix.mat.getRedundantMatrix(count, self._comm) for matrix in (pencil.K, pencil.M))
        start, end = K.getOwnershipRange()
        rows = PETSc.IS().createStride(end - start, start, 1, comm=PETSc.COMM_SELF)
        self._whole = pencil.K.mat.createVecRight()
        self._slice = PETSc.Vec().createSeq(end - start, comm=PETSc.COMM_SELF)
        self._scatter = PETSc.Scatter().create(self._whole, rows, self._slice, None)
        rows.destroy()
        null = self._spread(pencil.null_vectors) if len(pencil.null_vectors) else None
        if len(modes := near_null_vectors(pencil.K.mat)):
            set_near_null_space(K, self._spread(modes).real)
        with agreement(pencil.comm):
            self._pencil = type(pencil)(K, M, null, pencil.dimension)
        self.systems = ShiftedSystems(self._pencil, parent.prefix, parent.options, parent.memory)
        self.systems.lowest_eigenvalue = parent.lowest_eigenvalue

    def _spread(self, block: Array) -> Array:
        slices = np.empty((len(block), self._slice.getSize()), PETSc.ScalarType)
        for vector, piece in zip(block, slices, strict=True):
            self._whole.array_w[:] = vector
            self._scatter.scatter(self._whole, self._slice)
            piece[:] = self._slice.array_r
        return slices

    def _add_up(self, slices: Array) -> Array:
        block = np.empty((len(slices), self._whole.getLocalSize()), PETSc.ScalarType)
        for vector, piece in zip(block, slices, strict=True):
            self._slice.array_w[:] = piece
            self._whole.zeroEntries()
            self._scatter.scatter(self._slice, self._whole, addv=True, mode=True)
            vector[:] = self._whole.array_r
        return block

    def stage(
        self,
        index: int,
        weights: Reals,
        shifts: Reals,
        loads: Array,
        rtol: float | None,
        keep: Keep,
    ) -> tuple[Array, Array]:
        """Do ``weighted_solves`` for row ``index`` of a function's weights and shifts."""
        width, comm = shifts.shape[1], self._parent.pencil.comm
        start, end = index * width, (index + 1) * width
        mine = slice((self._index - start) % self._count, None, self._count)
        slices = self._spread(loads)
        lower = self.systems.lowest_eigenvalue
        with agreement(comm):
            result, error = weighted_solves(
                self.systems, weights[index, mine], shifts[index, mine], slices, rtol, keep, lower
            )
            # A group whose turn fell just past this stage factors ahead rather than wait.
            upcoming = end + (self._index - end) % self._count
            if upcoming // self._count == (end - 1) // self._count and upcoming < shifts.size:
                self.systems.factor(shifts.flat[upcoming], keep)
        work = self.systems.work.take()
        counts = np.array([work.factorizations, work.solves, work.iterations, *error])
        counts = total(comm, counts * (self._comm.rank == 0))
        self._parent.work.factorizations += round(counts[0])
        # The groups' solvers are alike, but a group with no shift has made none.
        self._route = self._route or max(comm.allgather(max(work.routes, default="")))
        self._parent.work.count(self._route, round(counts[1]), round(counts[2]))
        return self._add_up(result), counts[3:]

    def destroy(self) -> None:
        """Free the copies, the factors and the communicator."""
        for owned in (self.systems, self._pencil, self._scatter, self._slice, self._whole):
            owned.destroy()
        PETSc.garbage_cleanup(self._comm)
        self._comm.Free()
