"""Exact discrete solutions, and errors."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la
from scipy.fft import dstn


def grid_places(V: fem.FunctionSpace, n: int) -> Any:
    """Return the indices of each dof in the grid of n cells a side on the unit box."""
    return np.rint(V.tabulate_dof_coordinates()[:, : V.mesh.topology.dim] * n).astype(int)


def sine_solution(V: fem.FunctionSpace, f: Any, alpha: float, n: int) -> fem.Function:
    """Return A_h^-α π_h f for the Dirichlet Laplacian on the unit box, by the sine transform.

    V has degree 1 on n intervals, n² quadrilaterals or n³ hexahedra.
    """
    d, owned = V.mesh.topology.dim, V.dofmap.index_map.size_local
    load = fem.assemble_vector(fem.form(ufl.inner(f, ufl.TestFunction(V)) * ufl.dx))
    load.scatter_reverse(la.InsertMode.add)
    places = grid_places(V, n)
    grid = np.zeros((n + 1,) * d)
    grid[tuple(places[:owned].T)] = load.array[:owned].real
    grid = V.mesh.comm.allreduce(grid)

    squares = np.sin(np.pi * np.arange(1, n) / (2 * n)) ** 2
    mass_1d = (1 - 2 * squares / 3) / n
    masses = np.prod(np.meshgrid(*[mass_1d] * d), axis=0)
    eigenvalues = np.sum(np.meshgrid(*[4 * n * squares / mass_1d] * d), axis=0)
    modes = dstn(grid[(slice(1, -1),) * d], type=1, norm="ortho") / masses
    u = fem.Function(V)
    u.x.array[:] = np.pad(dstn(modes * eigenvalues**-alpha, type=1, norm="ortho"), 1)[
        tuple(places.T)
    ]
    return u


def integral(domain: Any, integrand: Any) -> float:
    """Return the real part of an integral over the mesh."""
    local = fem.assemble_scalar(fem.form(integrand * ufl.dx(domain)))
    return float(domain.comm.allreduce(local).real)


def relative_error(u: fem.Function, exact: Any) -> float:
    """Return ‖u − exact‖/‖exact‖ in L²."""
    domain = u.function_space.mesh
    squares = [integral(domain, ufl.inner(v, v)) for v in (u - exact, exact)]
    return float(np.sqrt(abs(squares[0] / squares[1])))
