"""Derivatives of a functional of the solution."""

from typing import Any

from .assembled import AssembledProblem


def gradient(assembled: AssembledProblem, alpha: float, f: Any, dJ: Any, wrt: Any) -> list[Any]:
    """Return one derivative for each item of ``wrt``."""
    raise NotImplementedError
