"""The error that comes from the part of f which the richer space W cannot hold either.

If f jumps inside a cell and α is small, u nearly jumps too, and u_W is hardly better than u. Let Πf
be the projection of f onto the polynomials of W's degree in a cell. The *oscillation* f − Πf lies
at wavenumbers above some k₀, where the squared spectrum of a jump falls like 1/k². With λ = k², it
adds about this to the cell's squared error:

    ‖f − Πf‖² k₀^(−4α)/(1 + 4α).
"""

from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from ufl.algorithms import expand_derivatives

from dolfinx_fracpow.core.linalg.parallel import Array
from dolfinx_fracpow.fem.checks import domains_of
from dolfinx_fracpow.fem.compiler import Compiler

from .quadrature import is_rough, lattice_metadata

# One digit of the oscillation is enough, so its lattice is coarser than the load's.
_POINTS = 144
# k₀² over the mean K_ii/M_ii of W in the cell, times the dimension. For P2 on a grid, that puts k₀
# at about 2.3 π/h.
_CUT_OFF = 3


def _coefficients(integral: Any, mesh: Any) -> ufl.core.expr.Expr:
    """Return the vector g for which a cell integral is ∫ g·φ, but for derivatives of φ."""
    arguments = ufl.Form([integral]).arguments()
    shape = arguments[0].ufl_shape
    units = np.eye(int(np.prod(shape)), dtype=PETSc.ScalarType)
    constants = [fem.Constant(mesh, unit.reshape(shape)) for unit in units]
    integrand = expand_derivatives(integral.integrand())
    return ufl.as_vector([ufl.replace(integrand, dict.fromkeys(arguments, c)) for c in constants])


def _tested(
    g: Any, space: fem.FunctionSpace, over: Any, rule: dict[str, Any], compiler: Compiler
) -> Array:
    """Return ∫ g·ψ for each basis function ψ of a DG space, on the cells of another integral."""
    form = ufl.Form([over.reconstruct(ufl.inner(g, ufl.TestFunction(space)), metadata=rule)])
    # UFL drops the test function from a form that is identically zero.
    if not form.arguments():
        return np.zeros(space.dofmap.list.size * space.dofmap.index_map_bs)
    return compiler.vector(compiler(form, "f"))


def _densities(mass: ufl.Form, cellwise: fem.FunctionSpace, compiler: Compiler) -> Array:
    """Return the mean weight of the inner product, for each cell and component."""
    mesh, rule = cellwise.mesh, {"quadrature_degree": 2}
    integrals = mass.integrals_by_type("cell")
    masses = sum(_tested(_coefficients(i, mesh), cellwise, i, rule, compiler) for i in integrals)
    (everywhere,) = (1 * ufl.dx(mesh)).integrals()
    ones = ufl.as_vector([1] * cellwise.dofmap.index_map_bs)
    return np.real(masses / _tested(ones, cellwise, everywhere, rule, compiler))


def squared_oscillations(
    load: ufl.Form, mass: ufl.Form, W: fem.FunctionSpace, compiler: Compiler
) -> Array | None:
    """Return ‖f − Πf‖² on each of this rank's cells, or ``None`` if f is smooth in all cells."""
    mesh, degree, count = W.mesh, W.ufl_element().degree, W.dofmap.index_map_bs
    rough = [
        integral
        for integral in load.integrals_by_type("cell")
        if is_rough(integral) and set(domains_of(ufl.Form([integral]))) == {mesh.ufl_domain()}
    ]
    if not rough:
        return None
    cell, cells = mesh.basix_cell(), mesh.topology.index_map(mesh.topology.dim).size_local
    rule = lattice_metadata(cell, 2 * degree, _POINTS)
    # These are orthonormal on the reference cell, so their moments are the coefficients of Πf.
    legendre = basix.ufl.element("DG", cell, degree, basix.LagrangeVariant.legendre, shape=(count,))
    polynomials, cellwise = (fem.functionspace(mesh, e) for e in (legendre, ("DG", 0, (count,))))
    projection = fem.Function(polynomials, dtype=PETSc.ScalarType)
    # The load holds f times the weight of the inner product.
    densities = _densities(mass, cellwise, compiler)
    squares = np.zeros_like(densities)
    for integral in rough:
        g = _coefficients(integral, mesh)
        on_reference = g / abs(ufl.JacobianDeterminant(mesh))
        projection.x.array[:] = _tested(on_reference, polynomials, integral, rule, compiler)
        rest = ufl.as_vector([abs(difference) ** 2 for difference in g - projection])
        squares += _tested(rest, cellwise, integral, rule, compiler).real
    squares = np.divide(squares, densities**2, np.zeros_like(squares), where=densities > 0)
    return np.asarray(squares.reshape(-1, count)[:cells].sum(axis=1))


def squared_gains(alpha: float, stiffness: Array, lowest: float, dimension: int) -> Array:
    """Return k₀^(−4α)/(1 + 4α) for each cell, from its mean K_ii/M_ii in W.

    A reaction term adds to every eigenvalue and has no wavenumber; λ_min stands for that part.
    """
    if alpha == 0:
        return np.ones_like(stiffness)
    factor = _CUT_OFF / dimension * (1 + 4 * alpha) ** (0.5 / alpha)
    return np.asarray((lowest + factor * np.maximum(stiffness - lowest, 0)) ** (-2 * alpha))
