"""The meshes and forms of the benchmarks. None has right angles or a symmetry to profit from."""

from collections.abc import Callable
from typing import Any

from support.cli import COMM
from support.meshes import from_arrays
from support.problems import l2_product, laplacian

import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy.spatial import Delaunay


def box(dimension: int, cells: int, is_unstructured: bool) -> mesh.Mesh:
    """Return the unit box in simplices, bent smoothly; unstructured, from jittered points."""
    if is_unstructured:
        grid = np.indices((cells + 1,) * dimension).reshape(dimension, -1).T
        jitter = np.random.default_rng(0).uniform(-0.35, 0.35, grid.shape)
        points = (grid + jitter * (grid % cells > 0)) / cells
        simplices = Delaunay(points).simplices
        domain = from_arrays(points, simplices, "triangle" if dimension == 2 else "tetrahedron")
    elif dimension == 2:
        domain = mesh.create_unit_square(COMM, cells, cells)
    else:
        domain = mesh.create_unit_cube(COMM, cells, cells, cells)
    x = domain.geometry.x[:, :dimension]
    y = np.roll(x, -1, axis=1)
    x += 0.06 * np.sin(2 * np.pi * y + np.arange(1, dimension + 1)) * np.cos(3 * x) + 0.15 * y
    return domain


def in_a_ball(domain: mesh.Mesh) -> Any:
    """Return the function that is 1 in a ball off the centre, and 0 elsewhere."""
    x = ufl.SpatialCoordinate(domain)
    offset = x - ufl.as_vector([0.45, 0.62, 0.53][: len(x)])
    return ufl.conditional(ufl.lt(ufl.real(ufl.dot(offset, offset)), 0.07), 1.0, 0.0)


def _diffusion(domain: mesh.Mesh, coefficient: Any) -> ufl.Form:
    V = fem.functionspace(domain, ("Lagrange", 1))
    w, phi = ufl.TrialFunction(V), ufl.TestFunction(V)
    return coefficient * ufl.inner(ufl.grad(w), ufl.grad(phi)) * ufl.dx


def _lagrange(domain: mesh.Mesh, degree: int = 1) -> ufl.Form:
    return laplacian(fem.functionspace(domain, ("Lagrange", degree)))


def _jump(domain: mesh.Mesh) -> ufl.Form:
    return _diffusion(domain, 1 + 999 * in_a_ball(domain))


def _log_normal(domain: mesh.Mesh) -> ufl.Form:
    coefficient = fem.Function(fem.functionspace(domain, ("DG", 0)))
    coefficient.x.array[:] = np.random.default_rng(COMM.rank).lognormal(
        0, 3, len(coefficient.x.array)
    )
    coefficient.x.scatter_forward()
    return _diffusion(domain, coefficient)


def _stretched(domain: mesh.Mesh) -> ufl.Form:
    domain.geometry.x[:, 1] /= 100
    return _lagrange(domain)


def _curl_curl(domain: mesh.Mesh) -> ufl.Form:
    V = fem.functionspace(domain, ("N1curl", 1))
    w, phi = ufl.TrialFunction(V), ufl.TestFunction(V)
    return ufl.inner(ufl.curl(w), ufl.curl(phi)) * ufl.dx + l2_product(V)


def _elasticity(domain: mesh.Mesh) -> ufl.Form:
    """Poisson's ratio is 0.49995."""
    V = fem.functionspace(domain, ("Lagrange", 1, (domain.geometry.dim,)))
    w, phi = ufl.TrialFunction(V), ufl.TestFunction(V)
    shear = 2 * ufl.inner(ufl.sym(ufl.grad(w)), ufl.sym(ufl.grad(phi)))
    return (shear + 1e4 * ufl.inner(ufl.div(w), ufl.div(phi))) * ufl.dx


def _interior_penalty(domain: mesh.Mesh) -> ufl.Form:
    V = fem.functionspace(domain, ("DG", 1))
    w, phi, n = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.FacetNormal(domain)
    jump_w, jump_phi = ufl.jump(w, n), ufl.jump(phi, n)
    inside = 60 / ufl.avg(ufl.CellDiameter(domain)) * ufl.inner(jump_w, jump_phi)
    inside -= ufl.inner(ufl.avg(ufl.grad(w)), jump_phi) + ufl.inner(jump_w, ufl.avg(ufl.grad(phi)))
    return laplacian(V) + l2_product(V) + inside * ufl.dS


FORMS: dict[str, Callable[[mesh.Mesh], ufl.Form]] = {
    "": _lagrange,
    "unstructured": _lagrange,
    "P2": lambda domain: _lagrange(domain, 2),
    "jump": _jump,
    "lognormal": _log_normal,
    "stretched": _stretched,
    "Hcurl": _curl_curl,
    "elasticity": _elasticity,
    "DG": _interior_penalty,
}
