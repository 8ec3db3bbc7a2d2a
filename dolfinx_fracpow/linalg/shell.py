"""Operators on the free unknowns, extended to PETSc vectors by the identity."""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from ..errors import ArgumentError
from .discretisation import Discretisation
from .parallel import Array, everywhere


def apply_on_free(
    problem: Discretisation, operation: Callable[[Array], Array], x: PETSc.Vec, y: PETSc.Vec
) -> None:
    """Set y to the operation's image of x on the free unknowns, and to x on the others."""
    values = np.array(x.array_r)
    values[problem.free] = operation(values[problem.free])
    y.array_w[:] = values


def check_layout(problem: Discretisation, mat: PETSc.Mat) -> None:
    """Raise unless the matrix has a row for each of the problem's unknowns, rank by rank."""
    if not everywhere(problem.comm, mat.getLocalSize()[0] == problem.owned):
        raise ArgumentError(
            f"The PC's block of {mat.getSize()[0]} rows is not in the layout of the form's "
            "function space. Attach to the sub-PC of the field that lives in that space."
        )


class SymmetricShell:
    """The context of a shell matrix."""

    def __init__(self, problem: Discretisation, operation: Callable[[Array], Array]) -> None:
        self._problem, self._operation = problem, operation

    def mult(self, mat: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y to the product with x."""
        apply_on_free(self._problem, self._operation, x, y)

    multTranspose = multHermitian = mult


def shell_matrix(problem: Discretisation, operation: Callable[[Array], Array]) -> PETSc.Mat:
    """Return a symmetric shell matrix in the layout of the problem."""
    sizes = (problem.owned, None)
    mat = PETSc.Mat().createPython((sizes, sizes), SymmetricShell(problem, operation), problem.comm)
    mat.setUp()
    mat.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    return mat
