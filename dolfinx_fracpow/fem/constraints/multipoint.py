"""Reads the constraints of a ``dolfinx_mpc.MultiPointConstraint``, without importing it."""

from typing import Any

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from dolfinx_fracpow.core.linalg.parallel import Array, agreement
from dolfinx_fracpow.errors import ArgumentError
from dolfinx_fracpow.fem.checks import same_space

from .unknowns import Ties

# dolfinx_mpc evaluates basis functions for its weights, so some are round-off in place of zero.
_NEGLIGIBLE = 1e-12
_FREE, _DIRICHLET, _SLAVE = range(3)


def _check(mpc: Any, V: fem.FunctionSpace) -> None:
    if not any(kind.__name__ == "MultiPointConstraint" for kind in type(mpc).__mro__):
        raise ArgumentError(
            f"constraints is a {type(mpc).__name__}; pass Periodic(translations) or a "
            "dolfinx_mpc.MultiPointConstraint."
        )
    if not mpc.finalized:
        raise ArgumentError("The MultiPointConstraint is not finalised; call its finalize().")
    if not same_space(mpc.function_space, V):
        raise ArgumentError(
            "The MultiPointConstraint is on another function space than the form; build it on the "
            "form's space, or use Periodic, which serves any."
        )
    if not np.can_cast(mpc.coefficients()[0].dtype, PETSc.ScalarType):
        raise ArgumentError("The MultiPointConstraint is complex but PETSc is real; make it real.")


def multipoint_ties(mpc: Any, V: fem.FunctionSpace, is_dirichlet: Array) -> Ties:
    """Return the ties of this rank's slaves that have no Dirichlet value. Collective.

    Raises:
        ArgumentError: If a master is itself a slave, or a slave alone has a Dirichlet value.
    """
    comm, owned = V.mesh.comm, len(is_dirichlet)
    with agreement(comm):
        _check(mpc, V)
    weights, offsets = mpc.coefficients()
    dofs = np.repeat(np.arange(owned), np.diff(offsets[: owned + 1]))
    masters, weights = mpc.masters.array[: len(dofs)], weights[: len(dofs)]
    is_kept = ~(np.abs(weights) <= _NEGLIGIBLE)
    dofs, masters, weights = dofs[is_kept], masters[is_kept], weights[is_kept]
    is_slave = np.asarray(mpc.is_slave[:owned], bool)

    # The constraint's own space has every master among its ghosts.
    space = mpc.function_space
    roles = fem.Function(space, dtype=PETSc.ScalarType).x
    roles.array[:owned] = np.select([is_dirichlet, is_slave], [_DIRICHLET, _SLAVE], _FREE)
    roles.scatter_forward()
    with agreement(comm):
        if np.any(is_dirichlet[dofs] & (roles.array[masters] != _DIRICHLET)):
            raise ArgumentError(
                "A slave of the MultiPointConstraint has a Dirichlet value, and its master has "
                "none; put the condition on the master, or pass bcs when you create the constraint."
            )
        if np.any(roles.array[masters] == _SLAVE):
            raise ArgumentError(
                "A master of the MultiPointConstraint is itself a slave, as happens at periodic "
                "corners; map each slave straight to a free dof, or use Periodic."
            )
    size = space.dofmap.index_map_bs
    nodes = space.dofmap.index_map.local_to_global((masters // size).astype(np.int32))
    masters, is_tied = np.asarray(nodes, np.int64) * size + masters % size, ~is_dirichlet[dofs]
    # A slave with no master is zero, which a term of weight zero says.
    zeros = np.setdiff1d(np.flatnonzero(is_slave & ~is_dirichlet), dofs)
    return Ties(
        np.concatenate([dofs[is_tied], zeros]),
        np.concatenate([masters[is_tied], np.zeros_like(zeros)]),
        np.concatenate([weights[is_tied], np.zeros(len(zeros))]),
    )
