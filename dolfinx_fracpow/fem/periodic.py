"""Periodic conditions."""


class Periodic:
    """Identifies opposite sides of a mesh."""
