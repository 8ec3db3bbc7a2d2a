"""The kinds of problem that users bring. Each returns a form and the keywords that go with it."""

from support.compat import submeshes
from support.meshes import boundary_facets, sphere, zero_on_boundary

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ufl import dS, ds, dx, grad, inner

from helpers import COMM, constant, form, square_space


def left_facets(domain):
    return mesh.locate_entities_boundary(domain, domain.topology.dim - 1, lambda x: x[0] < 1e-9)


def zero_on_left(V):
    return fem.dirichletbc(fem.Function(V), fem.locate_dofs_topological(V, 1, left_facets(V.mesh)))


def arguments(V):
    return ufl.TrialFunction(V), ufl.TestFunction(V)


def cubic_interval():
    V = fem.functionspace(mesh.create_unit_interval(COMM, 12), ("Lagrange", 3))
    return form(V), {"bcs": [zero_on_boundary(V)]}


def quadratic_tetrahedra():
    V = fem.functionspace(mesh.create_unit_cube(COMM, 2, 2, 3), ("Lagrange", 2))
    return form(V), {"bcs": [zero_on_boundary(V)]}


def tensor_and_jumps_with_mixed_conditions():
    V = square_space(6, cell_type=mesh.CellType.quadrilateral)
    jump = fem.Function(fem.functionspace(V.mesh, ("DG", 0)))
    jump.interpolate(lambda x: np.where(x[0] < 0.5, 100.0, 1.0))
    return form(V, jump * ufl.as_matrix([[2, 0.5], [0.5, 1]]), jump), {"bcs": [zero_on_left(V)]}


def neumann_with_reaction():
    return form(square_space(6), 1.0, 3.0), {}


def robin():
    V = square_space(6)
    return form(V) + inner(*arguments(V)) * ds, {}


def floating():
    return form(square_space(6)), {"nullspace": "constant"}


def elasticity(V):
    w, phi = arguments(V)
    return (inner(ufl.sym(grad(w)), ufl.sym(grad(phi))) + inner(ufl.div(w), ufl.div(phi))) * dx


def elasticity_with_one_component_fixed():
    V = square_space(4, ("Lagrange", 1, (2,)))
    dofs = fem.locate_dofs_topological(V.sub(0), 1, left_facets(V.mesh))
    sliding = fem.Function(V)
    sliding.interpolate(lambda x: (0 * x[0], 1 + 0 * x[0]))
    bc = fem.dirichletbc(constant(V.mesh, 0), dofs, V.sub(0))
    return elasticity(V), {"bcs": [bc], "nullspace": [sliding]}


def rigid_body_modes():
    V = square_space(4, ("Lagrange", 1, (2,)))
    modes = [fem.Function(V) for _ in range(3)]
    for mode, (tx, ty, turn) in zip(modes, np.tril(np.ones((3, 3))), strict=True):
        mode.interpolate(lambda x, tx=tx, ty=ty, turn=turn: (tx - turn * x[1], ty + turn * x[0]))
    return elasticity(V), {"nullspace": modes}


def interior_penalty(penalty=10.0):
    V = square_space(4, ("DG", 1))
    (w, phi), n = arguments(V), ufl.FacetNormal(V.mesh)
    weight = constant(V.mesh, 4 * penalty)
    jump_w, jump_phi = ufl.jump(w, n), ufl.jump(phi, n)
    inside = weight * inner(jump_w, jump_phi)
    inside -= inner(ufl.avg(grad(w)), jump_phi) + inner(jump_w, ufl.avg(grad(phi)))
    outside = weight * inner(w, phi) - inner(grad(w), phi * n) - inner(w * n, grad(phi))
    return form(V) + inside * dS + outside * ds, {}


def curl_curl():
    V = square_space(4, ("N1curl", 1))
    w, phi = arguments(V)
    return (inner(ufl.curl(w), ufl.curl(phi)) + inner(w, phi)) * dx, {"bcs": [zero_on_boundary(V)]}


def curl_curl_on_flat_cells():
    """Its mass matrix is too ill-conditioned for a polynomial."""
    V = square_space(4, ("N1curl", 1))
    V.mesh.geometry.x[:, 1] /= 100
    w, phi = arguments(V)
    return (inner(ufl.curl(w), ufl.curl(phi)) + constant(V.mesh, 1e4) * inner(w, phi)) * dx, {}


def mixed_element():
    domain = mesh.create_unit_square(COMM, 3, 3)
    parts = [basix.ufl.element("Lagrange", "triangle", degree) for degree in (1, 2)]
    return form(fem.functionspace(domain, basix.ufl.mixed_element(parts)), 1.0, 1.0), {}


def closed_curve():
    parent = mesh.create_unit_square(COMM, 8, 8)
    (curve,), _ = submeshes(parent, (1, boundary_facets(parent)))
    return form(fem.functionspace(curve, ("Lagrange", 1))), {"nullspace": "constant"}


def curve_with_ends():
    """On several ranks, some hold no part of it."""
    parent = mesh.create_rectangle(COMM, [(0, 0), (4, 1)], (32, 8))
    V = fem.functionspace(submeshes(parent, (1, left_facets(parent)))[0][0], ("Lagrange", 1))
    return form(V), {"bcs": [zero_on_boundary(V)]}


def surface():
    return form(fem.functionspace(sphere(2), ("Lagrange", 1))), {"nullspace": "constant"}


def weighted_mass():
    V = square_space(6)
    weight = 1 + 50 * ufl.SpatialCoordinate(V.mesh)[0]
    return form(V), {"bcs": [zero_on_boundary(V)], "mass": weight * inner(*arguments(V)) * dx}


def lumped_mass():
    V = square_space(6)
    return form(V), {"bcs": [zero_on_boundary(V)], "mass": "lumped"}


def one_free_dof():
    V = square_space(2)
    return form(V), {"bcs": [zero_on_boundary(V)]}


def tiny_cube():
    V = fem.functionspace(mesh.create_unit_cube(COMM, 4, 4, 4), ("Lagrange", 1))
    V.mesh.geometry.x[:] *= 1e-6
    return form(V), {"bcs": [zero_on_boundary(V)]}


def huge_floating_square():
    V = square_space(6)
    V.mesh.geometry.x[:] *= 1e6
    return form(V), {"nullspace": "constant"}


def on_three_ranks(case):
    """These cases leave some ranks with no dofs, or with no ghost cells."""
    return pytest.param(case, marks=pytest.mark.three_ranks)


ALL = [
    cubic_interval,
    quadratic_tetrahedra,
    tensor_and_jumps_with_mixed_conditions,
    neumann_with_reaction,
    robin,
    floating,
    elasticity_with_one_component_fixed,
    rigid_body_modes,
    interior_penalty,
    curl_curl,
    curl_curl_on_flat_cells,
    mixed_element,
    on_three_ranks(closed_curve),
    on_three_ranks(curve_with_ends),
    surface,
    weighted_mass,
    lumped_mass,
    on_three_ranks(one_free_dof),
    tiny_cube,
    huge_floating_square,
]


def nullity(keywords):
    nullspace = keywords.get("nullspace", [])
    return 1 if nullspace == "constant" else len(nullspace)
