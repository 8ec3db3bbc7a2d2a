"""The types in the public signatures."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, TypeAlias

from dolfinx.fem import Constant, DirichletBC, Function, FunctionSpace
from numpy.typing import ArrayLike
from petsc4py import PETSc
from ufl import Form
from ufl.core.expr import Expr

from dolfinx_fracpow.core.linalg.load import Load

from .constraints.periodic import Periodic

__all__ = ["Constant", "DirichletBC", "Expr", "Form", "Function", "FunctionSpace"]

# A solver from matrices takes and returns a Vec wherever one from forms has a Function.
Solution: TypeAlias = Function | PETSc.Vec
RightHandSide: TypeAlias = complex | Constant | Function | Expr | Form | Load | PETSc.Vec
# The other kind is a dolfinx_mpc.MultiPointConstraint, whose package is optional.
Constraints: TypeAlias = Periodic | Any | None
Mass: TypeAlias = Form | Literal["lumped"] | None
# A sequence of EntityMap objects; in DOLFINx 0.9, a dictionary from meshes to arrays.
EntityMaps: TypeAlias = Sequence[Any] | Mapping[Any, Any] | None
NullSpace: TypeAlias = Literal["constant"] | Sequence[Function] | None
# A number, or something that may vary in space or between updates.
Coefficient: TypeAlias = float | Constant | Function | Expr
LengthScale: TypeAlias = Coefficient | ArrayLike
