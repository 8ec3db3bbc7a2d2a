"""The model problem: the Laplacian on a unit box."""

from typing import Any

from mpi4py import MPI

import ufl
from dolfinx import fem, mesh

from .meshes import zero_on_boundary


def laplacian(V: fem.FunctionSpace) -> ufl.Form:
    """Return the form ∫ ∇w·∇φ."""
    return ufl.inner(ufl.grad(ufl.TrialFunction(V)), ufl.grad(ufl.TestFunction(V))) * ufl.dx


def l2_product(V: fem.FunctionSpace) -> ufl.Form:
    """Return the form ∫ w φ."""
    return ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx


def unit_box(d: int, n: int, simplices: bool = False) -> tuple[fem.FunctionSpace, fem.DirichletBC]:
    """Return the space of degree 1 on a grid of n cells a side, and u = 0 on its boundary."""
    comm, cells = MPI.COMM_WORLD, mesh.CellType
    if d == 1:
        domain = mesh.create_unit_interval(comm, n)
    elif d == 2:
        cell = cells.triangle if simplices else cells.quadrilateral
        domain = mesh.create_unit_square(comm, n, n, cell)
    else:
        cell = cells.tetrahedron if simplices else cells.hexahedron
        domain = mesh.create_unit_cube(comm, n, n, n, cell)
    V = fem.functionspace(domain, ("Lagrange", 1))
    return V, zero_on_boundary(V)


def middle_of_box(domain: mesh.Mesh) -> Any:
    """Return the function that is 1 on [¼, ¾]^d, and 0 elsewhere."""
    result = 1
    for x in ufl.SpatialCoordinate(domain):
        result *= ufl.conditional(ufl.lt(abs(x - 0.5), 0.25), 1.0, 0.0)
    return result


def square_loads(domain: mesh.Mesh) -> dict[str, Any]:
    """Return the paper's right-hand sides (e) and (f)."""
    x, y = ufl.SpatialCoordinate(domain)
    return {"smooth": x * (1 - x) * y * (1 - y), "rough": middle_of_box(domain)}
