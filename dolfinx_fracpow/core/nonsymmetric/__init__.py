"""Kato's power of an operator whose Hermitian part is positive definite: ``symmetric=False``."""
