"""Compiles forms with the user's options."""

from dataclasses import dataclass
from typing import Any

import ufl
from dolfinx import fem
from petsc4py import PETSc
from ufl.algorithms.check_arities import ArityMismatch

from ..errors import ArgumentError


@dataclass(frozen=True)
class Compiler:
    """The keyword arguments of ``dolfinx.fem.form``."""

    form_compiler_options: dict[str, Any] | None = None
    jit_options: dict[str, Any] | None = None
    entity_maps: Any = None

    def __call__(self, form: ufl.Form, name: str) -> fem.Form:
        """Compile a form. DOLFINx passes a failure on rank 0 on to the other ranks."""
        try:
            return fem.form(
                form,
                dtype=PETSc.ScalarType,
                # DOLFINx writes its own entries into the dictionary that it is given.
                form_compiler_options=dict(self.form_compiler_options or {}),
                jit_options=self.jit_options,
                entity_maps=self.entity_maps,
            )
        except (Exception, ArityMismatch) as error:
            raise ArgumentError(
                f"DOLFINx could not compile {name}: {error}\nCheck the form; one that draws on "
                "a second mesh needs entity_maps."
            ) from error
