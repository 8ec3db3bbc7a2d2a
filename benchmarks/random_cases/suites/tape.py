"""Loops of solves on pyadjoint's tape, under its schedules. Needs dolfinx-adjoint."""

from ..derivatives.tape import TapeProblem
from ..trial import Family

FAMILIES: list[Family] = [TapeProblem]
