"""An assembled right-hand side."""


class Load:
    """Marks a vector as the load ∫ f φ_i."""
