"""The small equations in time that several files of tests share, so that few forms are compiled."""

from functools import cache
from types import SimpleNamespace

from support.meshes import boundary_facets, zero_on_boundary

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_fracpow import FractionalSolver
from helpers import constant, form, rough, square_space
from reference import Dense


@cache
def square():
    V = square_space(5)
    a, bcs = form(V), [zero_on_boundary(V)]
    return SimpleNamespace(V=V, a=a, bcs=bcs, dense=Dense(a, bcs), free=Dense(a))


def equation(start=None, **numbers):
    """A polynomial reaction and two sources, switched on by numbers; by default u is rough."""
    V = square().V
    u, t, x = rough(V), constant(V.mesh, 0), ufl.SpatialCoordinate(V.mesh)
    if start is not None:
        u.x.array[:] = start
    numbers = {"rate": 0, "square": 0, "cube": 0, "wave": 0, "source": 0} | numbers
    rate, second, cube, wave, source = (constant(V.mesh, n) for n in numbers.values())
    growth = rate * u + second * u**2 - cube * u**3 + (wave * ufl.cos(5 * t) + source) * (1 + x[0])
    F = -ufl.inner(growth, ufl.TestFunction(V)) * ufl.dx
    return SimpleNamespace(u=u, t=t, source=source, F=F)


def dirichlet(alpha=0.5, **keywords):
    return FractionalSolver(square().a, alpha, bcs=square().bcs, **keywords)


def neumann(alpha=0.5, **keywords):
    return FractionalSolver(square().a, alpha, nullspace="constant", **keywords)


def moving_data(level):
    """Conditions, their dense reference at the level 1, and the function that moves them."""
    p = square()
    data = fem.Function(p.V)
    data.interpolate(lambda x: 1 + x[0] * x[1] ** 2)
    shape = data.x.array.copy()
    bcs = [fem.dirichletbc(data, fem.locate_dofs_topological(p.V, 1, boundary_facets(p.V.mesh)))]

    def at_time(time):
        data.x.array[:] = level(time) * shape

    return bcs, Dense(p.a, bcs), at_time


def pair(first, second):
    """Two species with u_t = a u + b v + c u v + d u², for the numbers (a, b, c, d) of each."""
    V = square().V
    u, v, forms = rough(V), rough(V, 1), []
    for numbers in (first, second):
        a, b, c, d = (constant(V.mesh, number) for number in numbers)
        forms.append(-ufl.inner(a * u + b * v + c * u * v + d * u**2, ufl.TestFunction(V)) * ufl.dx)
    return forms, [u, v]


def mittag_leffler(beta, x):
    """E_β(−x) for x ≥ 0, by the trapezoid rule on its integral over decaying exponentials."""
    step = min(beta, 1 - beta) / 8
    y = np.exp(np.arange(-50, 40, step))
    density = y / (y**2 + 2 * y * np.cos(np.pi * beta) + 1)
    decay = np.exp(-(np.minimum(np.outer(x, y), 1e3) ** (1 / beta)))
    return np.sin(np.pi * beta) / (np.pi * beta) * step * decay @ density
