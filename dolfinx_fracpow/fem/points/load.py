"""The public ``Load``: that of the core, which knows no mesh, with point sources added."""

import math

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike
from petsc4py import PETSc

from dolfinx_fracpow.core.linalg import load

from .arguments import one_for_each_point
from .evaluation import PointEvaluation


class Load(load.Load):
    """Marks a vector as the assembled load b_i = ∫ f φ_i, to be passed in place of f.

    The vector is read at each use and never changed. As with a KSP's right-hand side, only the
    entries that a rank owns count, so add ghost contributions to their owners first. Assemble it
    with no conditions or constraints, and do not call ``apply_lifting``.

    Args:
        b: A ``PETSc.Vec``, with or without ghosts. For a solver from forms, also a ``Function``
            or a ``dolfinx.la.Vector`` whose entries are the b_i.

    Example:
        >>> b = dolfinx.fem.assemble_vector(dolfinx.fem.form(L))
        >>> b.scatter_reverse(dolfinx.la.InsertMode.add)
        >>> u = solver.solve(Load(b))
    """

    @classmethod
    def at_points(cls, V: fem.FunctionSpace, points: ArrayLike, weights: ArrayLike = 1.0) -> "Load":
        """Return the load of Σ weights_k δ(x − points_k). Collective.

        A point on a facet between cells or ranks counts once. On a curve or surface, a point that
        lies above a cell by up to a quarter of its diameter is moved to the nearest point of the
        mesh.

        Args:
            V: A Lagrange space, continuous or not, of scalars, vectors or tensors.
            points: A row of coordinates for each point, the same on every rank. A flat list is
                one point, or on a mesh with one coordinate a list of points.
            weights: One for all points, or one for each. A weight has the shape of V's values.

        Returns:
            A load whose ``b`` is a ``Function`` in V with the entries Σ weights_k φ_i(points_k).

        Raises:
            ArgumentError: If a point is outside the mesh, an entry is not finite, a shape is
                wrong, or the arrays differ between ranks. The message names the row.

        Example:
            >>> dipole = Load.at_points(V, [(0.4, 0.5), (0.6, 0.5)], [1.0, -1.0])
            >>> u = solver.solve(dipole)
        """
        H = PointEvaluation(V, points)
        shape, components = ufl.TestFunction(V).ufl_shape, V.dofmap.index_map_bs
        weights = one_for_each_point(
            V.mesh.comm, "weights", weights, len(H), shape=tuple(shape), dtype=PETSc.ScalarType
        )
        if components < math.prod(shape):
            # A symmetric tensor stores its lower triangle, and each entry meets two weights.
            i, j = np.tril_indices(shape[0])
            weights = weights[:, i, j] + (i != j) * weights[:, j, i]
        b = fem.Function(V, name="point sources", dtype=PETSc.ScalarType)
        owned = H.matrix.T @ weights.reshape(len(H), components)
        b.x.array[: owned.size] = owned.ravel()
        b.x.scatter_forward()
        return cls(b)
