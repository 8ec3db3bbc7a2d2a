"""Refinement to a tolerance."""


def solve_adaptively() -> None:
    """Solve, estimate, mark and refine."""
