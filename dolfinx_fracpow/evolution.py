"""Equations in time with a fractional term."""


class FractionalEvolution:
    """Solves (u_t, v) + weight · (A^α u, v) + F(u; v) = 0."""
