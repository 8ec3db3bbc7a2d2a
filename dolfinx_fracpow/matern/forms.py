"""The operator of a Matérn field: 1 − Δ in the metric where the correlation length is √(2ν)."""

import math
from functools import cached_property
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc
from scipy.optimize import minimize_scalar
from scipy.special import stdtrit
from ufl.checks import is_cellwise_constant
from ufl.corealg.traversal import traverse_unique_terminals

from dolfinx_fracpow.core.linalg.parallel import Array, everywhere
from dolfinx_fracpow.errors import ArgumentError
from dolfinx_fracpow.fem.checks import double_precision
from dolfinx_fracpow.fem.constraints.periodic import Periodic, walls
from dolfinx_fracpow.fem.geometry import owned_cells
from dolfinx_fracpow.fem.points.evaluation import is_lagrange

from .parameters import CellValues, is_positive_definite

# The cells whose lengths are checked together, which limits the memory.
_BATCH = 8192


def check_space(V: Any) -> None:
    """Raise unless V is a scalar, continuous Lagrange space in double precision."""
    if not (
        is_lagrange(V)
        and V.element.interpolation_ident
        and not V.ufl_element().reference_value_shape
        and not V.ufl_element().discontinuous
    ):
        raise ArgumentError(
            "V must be a scalar Lagrange space: functionspace(mesh, ('Lagrange', 1))."
        )
    double_precision(V.mesh)


def _robin_ratio(nu: float) -> float:
    """Return the c for which ∂u/∂n + c k u = 0 keeps the variance near a flat boundary most even.

    There a wave of normal frequency kξ is √2 cos(kξx − arctan(c/ξ)), and its share of the variance,
    (1 + ξ²)^(−ν−½), is Student's t distribution. The mean over its quantiles gives the variance at
    distances of up to 2ℓ, and c makes the largest departure from 1 least.
    """
    # The quantiles of a smaller ν overflow.
    nu = max(nu, 0.05)
    scale = math.sqrt(2 * nu)
    xi = stdtrit(2 * nu, 0.5 + (np.arange(4000) + 0.5) / 8000) / scale
    distances = scale * np.linspace(0, 2, 41)[:, None]

    def unevenness(log_c: float) -> float:
        waves = np.cos(xi * distances - np.arctan2(math.exp(log_c), xi))
        return float(np.abs(2 * np.mean(waves**2, axis=1) - 1).max())

    return math.exp(minimize_scalar(unevenness, bounds=(-4, 10), method="bounded").x)


def _is_constant_in_cells(value: Any) -> bool:
    return all(map(is_cellwise_constant, traverse_unique_terminals(value)))


def _metric(length: Any, domain: mesh.Mesh) -> tuple[Any, Any]:
    """Return the inverse H of the metric in which ``length`` is 1, and its volume density."""
    if not length.ufl_shape:
        return length**2, 1 / length**domain.topology.dim
    if domain.topology.dim == domain.geometry.dim:
        return length * length, 1 / ufl.det(length)
    # On a curve or a surface, the metric is that of the space around it, along the tangents J.
    J = ufl.Jacobian(domain)
    steps = ufl.inv(length) * J
    metric = steps.T * steps
    return J * ufl.inv(metric) * J.T, ufl.sqrt(ufl.det(metric) / ufl.det(J.T * J))


def _free_boundary(domain: mesh.Mesh, constraints: Any) -> ufl.Measure:
    """Return the measure of the boundary, less the periodic sides."""
    if constraints is None:
        return ufl.ds(domain)
    if not isinstance(constraints, Periodic):
        raise ArgumentError(
            "robin must leave out the constrained sides, which only Periodic tells it; pass that "
            "as constraints, or leave robin out."
        )
    facets = walls(constraints, domain)
    tags = mesh.meshtags(domain, domain.topology.dim - 1, facets, np.ones(len(facets), np.int32))
    return ufl.ds(1, domain=domain, subdomain_data=tags)


