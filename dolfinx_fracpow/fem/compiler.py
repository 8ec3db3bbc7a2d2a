"""Compiles forms with the user's options."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix
from petsc4py import PETSc
from ufl.algorithms import compute_form_data
from ufl.algorithms.check_arities import ArityMismatch
from ufl.algorithms.comparison_checker import ComplexComparisonError

from ..errors import ArgumentError

_UFL_ERRORS = (ArityMismatch, ComplexComparisonError)


def _check_on_this_rank(form: ufl.Form) -> None:
    """Raise UFL's errors that are no ``Exception``: DOLFINx would leave the other ranks waiting."""
    with suppress(Exception):
        compute_form_data(form, complex_mode=np.iscomplexobj(PETSc.ScalarType(0)))


@dataclass(frozen=True)
class Compiler:
    """The keyword arguments of ``dolfinx.fem.form``."""

    form_compiler_options: dict[str, Any] | None = None
    jit_options: dict[str, Any] | None = None
    entity_maps: Any = None

    def __call__(self, form: ufl.Form, name: str) -> fem.Form:
        """Compile a form. DOLFINx passes a failure on rank 0 on to the other ranks."""
        try:
            _check_on_this_rank(form)
            return fem.form(
                form,
                dtype=PETSc.ScalarType,
                # DOLFINx writes its own entries into the dictionary that it is given.
                form_compiler_options=dict(self.form_compiler_options or {}),
                jit_options=self.jit_options,
                entity_maps=self.entity_maps,
            )
        except (Exception, *_UFL_ERRORS) as error:
            raise ArgumentError(
                f"DOLFINx could not compile {name}: {error}\nCheck the form; one that draws on "
                "a second mesh needs entity_maps."
            ) from error

    def matrix(self, form: fem.Form) -> PETSc.Mat:
        """Assemble a compiled bilinear form, with no condition."""
        mat = assemble_matrix(form)
        mat.assemble()
        return mat
