"""One time step of the EMI model of a cell, by MINRES with a sum of powers on its membrane.

The cell [¼, ¾]² lies in the unit square. Find the potentials u_i inside and u_e outside it, and
the current p through the membrane Γ, whose normal n points out of the cell:

    −Δu_i = f_i,    −Δu_e = f_e,    u_e = 0 on the outer boundary,
    p = −∇u_i·n = −∇u_e·n    and    u_i − u_e − εp = g    on Γ.

ε is the time step over the membrane's capacitance. Eliminating the potentials leaves for p an
operator like A^-½ + ε I, where A = I − Δ_Γ, so that sum preconditions p for every ε.

The data come from a manufactured solution. In the table, the count in brackets is that with an
exact eigendecomposition, and the error is the largest relative L² error of a potential.
"""

from typing import Any

from support import cli
from support.blocks import DenseInverse, matrix, minres, transposed, vector
from support.compat import submeshes
from support.exact import relative_error
from support.meshes import one_sided_measure, zero_on_boundary
from support.problems import l2_product, laplacian

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh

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


def table_row(cells: int, epsilons: list[float]) -> list[str]:
    """Solve on one mesh for each ε."""
    square = mesh.create_unit_square(cli.COMM, cells, cells)
    square.topology.create_connectivity(2, 1)
    square.topology.create_connectivity(1, 2)
    every_cell = np.arange(square.topology.connectivity(2, 1).num_nodes, dtype=np.int32)
    is_inside = from_membrane(mesh.compute_midpoints(square, 2, every_cell).T) < 0
    inside, outside = every_cell[is_inside], every_cell[~is_inside]
    facets = mesh.locate_entities(square, 1, lambda x: np.isclose(from_membrane(x), 0))
    facets = facets[np.isclose(from_membrane(mesh.compute_midpoints(square, 1, facets).T), 0)]
    parts, entity_maps = submeshes(square, (2, inside), (2, outside), (1, facets))
    V_i, V_e, Q = (fem.functionspace(part, ("Lagrange", 1)) for part in parts)
    ds_i, ds_e = (one_sided_measure(square, side, facets) for side in (inside, outside))
    bcs = [zero_on_boundary(V_e, where=lambda x: from_membrane(x) > 0.249)]

    q, epsilon = ufl.TestFunction(Q), fem.Constant(square, default_scalar_type(0))
    B_i = matrix(ufl.inner(ufl.TrialFunction(V_i), q) * ds_i, entity_maps=entity_maps)
    B_e = matrix(-ufl.inner(ufl.TrialFunction(V_e), q) * ds_e, entity_maps=entity_maps)
    A_i, A_e, M = matrix(laplacian(V_i)), matrix(laplacian(V_e), bcs), matrix(l2_product(Q))
    helmholtz = laplacian(Q) + l2_product(Q)
    exact = [(V_i, inner_potential(V_i.mesh)), (V_e, outer_potential(V_e.mesh))]
    sources = [
        vector(ufl.inner(-ufl.div(ufl.grad(u)), ufl.TestFunction(V)) * ufl.dx, conditions)
        for (V, u), conditions in zip(exact, ([], bcs), strict=True)
    ]
    current = -ufl.dot(ufl.grad(outer_potential(square)), ufl.FacetNormal(square))
    g = inner_potential(square) - outer_potential(square) - epsilon * current

    counts, errors = [], []
    for value in epsilons:
        epsilon.value = value
        blocks = [
            [A_i, None, transposed(B_i)],
            [None, A_e, transposed(B_e)],
            [B_i, B_e, -value * M],
        ]
        loads = [*sources, vector(ufl.inner(g, q) * ds_i, entity_maps=entity_maps)]
        # Only the membrane holds the mean of u_i in place, and ever less so as ε grows.
        diagonal = [A_i + 1 / (1 + value) * matrix(l2_product(V_i)), A_e, M]
        terms = {-0.5: 1.0, 0.0: value}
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
    """Print the iterations for each mesh and each ε."""
    parser = cli.Parser(__doc__)
    add = parser.add_argument
    sizes, epsilons = [16, 32, 64, 128], [1e-6, 1e-4, 1e-2, 1.0, 1e2]
    add("--cells", type=cli.integer(4, 4), nargs="+", default=sizes, help="cells along a side")
    add("--epsilon", type=cli.positive, nargs="+", default=epsilons, help="the coupling ε")
    flags = parser.parse()
    rows = [table_row(cells, flags.epsilon) for cells in flags.cells]
    cli.print_table(["cells a side", *(f"ε = {value:g}" for value in flags.epsilon), "error"], rows)


if __name__ == "__main__":
    cli.run(main)
