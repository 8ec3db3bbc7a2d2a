"""``estimate_error`` and ``solve_adaptively``, against series solutions of continuous problems."""

from ..continuous import Estimates, Refinements
from ..trial import Family

FAMILIES: list[Family] = [Estimates, Estimates, Refinements]
