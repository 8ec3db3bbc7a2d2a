"""Problems given by forms. All data stand in coefficients, so that few forms are compiled."""

from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_matrix
from scipy.sparse.csgraph import connected_components

from dolfinx_fracpow import FractionalSolver
from dolfinx_fracpow.core.linalg.parallel import Array

from .symmetric import SymmetricProblem
from .trial import draw_size, pick

# The cell, the kind of space and its degree.
ELEMENTS = [
    *[("interval", "scalar", degree) for degree in (1, 1, 1, 2, 3)],
    *[("triangle", "scalar", degree) for degree in (1, 1, 1, 2, 3)],
    *[("tetrahedron", "scalar", degree) for degree in (1, 2, 3)],
    ("quadrilateral", "scalar", 2),
    ("hexahedron", "scalar", 1),
    ("triangle", "vector", 1),
    ("triangle", "vector", 2),
    ("triangle", "DG", 1),
    ("interval", "DG", 2),
]
DIMENSIONS = {"interval": 1, "triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}


def unit_mesh(comm: MPI.Comm, cell: str, n: int) -> mesh.Mesh:
    """Return the unit interval, square or cube, with about n cells along each side."""
    if cell == "interval":
        return mesh.create_unit_interval(comm, n)
    kind = getattr(mesh.CellType, cell)
    if DIMENSIONS[cell] == 2:
        return mesh.create_unit_square(comm, n, n, kind)
    return mesh.create_unit_cube(comm, n, n, max(n - 1, 1), kind)


def move_nodes(
    rng: np.random.Generator, domain: mesh.Mesh, n: int, may_distort: bool = True
) -> str:
    """Distort, grade and scale a mesh, by functions of the position that all ranks share."""
    dimension = domain.topology.dim
    x = domain.geometry.x[:, :dimension]
    distortion, grading = (
        may_distort * pick(rng, 0, 0.15),
        pick(rng, "no", "no", "power", "geometric"),
    )
    waves = rng.uniform(20, 90, (dimension, dimension))
    x += distortion / n * np.sin(x @ waves) * (np.abs(x - 0.5) < 0.5 - 1e-9)
    strength, axes = rng.uniform(0.2, 1), slice(pick(rng, 1, dimension))
    if grading == "power":
        x[:, axes] = np.abs(x[:, axes]) ** (1 + 3 * strength)
    elif grading == "geometric":
        rate = strength * (18 if dimension == 1 else 8)
        x[:, axes] = np.expm1(rate * x[:, axes]) / np.expm1(rate)
    x *= pick(rng, 1, 1, 10 ** rng.uniform(-6, 6))
    return f"{grading} grading, distortion {distortion}"


def diffusion_form(V: fem.FunctionSpace, kind: str, a: fem.Function, q: fem.Function) -> ufl.Form:
    """Return ∫ a ∇w·∇φ + q w φ; with symmetric gradients for vectors, and penalties for DG."""
    w, phi = ufl.TrialFunction(V), ufl.TestFunction(V)
    dw, dphi = ufl.grad(w), ufl.grad(phi)
    if kind == "vector":
        dw, dphi = ufl.sym(dw), ufl.sym(dphi)
    form = (a * ufl.inner(dw, dphi) + q * ufl.inner(w, phi)) * ufl.dx
    if kind != "DG":
        return form
    normal = ufl.FacetNormal(V.mesh)
    jump_w, jump_phi = ufl.jump(w, normal), ufl.jump(phi, normal)
    area = ufl.FacetArea(V.mesh)("+") if V.mesh.topology.dim > 1 else 1
    penalty = 20 * area * ufl.avg(a / ufl.CellVolume(V.mesh))
    fluxes = ufl.inner(ufl.avg(a * dw), jump_phi) + ufl.inner(jump_w, ufl.avg(a * dphi))
    return form + (penalty * ufl.inner(jump_w, jump_phi) - fluxes) * ufl.dS


def dense_matrix(comm: MPI.Comm, form: ufl.Form) -> Array:
    """Return the real part of a form's matrix, on every rank."""
    mat = assemble_matrix(fem.form(form))
    mat.assemble()
    starts, columns, entries = mat.getValuesCSR()
    rows = scipy.sparse.csr_array((entries, columns, starts), (len(starts) - 1, mat.getSize()[1]))
    mat.destroy()
    return np.vstack(comm.allgather(rows.toarray().real))


def null_space(K: Array, kind: str, points: Array, free: Array) -> Array:
    """Return the rigid motions, or the constants on each part, that no condition holds."""
    if kind == "vector":
        turn = points[:, 1::-1] * [-1, 1]
        null = np.array([np.tile([1, 0], len(turn)), np.tile([0, 1], len(turn)), turn.ravel()])
    else:
        count, labels = connected_components(scipy.sparse.csr_array(K))
        null = 1.0 * (labels == np.arange(count)[:, None])
    return null[~null[:, ~free].any(axis=1)][:, free]


def finite_elements(
    rng: np.random.Generator,
    comm: MPI.Comm,
    element: tuple[str, str, int] | None = None,
    size: int = 0,
) -> SymmetricProblem:
    """Draw a mesh, a space, coefficients, conditions and an inner product."""
    cell, kind, degree = element or pick(rng, *ELEMENTS)
    dimension = DIMENSIONS[cell]
    nodes = (size or draw_size(rng)) / {"scalar": 1, "vector": 2, "DG": 1.5 * dimension**2}[kind]
    n = max(round((nodes ** (1 / dimension) - 1) / degree), 2 if dimension > 1 else 4)
    domain = unit_mesh(comm, cell, n)
    family = ("DG" if kind == "DG" else "Lagrange", degree)
    V = fem.functionspace(domain, (*family, (2,)) if kind == "vector" else family)
    a, q, zero, weight = (fem.Function(Q) for Q in [fem.functionspace(domain, ("DG", 0))] * 4)

    contrast, waves = 10.0 ** pick(rng, -8, -4, -2, 2, 4, 8), rng.uniform(20, 90, 3)
    materials = {
        "uniform": lambda x: np.ones(x.shape[1]),
        "layer": lambda x: np.where(x[0] < 0.45, contrast, 1),
        "inclusion": lambda x: np.where(abs(x[:dimension] - 0.5).max(axis=0) < 0.3, contrast, 1),
        "rough": lambda x: contrast ** (np.sin(waves @ x) / 2),
    }
    if kind == "scalar" and dimension < 3:
        materials["disconnected"] = lambda x: 1.0 * (abs(x[0] - 0.5 - 0.1 / n) > 0.7 / n)
    material = pick(rng, "uniform", *materials)
    a.interpolate(materials[material])
    weight.interpolate(materials[pick(rng, "layer", "inclusion", "rough")])
    sides = {"Neumann": -1.0, "mixed": 1e-9, "Dirichlet": 2.0}
    boundary = "Neumann" if kind == "DG" else pick(rng, *sides)
    facets = mesh.locate_entities_boundary(domain, dimension - 1, lambda x: x[0] < sides[boundary])
    bc = fem.dirichletbc(fem.Function(V), fem.locate_dofs_topological(V, dimension - 1, facets))
    shape = move_nodes(rng, domain, n)
    length = comm.allreduce(domain.geometry.x.max(initial=0), MPI.MAX)
    q.x.array[:] = reaction = pick(rng, 0, 0, 10 ** rng.uniform(-3, 3) / length**2)

    product = pick(rng, "plain", "plain", "weighted", "lumped" if degree == 1 else "plain")
    form = diffusion_form(V, kind, a, q)
    mass = ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx
    if product == "weighted":
        mass = diffusion_form(V, kind, zero, weight)
    K, M = dense_matrix(comm, form), dense_matrix(comm, mass)
    if product == "lumped":
        M = np.diag(M.sum(axis=1))

    index_map, block_size = V.dofmap.index_map, V.dofmap.index_map_bs
    start, end = (block_size * index for index in index_map.local_range)
    is_free = ~np.isin(np.arange(end - start), bc.dof_indices()[0])
    free = np.concatenate(comm.allgather(is_free))
    points = np.vstack(comm.allgather(V.tabulate_dof_coordinates()[: index_map.size_local]))
    null = np.empty((0, free.sum())) if reaction else null_space(K, kind, points, free)

    def to_function(x: Array) -> fem.Function:
        whole, f = np.zeros(len(free)), fem.Function(V)
        whole[free] = x
        f.x.array[: end - start] = whole[start:end]
        f.x.scatter_forward()
        return f

    keywords: dict[str, Any] = {
        "bcs": [bc],
        "mass": {"plain": None, "weighted": mass, "lumped": "lumped"}[product],
        "nullspace": [to_function(z) for z in null] or None,
    }
    return SymmetricProblem(
        f"{kind} degree {degree} on {cell}, {shape}, {material} {contrast:.0e}, {boundary}, "
        f"{product} mass",
        K[np.ix_(free, free)],
        M[np.ix_(free, free)],
        null,
        partial(FractionalSolver, form, **keywords),
        to_function,
        lambda u: np.concatenate(comm.allgather(u.x.array[: end - start].real))[free],
    )
