"""The error against the continuous problem."""

from typing import Any

from .assembled import AssembledProblem


class MeshError:
    """The error of a solution against that of the continuous problem."""


def estimate_error(assembled: AssembledProblem, alpha: float, f: Any, u: Any) -> MeshError:
    """Estimate the error of u."""
    raise NotImplementedError
