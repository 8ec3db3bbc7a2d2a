"""Whole equations as dense systems for SciPy, in the coordinates of an eigendecomposition."""

import numpy as np
import scipy.linalg
import ufl
from dolfinx import fem, la
from scipy.integrate import solve_ivp
from scipy.optimize import root

from reference import dense as dense_matrix
from reference import gather, values


class Semidiscrete:
    """`dense` must keep its null modes; `nullity` says how many eigenvalues are exactly zero."""

    def __init__(self, dense, alpha, F, u, weight=1.0, nullity=0):
        self.dense, self.form, self.u, self.modes = dense, fem.form(F), u, dense.modes
        self.rates = np.pad(weight * dense.eigenvalues[nullity:] ** alpha, (nullity, 0))
        self.lifting = dense.lifting() if dense.data.any() else 0 * dense.data
        self.start, self._saved, self._F = values(u), u.x.array.copy(), F

    def residual(self, y, lifting):
        self.u.x.array[:] = self.dense.as_function(self.modes @ y + lifting).x.array
        load = fem.assemble_vector(self.form)
        load.scatter_reverse(la.InsertMode.add)
        self.u.x.array[:] = self._saved
        return self.rates * y + self.modes.T @ gather(self.dense.V, load.array).real

    def coordinates(self, x):
        return self.modes.T @ (self.dense.M @ x).real

    def root(self):
        J = ufl.derivative(self._F, self.u)

        def scaled(y):
            residual = self.residual(y, self.lifting)
            self.u.x.array[:] = self.dense.as_function(self.modes @ y + self.lifting).x.array
            jacobian = np.diag(self.rates) + self.modes.T @ dense_matrix(J) @ self.modes
            self.u.x.array[:] = self._saved
            return residual / (1 + self.rates), jacobian / (1 + self.rates[:, None])

        start = self.coordinates(self.start - self.lifting)
        result = root(scaled, start, method="lm", jac=True, tol=1e-14)
        assert scipy.linalg.norm(result.fun) < 1e-11 * scipy.linalg.norm(result.x)
        return self.modes @ result.x + self.lifting

    def at(self, t_end, t=None, level=lambda time: 1.0):
        """The Dirichlet data are `level` times dense's. The unknown is u's projection."""
        shape = self.coordinates(self.lifting)

        def rate(time, projection):
            if t is not None:
                t.value[...] = time
            return -self.residual(projection - level(time) * shape, level(time) * self.lifting)

        start = self.coordinates(self.start)
        end = solve_ivp(rate, (0, t_end), start, "DOP853", rtol=1e-8, atol=1e-9).y[:, -1]
        if t is not None:
            t.value[...] = 0
        return self.modes @ (end - level(t_end) * shape) + level(t_end) * self.lifting
