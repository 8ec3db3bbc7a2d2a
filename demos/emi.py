"""One time step of the EMI model of a cell, by MINRES with a sum of powers on its membrane.

The cell [¼, ¾]² lies in the unit square. Find the potentials u_i inside and u_e outside it, and
the current p through the membrane Γ, whose normal n points out of the cell:

    −Δu_i = f_i,    −Δu_e = f_e,    u_e = 0 on the outer boundary,
    p = −∇u_i·n = −∇u_e·n    and    u_i − u_e − τp = g    on Γ.

τ is the time step over the membrane's capacitance. Eliminating the potentials leaves for p an
operator like A^-½ + τ I, where A = I − Δ_Γ, so that sum preconditions p for every τ.

The data come from a manufactured solution. In the table, the count in brackets is that with an
exact eigendecomposition, and the error is the largest relative L² error of a potential.
"""

from typing import Any

from support import cli
from support.blocks import DenseInverse, matrix, minres, transposed, vector
from support.compat import submeshes
from support.exact import relative_error
from support.meshes import one_sided_measure, zero_on_boundary

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from ufl import dx, grad, inner

from dolfinx_fracpow import FractionalPC


def outer_potential(domain: mesh.Mesh) -> Any:
    """Return the manufactured u_e."""
    x, y = ufl.SpatialCoordinate(domain)
    return ufl.exp(x + 2 * y) * ufl.sin(np.pi * x) * ufl.sin(np.pi * y)


def inner_potential(domain: mesh.Mesh) -> Any:
    """Return the manufactured u_i: u_e plus a function with no flux through Γ."""
    x, y = ufl.SpatialCoordinate(domain)
    return outer_potential(domain) + 1 + ufl.sin(2 * np.pi * x) * ufl.sin(2 * np.pi * y)


def from_membrane(x: Any) -> Any:
    """Return a distance from Γ, which is negative in the cell."""
    return np.abs(x[:2] - 0.5).max(axis=0) - 0.25


def split(square: mesh.Mesh) -> tuple[Any, Any, Any]:
    """Return the cells inside Γ, those outside it, and its facets."""
    square.topology.create_connectivity(2, 1)
    square.topology.create_connectivity(1, 2)
    every_cell = np.arange(square.topology.connectivity(2, 1).num_nodes, dtype=np.int32)
    is_inside = from_membrane(mesh.compute_midpoints(square, 2, every_cell).T) < 0
    facets = mesh.locate_entities(square, 1, lambda x: np.isclose(from_membrane(x), 0))
    facets = facets[np.isclose(from_membrane(mesh.compute_midpoints(square, 1, facets).T), 0)]
    return every_cell[is_inside], every_cell[~is_inside], facets


def table_row(cells: int, epsilons: list[float]) -> list[str]:
    """Solve on one mesh for each τ."""
    square = mesh.create_unit_square(MPI.COMM_WORLD, cells, cells)
    inside, outside, facets = split(square)
    parts, entity_maps = submeshes(square, (2, inside), (2, outside), (1, facets))
    V_i, V_e, Q = (fem.functionspace(part, ("Lagrange", 1)) for part in parts)
    ds_i, ds_e = (one_sided_measure(square, side, facets) for side in (inside, outside))
    bcs = [zero_on_boundary(V_e, where=lambda x: from_membrane(x) > 0.249)]

    u_i, u_e, p = (ufl.TrialFunction(space) for space in (V_i, V_e, Q))
    v_i, v_e, q = (ufl.TestFunction(space) for space in (V_i, V_e, Q))
    A_i = matrix(inner(grad(u_i), grad(v_i)) * dx)
    A_e = matrix(inner(grad(u_e), grad(v_e)) * dx, bcs)
    B_i = matrix(inner(u_i, q) * ds_i, entity_maps=entity_maps)
    B_e = matrix(-inner(u_e, q) * ds_e, entity_maps=entity_maps)
    M_i, M = matrix(inner(u_i, v_i) * dx), matrix(inner(p, q) * dx)
    helmholtz = (inner(grad(p), grad(q)) + inner(p, q)) * dx

    epsilon = fem.Constant(square, default_scalar_type(0))
    exact = [(V_i, inner_potential(V_i.mesh)), (V_e, outer_potential(V_e.mesh))]
    sources = [
        vector(inner(-ufl.div(grad(u)), ufl.TestFunction(V)) * dx, conditions)
        for (V, u), conditions in zip(exact, ([], bcs), strict=True)
    ]
    current = -ufl.dot(grad(outer_potential(square)), ufl.FacetNormal(square))
    g = inner_potential(square) - outer_potential(square) - epsilon * current

    counts, errors = [], []
    for value in epsilons:
        epsilon.value = value
        blocks = [
            [A_i, None, transposed(B_i)],
            [None, A_e, transposed(B_e)],
            [B_i, B_e, -value * M],
        ]
        loads = [*sources, vector(inner(g, q) * ds_i, entity_maps=entity_maps)]
        # Only the membrane holds the mean of u_i in place, and ever less so as τ grows.
        diagonal = [A_i + 1 / (1 + value) * M_i, A_e, M]
        terms = {-0.5: 1.0, 0.0: value}  # A^-½ + τ I, as {exponent: weight}
        with FractionalPC(helmholtz, terms, rtol=1e-3) as fractional:
            solution, count = minres(blocks, diagonal, loads, fractional.attach, 1e-10)
        dense = DenseInverse(matrix(helmholtz), M, terms)
        counts.append(f"{count} ({minres(blocks, diagonal, loads, dense.attach, 1e-10)[1]})")
        for (V, u_exact), values in zip(exact, solution, strict=False):
            u = fem.Function(V)
            u.x.array[: len(values)] = values
            u.x.scatter_forward()
            errors.append(relative_error(u, u_exact))
    return [str(cells), *counts, f"{max(errors):.2e}"]


def main() -> None:
    """Print the iterations for each mesh and each τ."""
    parser = cli.Parser(__doc__)
    add = parser.add_argument
    sizes, epsilons = [16, 32, 64, 128], [1e-6, 1e-4, 1e-2, 1.0, 1e2]
    add("--cells", type=cli.integer(4, 4), nargs="+", default=sizes, help="cells along a side")
    add("--epsilon", type=cli.positive, nargs="+", default=epsilons, help="the coupling τ")
    flags = parser.parse()
    rows = [table_row(cells, flags.epsilon) for cells in flags.cells]
    cli.print_table(["cells a side", *(f"τ = {value:g}" for value in flags.epsilon), "error"], rows)


if __name__ == "__main__":
    cli.run(main)
