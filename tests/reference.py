"""Answers that owe nothing to the package: dense algebra, and quadrature in extended precision."""

import numpy as np
import scipy.linalg
import scipy.sparse
import ufl
from dolfinx import fem, la
from dolfinx.fem.petsc import assemble_matrix


def owned(V):
    return V.dofmap.index_map.size_local * V.dofmap.index_map_bs


def gather(V, array):
    return np.concatenate(V.mesh.comm.allgather(np.array(array[: owned(V)])))


def values(u):
    return gather(u.function_space, u.x.array)


def to_dense(mat):
    starts, columns, entries = mat.getValuesCSR()
    rows = scipy.sparse.csr_array((entries, columns, starts), (len(starts) - 1, mat.getSize()[1]))
    return np.vstack(mat.comm.tompi4py().allgather(rows.toarray())).real


def dense(form):
    mat = assemble_matrix(fem.form(form))
    mat.assemble()
    result = to_dense(mat)
    mat.destroy()
    return result


class Dense:
    """The generalised eigendecomposition of a form, on every rank."""

    def __init__(self, a, bcs=(), mass=None, nullity=0):
        self.V = V = a.arguments()[0].ufl_function_space()
        w, phi = ufl.TrialFunction(V), ufl.TestFunction(V)
        is_form = isinstance(mass, ufl.Form)
        self.K, self.M = dense(a), dense(mass if is_form else ufl.inner(w, phi) * ufl.dx)
        if mass is not None and not is_form:
            self.M = np.diag(self.M.sum(axis=1))
        data, fixed = fem.Function(V), np.zeros(len(fem.Function(V).x.array), bool)
        for bc in bcs:
            bc.set(data.x.array)
            fixed[bc.dof_indices()[0]] = True
        self.data, self.free = values(data), ~gather(V, fixed)
        block = np.ix_(self.free, self.free)
        eigenvalues, modes = scipy.linalg.eigh(self.K[block], self.M[block])
        self.eigenvalues = eigenvalues[nullity:]
        self.modes = np.zeros((len(self.free), len(self.eigenvalues)))
        self.modes[self.free] = modes[:, nullity:]

    def load(self, f):
        if not isinstance(f, ufl.Form):
            f = ufl.inner(f, ufl.TestFunction(self.V)) * ufl.dx
        vector = fem.assemble_vector(fem.form(f))
        vector.scatter_reverse(la.InsertMode.add)
        return gather(self.V, vector.array)

    def function(self, g, f):
        load = self.M @ values(f) if getattr(f, "function_space", None) is self.V else self.load(f)
        return self.modes @ (g(self.eigenvalues) * (self.modes.T @ load))

    def lifting(self):
        return self.data - self.modes @ (self.modes.T @ (self.K @ self.data) / self.eigenvalues)

    def power(self, alpha, f):
        return self.function(lambda lam: lam**-alpha, f)

    def norm(self, x):
        peak = np.abs(x).max() or 1.0
        return peak * np.sqrt(np.vdot(x / peak, self.M @ (x / peak)).real)

    def error(self, u, exact):
        return self.norm(values(u) - exact) / self.norm(exact)

    def as_function(self, x):
        u, index_map = fem.Function(self.V), self.V.dofmap.index_map
        start = index_map.local_range[0] * self.V.dofmap.index_map_bs
        u.x.array[: owned(self.V)] = x[start : start + owned(self.V)]
        u.x.scatter_forward()
        return u


class Chain:
    """−(a u')' with P1 elements and zero ends, in long double, where eigh is not accurate."""

    def __init__(self, nodes, conductivity=1.0):
        self.h = np.diff(nodes).astype(np.longdouble)
        self.k = conductivity / self.h

    def mass_times(self, u):
        return (self.h[:-1] * (u[:-2] + 2 * u[1:-1]) + self.h[1:] * (2 * u[1:-1] + u[2:])) / 6

    def power(self, alpha, f):
        """Return A^-α π_h f for nodal values f and 0 < α < 1, by the trapezoid rule in ln s."""
        step = 0.25
        s = np.exp(np.arange(-45 / (1 - alpha), 45 + 45 / alpha, step, dtype=np.longdouble))
        diagonal = (self.k[:-1] + self.k[1:])[:, None] + (self.h[:-1] + self.h[1:])[:, None] / 3 * s
        coupling = -self.k[1:-1, None] + self.h[1:-1, None] / 6 * s
        x = self.mass_times(f)[:, None] * np.ones_like(s)
        for i in range(1, len(x)):
            multiplier = coupling[i - 1] / diagonal[i - 1]
            diagonal[i] -= multiplier * coupling[i - 1]
            x[i] -= multiplier * x[i - 1]
        x[-1] /= diagonal[-1]
        for i in range(len(x) - 2, -1, -1):
            x[i] = (x[i] - coupling[i] * x[i + 1]) / diagonal[i]
        return np.pad(x @ s ** (1 - alpha), 1) * step * np.sin(np.pi * alpha) / np.pi

    def error(self, u, exact):
        squares = [v[1:-1] @ self.mass_times(v) for v in (u - exact, exact)]
        return float(np.sqrt(squares[0] / squares[1]))
