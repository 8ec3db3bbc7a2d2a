"""Derivatives of A^-α M⁻¹b with respect to K, M, b and α, from Krylov spaces."""
