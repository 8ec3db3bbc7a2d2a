"""Derivatives from a dense eigendecomposition, with those of the matrices by differences.

UFL differentiates nothing here, so a derivative with another quadrature rule would show.
"""

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem, la
from dolfinx.fem.petsc import assemble_matrix

from reference import owned, values

STENCIL = {1: 2 / 3, 2: -1 / 12}


def entries(derivative):
    is_function = isinstance(derivative, fem.Function)
    return values(derivative).real if is_function else np.ravel(derivative)


def relative_error(derivative, exact):
    return np.linalg.norm(entries(derivative) - exact) / np.linalg.norm(exact)


def _masks(parameter):
    """The parameter's array, and for each global entry where that is in it."""
    if isinstance(parameter, fem.Constant):
        array = parameter.value
        return array, np.eye(array.size).reshape(array.size, *array.shape)
    V = parameter.function_space
    numbers = fem.Function(V)
    first = V.dofmap.index_map.local_range[0] * V.dofmap.index_map_bs
    numbers.x.array[: owned(V)] = first + np.arange(owned(V))
    numbers.x.scatter_forward()
    return parameter.x.array, [numbers.x.array == i for i in values(numbers)]


class Jacobian:
    """The derivatives of a form's matrix or vector with respect to each entry of a parameter."""

    def __init__(self, form, parameter, step=1e-3):
        self.V, compiled = form.arguments()[0].ufl_function_space(), fem.form(form)
        self.mat = assemble_matrix(compiled) if compiled.rank == 2 else None
        array, masks = _masks(parameter)
        start = array.copy()

        def at(change):
            array[...] = start + change
            return self._local_entries(compiled)

        self.slopes = scipy.sparse.csr_array(
            np.array(
                [
                    sum(w * (at(k * step * m) - at(-k * step * m)) for k, w in STENCIL.items())
                    for m in masks
                ]
            )
            / step
        )
        array[...] = start
        if self.mat is None:
            self.places = self._rows()
        else:
            starts, columns, _ = self.mat.getValuesCSR()
            rows = np.arange(self.mat.getSize()[0])[self._rows()]
            self.places = np.repeat(rows, np.diff(starts)), columns
            self.mat.destroy()

    def _rows(self):
        return slice(*np.multiply(self.V.dofmap.index_map.local_range, self.V.dofmap.index_map_bs))

    def _local_entries(self, compiled):
        if self.mat is None:
            vector = fem.assemble_vector(compiled)
            vector.scatter_reverse(la.InsertMode.add)
            return vector.array[: owned(self.V)].real.copy()
        self.mat.assemble()
        self.mat.zeroEntries()
        assemble_matrix(self.mat, compiled)
        self.mat.assemble()
        return self.mat.getValuesCSR()[2].real.copy()

    def against(self, weights):
        return self.V.mesh.comm.allreduce(self.slopes @ weights[self.places])


def _divided_differences(lam, exponent, nullity):
    """Those of λ^exponent, which is 0 on the null space, in extended precision."""
    lam = np.where(np.arange(len(lam)) < nullity, 0, lam).astype(np.longdouble)
    safe = np.where(lam > 0, lam, 1)
    g, slope = (lam > 0) * safe**exponent, (lam > 0) * exponent * safe ** (exponent - 1)
    gaps = lam[:, None] - lam
    is_near = np.abs(gaps) <= 1e-7 * lam
    quotients = (g[:, None] - g) / np.where(is_near, 1, gaps)
    return np.where(is_near, (slope[:, None] + slope) / 2, quotients).astype(float)


class Weights:
    """∂J/∂K, ∂J/∂M, ∂J/∂b and ∂J/∂α for J = cᵀu. `dense` must keep its null modes."""

    def __init__(self, dense, alpha, b, c, nullity=0):
        X, lam = dense.modes, dense.eigenvalues
        b, c = X.T @ b.real, X.T @ c.real
        self.K = (X * c) @ _divided_differences(lam, -alpha, nullity) @ (X * b).T
        self.M = -(X * c) @ _divided_differences(lam, 1 - alpha, nullity) @ (X * b).T
        if dense.data.any():
            self.K -= np.outer(X @ (c / lam), dense.lifting().real)
        X, lam, b, c = X[:, nullity:], lam[nullity:], b[nullity:], c[nullity:]
        self.b = X @ (lam**-alpha * c)
        self.alpha = np.array([-np.sum(np.log(lam) * lam**-alpha * b * c)])


def load_form(f, V, mass=None):
    if mass is None:
        return ufl.inner(f, ufl.TestFunction(V)) * ufl.dx
    return ufl.replace(mass, {mass.arguments()[1]: f})
