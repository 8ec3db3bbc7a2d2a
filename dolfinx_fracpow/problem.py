"""Steady equations with a fractional term."""


class FractionalProblem:
    """Solves weight · (A^α u, v) + F(u; v) = 0."""
