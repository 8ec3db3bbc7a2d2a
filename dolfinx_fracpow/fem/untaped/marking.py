"""The one function by which a public method reports a call that the tape does not record."""

import sys
from collections.abc import Sequence
from typing import Any, TypeVar, cast

from dolfinx_fracpow.fem.form_discretisation import FormDiscretisation
from dolfinx_fracpow.fem.parameters import parameters_of

Results = TypeVar("Results")


def mark_untaped(
    call: str,
    discretisations: Sequence[Any],
    inputs: Sequence[Any],
    results: Results,
    *,
    are_new: bool,
) -> Results:
    """Return the results of a finished call, after telling pyadjoint's tape of it. Collective.

    Nothing happens unless the program has imported dolfinx-adjoint, and the tape is recording.

    Args:
        call: The name of the method, for messages.
        discretisations: Those whose forms and conditions the results depend on.
        inputs: The other forms, expressions and right-hand sides that they depend on.
        results: A ``Function``, or a list of them.
        are_new: Whether the call made the results. They may then come back as
            ``dolfinx_adjoint.Function`` objects, so that the tape can see whether they are used.
    """
    if not (sys.modules.get("dolfinx_adjoint") and sys.modules["pyadjoint"].annotate_tape()):
        return results
    from .barrier import mark_results

    functions = results if isinstance(results, list) else [results]
    if not (functions and all(isinstance(d, FormDiscretisation) for d in discretisations)):
        return results
    sources = parameters_of(*inputs)
    for discretisation in discretisations:
        sources += parameters_of(discretisation.a, discretisation.mass)
        sources += [*discretisation.bcs, *discretisation.dirichlet_functions]
    marked = mark_results(call, sources, functions, are_new)
    return cast(Results, marked if isinstance(results, list) else marked[0])
