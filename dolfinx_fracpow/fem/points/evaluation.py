"""The matrix H with H_ki = φ_i(x_k)."""

from typing import Any

import basix
import numpy as np
import scipy.sparse
from dolfinx import fem

from dolfinx_fracpow.core.linalg.parallel import Array, total
from dolfinx_fracpow.errors import ArgumentError
from dolfinx_fracpow.fem.checks import double_precision

from .arguments import checked_points
from .search import locate


def is_lagrange(V: Any) -> bool:
    """Return whether V is a whole Lagrange space, continuous or not, with values of any shape."""
    if not isinstance(V, fem.FunctionSpace) or len(V.component()):
        return False
    element = V.ufl_element()
    return bool(
        not element.is_mixed
        and element.element_family == basix.ElementFamily.P
        and not V.element.needs_dof_transformations
    )


class PointEvaluation:
    """Evaluates the functions of a Lagrange space at some points. Making one is collective.

    Attributes:
        points: All the points, with three columns.
        located: The points in this rank's cells.
        matrix: The columns of H for this rank's nodes. A node has a dof for each component.
    """

    def __init__(self, V: fem.FunctionSpace, points: Any) -> None:
        if not is_lagrange(V):
            raise ArgumentError(
                "V must be a Lagrange space, such as functionspace(mesh, ('Lagrange', 1)). For a "
                "part of a mixed space, use V.sub(i).collapse()."
            )
        double_precision(V.mesh)
        self._comm, nodes = V.mesh.comm, V.dofmap.index_map
        self.points = checked_points(points, V.mesh)
        self.located = found = locate(V.mesh, self.points)

        # The owner of a point's cell tells all ranks the cell's nodes and their basis functions.
        shape = len(self.points), V.dofmap.list.shape[1]
        values, columns = np.zeros(shape), np.zeros(shape, np.int64)
        if len(found.rows):
            element = V.ufl_element().basix_element
            values[found.rows] = element.tabulate(0, found.reference)[0, :, :, 0]
            local = V.dofmap.list[found.cells].ravel()
            columns[found.rows] = nodes.local_to_global(local).reshape(-1, shape[1])
        values, columns = total(self._comm, values), total(self._comm, columns)
        columns -= nodes.local_range[0]
        is_mine = (columns >= 0) & (columns < nodes.size_local)
        self.matrix = scipy.sparse.csr_array(
            (values[is_mine], (np.nonzero(is_mine)[0], columns[is_mine])),
            (len(self.points), nodes.size_local),
        )

    def __len__(self) -> int:
        return len(self.points)

    def __call__(self, u: fem.Function) -> Array:
        """Return a scalar function's values at all the points, on every rank."""
        return total(self._comm, self.matrix @ u.x.array[: self.matrix.shape[1]])
