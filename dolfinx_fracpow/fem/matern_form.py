"""The operator k² − Δ of a Matérn field."""

from typing import Any

import basix
import ufl
from dolfinx import fem
from petsc4py import PETSc

from ..errors import ArgumentError
from ..linalg.parallel import everywhere


def check_space(V: Any) -> None:
    """Raise unless V is a scalar, continuous Lagrange space."""
    if isinstance(V, fem.FunctionSpace) and not len(V.component()):
        element = V.ufl_element()
        if not (element.is_mixed or element.reference_value_shape or element.discontinuous):
            if element.element_family == basix.ElementFamily.P:
                return
    raise ArgumentError("V must be a scalar Lagrange space: functionspace(mesh, ('Lagrange', 1)).")


def matern_form(V: fem.FunctionSpace, k: float, robin: float) -> ufl.Form:
    """Return the form of 1 − Δ/k² with ∂u/∂n + robin · u = 0."""
    comm, topology = V.mesh.comm, V.mesh.topology
    if robin and topology.dim == 1 and comm.size > 1:
        if everywhere(comm, topology.index_map(1).num_ghosts == 0):
            raise ArgumentError(
                "On a 1D mesh without ghost cells, DOLFINx takes the ends of each rank's part for "
                "boundary. For robin, build the mesh with GhostMode.shared_facet."
            )
    w, phi = ufl.TrialFunction(V), ufl.TestFunction(V)
    diffusion, leak = (fem.Constant(V.mesh, PETSc.ScalarType(c / k**2)) for c in (1.0, robin))
    a = (diffusion * ufl.inner(ufl.grad(w), ufl.grad(phi)) + ufl.inner(w, phi)) * ufl.dx
    return a + leak * ufl.inner(w, phi) * ufl.ds if robin else a
