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
from support.problems import l2_product, laplacian, unit_box

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_fracpow import FractionalPC


def iterations(cells: int) -> list[int]:
    """Return the counts with FractionalPC, with the exact block and with the mass matrix."""
    V, _ = unit_box(2, cells, simplices=True)
    (boundary,), entity_maps = submeshes(V.mesh, (1, boundary_facets(V.mesh)))
    Q = fem.functionspace(boundary, ("Lagrange", 1))
    trace = ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(Q)) * ufl.ds(V.mesh)
    A, B = matrix(laplacian(V) + l2_product(V)), matrix(trace, entity_maps=entity_maps)
    helmholtz, M = laplacian(Q) + l2_product(Q), matrix(l2_product(Q))
    loads = list(B.createVecs())
    random = np.random.default_rng(cli.COMM.rank)
    for load in loads:
        load.array[:] = random.standard_normal(load.getLocalSize())

    blocks = [[A, transposed(B)], [B, None]]
    with FractionalPC(helmholtz, -0.5) as fractional:
        choices = (fractional.attach, DenseInverse(matrix(helmholtz), M, {-0.5: 1}).attach, factor)
        return [minres(blocks, [A, M], loads, attach, 1e-8)[1] for attach in choices]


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
