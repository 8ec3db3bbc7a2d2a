"""Impose Dirichlet data by a Lagrange multiplier, and solve by MINRES.

On the unit square Ω with the boundary Γ, find u in H¹(Ω) and p in H^-½(Γ) such that

    (∇u, ∇v) + (u, v) + ⟨p, v⟩ = (f, v),     ⟨u, q⟩ = ⟨g, q⟩.

The preconditioner inverts the inner products of the two spaces. That of H^-½ is the power −½ of
I − Δ_Γ. The table counts the iterations to 1e-8 for a random load, with three choices for it.
"""

from support import cli
from support.blocks import DenseInverse, factor, matrix, minres, transposed
from support.compat import submeshes
from support.meshes import boundary_facets

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from ufl import TestFunction, TrialFunction, ds, dx, grad, inner

from dolfinx_fracpow import FractionalPC


def iterations(cells: int) -> list[int]:
    """Return the counts with FractionalPC, with the exact block and with the mass matrix."""
    square = mesh.create_unit_square(MPI.COMM_WORLD, cells, cells)
    (boundary,), entity_maps = submeshes(square, (1, boundary_facets(square)))
    V, Q = (fem.functionspace(domain, ("Lagrange", 1)) for domain in (square, boundary))
    u, v, p, q = TrialFunction(V), TestFunction(V), TrialFunction(Q), TestFunction(Q)

    A = matrix((inner(grad(u), grad(v)) + inner(u, v)) * dx)
    B = matrix(inner(u, q) * ds(square), entity_maps=entity_maps)
    M = matrix(inner(p, q) * dx)
    blocks = [[A, transposed(B)], [B, None]]
    loads = list(B.createVecs())
    random = np.random.default_rng(cli.COMM.rank)
    for load in loads:
        load.array[:] = random.standard_normal(load.getLocalSize())

    # The form of I − Δ_Γ. `attach` takes a PETSc PC: here, the last one of a field split.
    helmholtz = (inner(grad(p), grad(q)) + inner(p, q)) * dx
    with FractionalPC(helmholtz, -0.5) as fractional:
        _, count = minres(blocks, [A, M], loads, fractional.attach, 1e-8)

    others = (DenseInverse(matrix(helmholtz), M, {-0.5: 1}).attach, factor)
    return [count, *(minres(blocks, [A, M], loads, attach, 1e-8)[1] for attach in others)]


def main() -> None:
    """Print the counts on each mesh."""
    parser = cli.Parser(__doc__)
    parser.add_argument(
        "--cells",
        type=cli.integer(2),
        nargs="+",
        default=[16, 32, 64, 128, 256],
        help="cells along a side",
    )
    flags = parser.parse()
    rows = [[cells, *iterations(cells)] for cells in flags.cells]
    cli.print_table(["cells a side", "FractionalPC", "exact block", "mass matrix"], rows)


if __name__ == "__main__":
    cli.run(main)
