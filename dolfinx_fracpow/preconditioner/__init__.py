"""The fractional preconditioner."""
