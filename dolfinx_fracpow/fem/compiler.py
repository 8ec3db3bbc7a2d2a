"""Compiles forms with the user's options, and assembles them as a serial run would."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.fem.petsc import assemble_matrix
from petsc4py import PETSc
from ufl.algorithms import compute_form_data
from ufl.algorithms.check_arities import ArityMismatch
from ufl.algorithms.comparison_checker import ComplexComparisonError

from dolfinx_fracpow.core.linalg.parallel import Array, agreement, total
from dolfinx_fracpow.core.shifted.options import in_force
from dolfinx_fracpow.errors import ArgumentError, FracpowError

from . import checks
from .ghosts.facets import EXTERIOR, INTERIOR
from .ghosts.measures import integration_mesh, with_true_facets
from .ghosts.seams import Seams

_UFL_ERRORS = (ArityMismatch, ComplexComparisonError)
# The signatures that have passed the check below, which costs more than loading a cached form.
_passed: set[str] = set()


def _check_on_this_rank(form: ufl.Form) -> None:
    """Raise those of UFL's errors that do not derive from ``Exception``.

    DOLFINx compiles on rank 0 and passes on only an ``Exception``, so these would leave the other
    ranks waiting. Any other error is left for it to report.
    """
    with suppress(Exception):
        if (signature := form.signature()) not in _passed:
            compute_form_data(form, complex_mode=np.iscomplexobj(PETSc.ScalarType(0)))
            _passed.add(signature)


@dataclass(frozen=True)
class SeamedForm:
    """A form with a ``dS`` integral, on a mesh without ghost cells.

    Attributes:
        within_ranks: The form without the *seams*, which are the facets between two ranks.
        seams: Assembles the integrals over those, which DOLFINx would leave out.
    """

    within_ranks: fem.Form
    seams: Seams


Compiled: TypeAlias = fem.Form | SeamedForm


def _parts(form: Compiled) -> tuple[fem.Form, Seams | None]:
    return (form.within_ranks, form.seams) if isinstance(form, SeamedForm) else (form, None)


@dataclass(frozen=True)
class Compiler:
    """The keyword arguments of ``dolfinx.fem.form``. Every method is collective.

    Assemble what it returns with its own methods: only those add the seams of a ``dS`` integral.
    """

    form_compiler_options: dict[str, Any] | None = None
    jit_options: dict[str, Any] | None = None
    entity_maps: Any = None

    def __call__(self, form: ufl.Form, name: str) -> Compiled:
        """Compile a form, or raise on every rank."""
        comm = integration_mesh(form).comm
        with agreement(comm), self._explained(form, name):
            checks.number_types(form, name)
            _check_on_this_rank(form)
            if not self.entity_maps:
                checks.one_mesh(form, name)
        with agreement(comm), self._explained(form, name):
            form, facets, seams = with_true_facets(form)
            compiled = fem.form(
                form, dtype=PETSc.ScalarType, entity_maps=self.entity_maps, **self._options()
            )
        if facets is None:
            return compiled
        compile_form = partial(fem.compile_form, comm, **self._options())
        return SeamedForm(compiled, Seams(form, name, facets, seams, compile_form))

    def _options(self) -> dict[str, Any]:
        # A copy, since DOLFINx writes its own entries into the dictionary that it is given.
        options = {**(self.form_compiler_options or {}), "scalar_type": PETSc.ScalarType}
        return {"form_compiler_options": options, "jit_options": self.jit_options}

    @contextmanager
    def _explained(self, form: ufl.Form, name: str) -> Iterator[None]:
        """Turn an error of UFL or of the compiler into an ``ArgumentError`` with a remedy."""
        try:
            yield
        except FracpowError:
            raise
        except (Exception, *_UFL_ERRORS) as error:
            message = f"DOLFINx could not compile {name}: {error}\n{self._advice(form)}"
            raise ArgumentError(message) from error

    def _advice(self, form: ufl.Form) -> str:
        has_facets = form.integrals_by_type(EXTERIOR) or form.integrals_by_type(INTERIOR)
        cell = integration_mesh(form).topology.cell_type.name
        if has_facets and cell in ("prism", "pyramid"):
            return (
                f"It has no facet integrals, such as a Robin term, on {cell}s. Leave them out, or "
                "use tetrahedra or hexahedra."
            )
        if len(checks.domains_of(form)) == 1:
            return "Check the form, and any form_compiler_options and jit_options."
        if not self.entity_maps:
            return "It draws on a second mesh, so pass entity_maps."
        return (
            "It draws on a second mesh. Check that entity_maps relates the two, and integrate "
            "over the one of higher dimension."
        )

    def matrix(self, form: Compiled) -> PETSc.Mat:
        """Assemble a bilinear form, with no condition."""
        within_ranks, seams = _parts(form)
        # DOLFINx would take another type from the options, which are meant for the user's matrices.
        with in_force("", {}, {"mat_type": "aij"}):
            mat = assemble_matrix(within_ranks)
        mat.assemble()
        if seams is not None:
            seams.add_to_matrix(mat)
        return mat

    def vector(self, form: Compiled) -> Array:
        """Assemble a linear form. The owned entries come first, and the ghosts are current."""
        within_ranks, seams = _parts(form)
        vector = fem.assemble_vector(within_ranks)
        vector.scatter_reverse(la.InsertMode.add)
        if seams is not None:
            seams.add_to_vector(vector.array[: vector.index_map.size_local * vector.block_size])
        vector.scatter_forward()
        return np.array(vector.array)

    def scalar(self, form: Compiled) -> Any:
        """Assemble a functional, summed over the ranks."""
        within_ranks, seams = _parts(form)
        local = fem.assemble_scalar(within_ranks) + (0 if seams is None else seams.scalar())
        return total(within_ranks.mesh.comm, PETSc.ScalarType(local)).item()
