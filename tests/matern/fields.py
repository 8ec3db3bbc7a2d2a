"""The formulas of Matérn fields, and the covariance that a field's samples have."""

import basix.ufl
import numpy as np
from scipy.special import gamma, kv

from dolfinx_fracpow.matern.white_noise import WhiteNoise
from helpers import COMM
from reference import values


def tensor_product(degree):
    """Lagrange on quadrilaterals, with the dofs in lexicographic order."""
    arguments = basix.ElementFamily.P, basix.CellType.quadrilateral, degree
    return basix.ufl.wrap_element(
        basix.create_tp_element(*arguments, basix.LagrangeVariant.gll_warped)
    )


def matern(r, nu, length):
    s = np.maximum(np.sqrt(2 * nu) * r / length, 1e-12)
    return 2 ** (1 - nu) / gamma(nu) * s**nu * kv(nu, s)


def eta_squared(nu, length, d):
    return (4 * np.pi) ** (d / 2) * (2 * nu / length**2) ** nu * gamma(nu + d / 2) / gamma(nu)


def draw(field, count):
    return np.array([values(field.sample()).real for _ in range(count)])


def exact_covariance(field, monkeypatch):
    """A sample is linear in the normals, so unit vectors in their place give its square root."""
    shape = field._prior.noise.normals(0).shape
    sizes = COMM.allgather(shape[0] * shape[1])
    positions = sum(sizes[: COMM.rank]) + np.arange(sizes[COMM.rank]).reshape(shape)
    units = (1.0 * (positions == index) for index in range(sum(sizes)))
    monkeypatch.setattr(WhiteNoise, "normals", lambda self, key: next(units))
    root = draw(field, sum(sizes))
    return root.T @ root
