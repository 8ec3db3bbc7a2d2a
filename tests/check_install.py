"""Checks an installed package: mpirun -n RANKS python -m mpi4py check_install.py RANKS.

The default solve must run on the compiled kernel, which needs the C source to have been installed.
"""

import sys
import warnings
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from ufl import TestFunction, TrialFunction, dx, grad, inner

import dolfinx_fracpow

warnings.simplefilter("error", dolfinx_fracpow.FracpowWarning)
package = Path(dolfinx_fracpow.__file__).parent
assert package.parent.name in ("site-packages", "dist-packages"), package
assert (package / "py.typed").exists()
# The mpirun of another MPI would start several programs of one rank each.
assert MPI.COMM_WORLD.size == int(sys.argv[1])

V = fem.functionspace(mesh.create_unit_square(MPI.COMM_WORLD, 128, 128), ("Lagrange", 1))
facets = mesh.locate_entities_boundary(V.mesh, 1, lambda x: x[0] > -1)
bc = fem.dirichletbc(fem.Function(V), fem.locate_dofs_topological(V, 1, facets))
a = inner(grad(TrialFunction(V)), grad(TestFunction(V))) * dx

# The eigenfunctions of −Δ are sin(jπx) sin(kπy), with the eigenvalues π²(j² + k²).
x, y, _ = V.tabulate_dof_coordinates().T
modes = {
    np.pi**2 * (j**2 + k**2): np.sin(j * np.pi * x) * np.sin(k * np.pi * y)
    for j, k in [(1, 1), (2, 3)]
}
f = fem.Function(V)
f.x.array[:] = sum(modes.values())
with dolfinx_fracpow.FractionalSolver(a, 0.5, bcs=[bc]) as solver:
    u, info = solver.solve(f), solver.info
exact = sum(mode / np.sqrt(eigenvalue) for eigenvalue, mode in modes.items())

# The mesh's own error is of the order h² = 6e-5.
np.testing.assert_allclose(u.x.array, exact, rtol=0, atol=2e-4)
assert info.strategy == "multishift", info
assert info.hierarchies == 1, info
if MPI.COMM_WORLD.rank == 0:
    print(f"{package}: {info}")