class MaternForms:
    """The forms of 1 − ∇·(g H ∇)/g, where H = ℓ²/2ν and g = 1/√det H, which is k^d for a scalar ℓ.

    Attributes:
        a: The form of the operator, with the Robin term if that was asked for.
        mass: The form of the inner product, whose weight is g; ``None`` if ℓ is a number. Then
            both forms are divided by g, and the inner product is that of L².
        exponent: s = ν/2 + d/4, the power of A⁻¹ that turns white noise into the field.
        amplitude: The factor that gives the field a variance of 1, √((4π)^(d/2) Γ(ν + d/2)/Γ(ν)),
            and over √g if the forms are divided by g.
    """

    def __init__(
        self, V: fem.FunctionSpace, nu: float, length: Any, robin: bool, constraints: Any
    ) -> None:
        domain, d = V.mesh, V.mesh.topology.dim
        self.V, self.nu, self.is_robin, self._length = V, nu, robin, length
        self.exponent = nu / 2 + d / 4
        w, phi = ufl.TrialFunction(V), ufl.TestFunction(V)
        gamma_ratio = math.exp(math.lgamma(nu + d / 2) - math.lgamma(nu))
        self.amplitude = math.sqrt((4 * math.pi) ** (d / 2) * gamma_ratio)

        def constant(value: float) -> fem.Constant:
            return fem.Constant(domain, PETSc.ScalarType(value))

        self._is_uniform, self._rule = isinstance(length, float), {}
        if self._is_uniform:
            reach = length / math.sqrt(2 * nu)
            self.amplitude *= reach ** (d / 2)
            H, self._density = constant(reach**2), 1
        else:
            # The rule of degree 8 on tetrahedra has a negative weight, which the noise cannot take.
            degree = 2 * V.ufl_element().degree + 2
            self._rule = {"quadrature_degree": 9 if degree == 8 else degree}
            points = basix.make_quadrature(domain.basix_cell(), self._rule["quadrature_degree"])[0]
            sampled = points[:1] if _is_constant_in_cells(length) else points
            self._lengths = CellValues("length_scale", length, domain, sampled)
            H, self._density = _metric(constant(1 / math.sqrt(2 * nu)) * length, domain)
        dx = ufl.dx(domain, metadata=self._rule)
        self.mass = None if self._is_uniform else self.inner_product(V)
        stiffness = ufl.inner(H * ufl.grad(w), ufl.grad(phi))
        self.a = self._density * (stiffness + ufl.inner(w, phi)) * dx
        if robin:
            n, ds = ufl.FacetNormal(domain), _free_boundary(domain, constraints)
            across = ufl.sqrt(ufl.dot(n, H * n) if H.ufl_shape else H)
            leak = constant(_robin_ratio(nu)) * self._density * across
            self.a += leak * ufl.inner(w, phi) * ds(metadata=self._rule)

    def inner_product(self, W: fem.FunctionSpace) -> ufl.Form:
        """Return the form of the inner product, on a space of V's degree."""
        product = ufl.inner(ufl.TrialFunction(W), ufl.TestFunction(W))
        return self._density * product * ufl.dx(W.mesh, metadata=self._rule)

    @cached_property
    def cell_weights(self) -> CellValues | None:
        """Evaluates g |det J|, if that is constant in each cell. The first use is collective."""
        weight = self._density * abs(ufl.JacobianDeterminant(self.V.mesh))
        if not _is_constant_in_cells(weight):
            return None
        return CellValues("length_scale", weight, self.V.mesh)

    def _tensors(self, cells: Array) -> Array:
        """Return ℓ by cell and quadrature point, as a matrix; a scalar is one of size 1."""
        values = self._lengths(cells)
        return values if self._length.ufl_shape else values[..., None, None]

    def wave_numbers(self, cells: Array) -> Array:
        """Return the matrix k = √(2ν) ℓ⁻¹ of each cell, for the mean of ℓ there."""
        if self._is_uniform:
            lengths = np.full((len(cells), 1, 1), self._length)
        else:
            lengths = self._tensors(cells).real.mean(axis=1)
        if lengths.shape[1] == 1:
            lengths = lengths * np.eye(self.V.mesh.geometry.dim)
        # The user may have spoilt ℓ since it was checked.
        return math.sqrt(2 * self.nu) * np.linalg.pinv(np.nan_to_num(lengths, posinf=0, neginf=0))

    def check_length(self) -> None:
        """Raise unless the present length scale is valid at every quadrature point."""
        if self._is_uniform:
            return
        cells = owned_cells(self.V.mesh)
        batches = (cells[start : start + _BATCH] for start in range(0, len(cells), _BATCH))
        is_valid = all(is_positive_definite(self._tensors(batch)) for batch in batches)
        if not everywhere(self.V.mesh.comm, is_valid):
            raise ArgumentError(
                "length_scale is not valid everywhere; make it real, finite and positive, or as a "
                "tensor symmetric and positive definite."
            )


def l2_form(V: fem.FunctionSpace) -> ufl.Form:
    """Return the form of the inner product of L²."""
    return ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx(V.mesh)
