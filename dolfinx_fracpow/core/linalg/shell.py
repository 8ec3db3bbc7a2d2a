"""Operators on the free unknowns, extended to PETSc vectors by the identity."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from dolfinx_fracpow.core import validation
from dolfinx_fracpow.errors import ArgumentError

from .discretisation import Discretisation
from .matrix import Matrix
from .parallel import Array, agreement, everywhere, require_same


def apply_on_free(
    discretisation: Discretisation, operation: Callable[[Array], Array], x: PETSc.Vec, y: PETSc.Vec
) -> None:
    """Set y to the operation's image of x on the free unknowns, and to x on the others."""
    values = np.array(x.array_r)
    values[discretisation.free] = operation(values[discretisation.free])
    y.array_w[:] = values


def check_layout(discretisation: Discretisation, mat: PETSc.Mat) -> None:
    """Raise unless the matrix has a row for each of the discretisation's unknowns, rank by rank."""
    if not everywhere(discretisation.comm, mat.getLocalSize()[0] == discretisation.owned):
        raise ArgumentError(
            f"The PC's block of {mat.getSize()[0]} rows is not in the layout of the form's "
            "function space. Attach to the sub-PC of the field that lives in that space."
        )


class Shell:
    """The context of a shell matrix: a real symmetric operation, plus a matrix that it owns."""

    def __init__(
        self,
        discretisation: Discretisation,
        operation: Callable[[Array], Array],
        plus: Matrix | None,
    ) -> None:
        self._problem, self._operation, self._plus = discretisation, operation, plus

    def _product(self, name: str, x: PETSc.Vec, y: PETSc.Vec) -> None:
        def both(free: Array) -> Array:
            image, plus = self._operation(free), self._plus
            return image if plus is None else image + plus.call(getattr(plus.mat, name), free)

        apply_on_free(self._problem, both, x, y)

    def mult(self, mat: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y to the product with x."""
        self._product("mult", x, y)

    def multTranspose(self, mat: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y to the product of the transpose with x."""
        self._product("multTranspose", x, y)

    def multHermitian(self, mat: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y to the product of the conjugate transpose with x."""
        self._product("multHermitian", x, y)

    def destroy(self, mat: PETSc.Mat) -> None:
        """Free the added matrix; PETSc calls this."""
        if self._plus is not None:
            self._plus.destroy()


def python_matrix(rows: int, context: object, comm: MPI.Comm) -> PETSc.Mat:
    """Return a square matrix with the given rows on this rank, whose products the context does."""
    sizes = (rows, None)
    mat = PETSc.Mat().createPython((sizes, sizes), context, comm)
    mat.setUp()
    return mat


def _on_free(discretisation: Discretisation, plus: PETSc.Mat) -> Matrix:
    with agreement(discretisation.comm):
        if not (isinstance(plus, PETSc.Mat) and plus and plus.isAssembled()):
            raise ArgumentError("plus is not an assembled PETSc Mat; call its assemble().")
        if plus.getType() in ("python", "shell"):
            raise ArgumentError("plus is a shell matrix; pass one that stores its entries.")
        if (
            plus.getLocalSize() != (discretisation.owned,) * 2
            or plus.comm.size != discretisation.comm.size
        ):
            raise ArgumentError(
                f"plus has the size {plus.getSize()}, and is not in the solver's layout; assemble "
                "it on the solver's function space."
            )
    whole = plus.convert("aij", PETSc.Mat())
    # With the user's own matrices every unknown is free, and there is nothing to restrict.
    block = getattr(discretisation, "restrict_matrix", PETSc.Mat.copy)(whole)
    whole.destroy()
    return Matrix(block)


def shell_matrix(
    discretisation: Discretisation,
    operation: Callable[[Array], Array],
    weight: float,
    plus: PETSc.Mat | None,
) -> PETSc.Mat:
    """Return weight times a symmetric operation, plus a matrix, on all owned unknowns."""
    with agreement(discretisation.comm):
        weight = validation.real("weight", weight)
    require_same(discretisation.comm, weight=weight, whether_plus_is_given=plus is not None)
    added = None if plus is None else _on_free(discretisation, plus)
    context = Shell(discretisation, lambda x: weight * operation(x), added)
    mat = python_matrix(discretisation.owned, context, discretisation.comm)
    if plus is None:
        mat.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    return mat
