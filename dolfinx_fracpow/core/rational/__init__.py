"""Rational functions that stand in for powers of λ. NumPy and SciPy only."""
