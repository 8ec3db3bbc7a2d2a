"""Checks that the user's forms, conditions and functions belong together."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from ufl.algorithms.analysis import extract_constants
from ufl.domain import extract_domains

from dolfinx_fracpow.core.linalg.parallel import Array
from dolfinx_fracpow.errors import ArgumentError


def same_space(first: Any, second: fem.FunctionSpace) -> bool:
    """Return whether the coefficients of one space can be read as those of the other."""
    return first is second or (
        isinstance(first, fem.FunctionSpace)
        and first.mesh is second.mesh
        and first.ufl_element() == second.ufl_element()
        and np.array_equal(first.dofmap.list, second.dofmap.list)
    )


def domains_of(source: Any) -> list[ufl.Mesh]:
    """Return the meshes in an expression or a form, once each, those of its constants included."""
    found, expressions = [], [source]
    if isinstance(source, ufl.Form):
        found, expressions = [*source.ufl_domains()], [i.integrand() for i in source.integrals()]
    for expression in expressions:
        found += extract_domains(expression)
        found += [constant.ufl_domain() for constant in extract_constants(expression)]
    return list(dict.fromkeys(found))


def _require_scalar_type(dtype: Any, subject: str) -> None:
    scalar = np.dtype(PETSc.ScalarType)
    if dtype != scalar:
        raise ArgumentError(
            f"{subject} has the dtype {np.dtype(dtype)}, but PETSc's is {scalar}. Make functions "
            "with dtype=PETSc.ScalarType, and constants from PETSc.ScalarType(value)."
        )


def double_precision(mesh: Any) -> None:
    """Raise unless a mesh's coordinates have PETSc's real type."""
    if (dtype := mesh.geometry.x.dtype) != PETSc.RealType:
        raise ArgumentError(
            f"The mesh has {dtype} coordinates, but PETSc works in {np.dtype(PETSc.RealType)}; "
            "create it with dtype=PETSc.RealType."
        )


def number_types(form: ufl.Form, name: str) -> None:
    """Raise unless a form's meshes, functions and constants have the number types of PETSc."""
    for domain in domains_of(form):
        double_precision(domain.ufl_cargo())
    for parameter in (*form.coefficients(), *form.constants()):
        _require_scalar_type(parameter.dtype, f"A {type(parameter).__name__} in {name}")


def one_mesh(form: ufl.Form, name: str) -> None:
    """Raise if a function is on a second mesh, which DOLFINx 0.9 finds out only in assembly."""
    home = form.ufl_domains()[0].ufl_cargo()
    for function in (*form.arguments(), *form.coefficients()):
        if function.ufl_function_space().ufl_domain().ufl_cargo() is not home:
            raise ArgumentError(f"A function in {name} is on a second mesh; pass entity_maps.")


def space_of(form: Any, name: str) -> fem.FunctionSpace:
    """Return the one space of a bilinear form's test and trial functions."""
    if not isinstance(form, ufl.Form):
        raise ArgumentError(
            f"{name} is a {type(form).__name__}; pass a UFL bilinear form, not a compiled one, "
            "such as inner(grad(w), grad(phi)) * dx."
        )
    if len(form.arguments()) != 2:
        raise ArgumentError(
            f"{name} is a form of rank {len(form.arguments())}; pass a bilinear form, with one "
            "trial and one test function."
        )
    test, trial = (argument.ufl_function_space() for argument in form.arguments())
    if not isinstance(test, fem.FunctionSpace) or not same_space(trial, test):
        raise ArgumentError(
            f"The trial and test functions of {name} are in different spaces; take both from one "
            "dolfinx.fem.FunctionSpace."
        )
    if len(test.component()):
        raise ArgumentError(f"{name} is a form on a subspace; use V.sub(i).collapse().")
    double_precision(test.mesh)
    return test


def conditions(bcs: Any, V: fem.FunctionSpace) -> list[fem.DirichletBC]:
    """Return the Dirichlet conditions as a list."""
    if bcs is None:
        return []
    if isinstance(bcs, fem.DirichletBC):
        bcs = [bcs]
    if not isinstance(bcs, Sequence) or not all(isinstance(bc, fem.DirichletBC) for bc in bcs):
        raise ArgumentError("bcs must be a list of conditions from dolfinx.fem.dirichletbc.")
    for bc in bcs:
        if not V._cpp_object.contains(getattr(bc.function_space, "_cpp_object", bc.function_space)):
            raise ArgumentError(
                "A condition in bcs is on another mesh or function space than the form; build it "
                "on the form's space, or on a subspace of that."
            )
        dtype = (bc.g.value if hasattr(bc.g, "value") else bc.g.x.array).dtype
        _require_scalar_type(dtype, "The value of a condition in bcs")
    return list(bcs)


def dirichlet_mask(V: fem.FunctionSpace, bcs: Sequence[fem.DirichletBC]) -> Array:
    """Return whether each of this rank's own dofs has a Dirichlet value."""
    mask = np.zeros(V.dofmap.index_map.size_local * V.dofmap.index_map_bs, bool)
    for bc in bcs:
        # In a blocked space, DOLFINx 0.9 counts some ghosts among a condition's owned dofs.
        dofs = bc.dof_indices()[0]
        mask[dofs[dofs < len(mask)]] = True
    return mask


def function_in(V: fem.FunctionSpace, u: Any, name: str) -> fem.Function:
    """Return ``u`` if it is a function in V."""
    if not (isinstance(u, fem.Function) and same_space(u.function_space, V)):
        raise ArgumentError(f"{name} is not a Function in the space of the form; use Function(V).")
    return u
