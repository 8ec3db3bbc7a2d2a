"""The functions and constants that stand in forms, and their values."""

import gc
import zlib
from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl.algorithms.analysis import extract_coefficients, extract_constants

from dolfinx_fracpow.core.linalg.load import Load
from dolfinx_fracpow.core.linalg.parallel import Array, everywhere


def parameters_of(*sources: Any) -> list[Any]:
    """Return the functions and constants in some forms or right-hand sides, once each."""
    found = []
    for source in sources:
        if isinstance(source, Load) and isinstance(source.b, fem.Function):
            found.append(source.b)
        elif isinstance(source, ufl.Form):
            found += [*source.coefficients(), *source.constants()]
        elif isinstance(source, ufl.core.expr.Expr):
            found += [*extract_coefficients(source), *extract_constants(source)]
    return list({id(parameter): parameter for parameter in found}.values())


def stands_in(parameter: Any, source: Any) -> bool:
    """Return whether a function or constant is part of a form or right-hand side."""
    return any(parameter is other for other in parameters_of(source))


def values_of(parameter: Any) -> Array:
    """Return a writable view of this rank's values of a function or constant."""
    return np.asarray(parameter.x.array if hasattr(parameter, "x") else parameter.value)


def checksum(array: Array) -> int:
    """Return the CRC-32 of an array, which shows a change without a copy of the values."""
    return zlib.crc32(np.ascontiguousarray(array).data)


def functions_behind(comm: MPI.Comm, bcs: Sequence[fem.DirichletBC]) -> list[fem.Function]:
    """Return the user's ``Function`` objects that hold the values of some conditions. Collective.

    Up to DOLFINx 0.11 a condition keeps only the C++ object, so this searches the live objects,
    which takes some hundredths of a second.
    """
    functions = [bc.g for bc in bcs if isinstance(bc.g, fem.Function)]
    bare = [bc.g for bc in bcs if hasattr(bc.g, "x") and not isinstance(bc.g, fem.Function)]
    alive = [o for o in gc.get_objects() if issubclass(type(o), fem.Function)] if bare else []
    for values in bare:
        found = [f for f in alive if getattr(f, "_cpp_object", None) is values][:1]
        # One that is garbage may have been collected on some ranks only.
        functions += found if everywhere(comm, bool(found)) else []
    return functions


class Snapshot:
    """Remembers checksums of a mesh's points, and of the functions and constants in some sources.

    Args:
        domain: The mesh.
        sources: Forms, expressions or numbers, each under the name of the argument that gave it.

    Attributes:
        parameters: The functions and constants.
    """

    def __init__(self, domain: mesh.Mesh, sources: dict[str, Any]) -> None:
        self._domain = domain
        self.parameters = parameters_of(*sources.values())
        self._names = [_description(parameter, sources) for parameter in self.parameters]
        self._names.append("the mesh's geometry")
        self._checksums = self._present_checksums()

    def _present_checksums(self) -> list[int]:
        arrays = [*map(values_of, self.parameters), self._domain.geometry.x]
        return [checksum(array) for array in arrays]

    def changed(self) -> list[str]:
        """Name what has changed on any rank. It reads each value once, and makes one reduction."""
        differs = np.not_equal(self._present_checksums(), self._checksums)
        self._domain.comm.Allreduce(MPI.IN_PLACE, differs, MPI.LOR)
        return [self._names[i] for i in np.flatnonzero(differs)]


def _description(parameter: Any, sources: dict[str, Any]) -> str:
    """Return words by which a user can find a function or constant in their code."""
    places = " and ".join(name for name, source in sources.items() if stands_in(parameter, source))
    if isinstance(parameter, fem.Function):
        return f"the Function {parameter.name!r} in {places}"
    return f"the Constant {parameter} (formerly {parameter.value.tolist()}) in {places}"


def number_in(value: Any) -> Any:
    """Return the value of a real scalar ``Constant``, and anything else as it is."""
    if isinstance(value, fem.Constant) and value.value.shape == ():
        return value.value.item() if value.value.imag else value.value.real.item()
    return value
