"""Kato's power of an operator that is not symmetric: ``symmetric=False``.

Split K = H + S into its Hermitian and skew-Hermitian parts. If H is positive definite, A = M⁻¹K is
*accretive*: its field of values W = {xᴴKx : xᴴMx = 1} lies in Re z ≥ μ > 0, so that
‖(A + σ)⁻¹‖ ≤ 1/(μ + σ), and

    A^-α = (sin πα/π) ∫ σ^-α (A + σ)⁻¹ dσ,   0 < α < 1.

There may be no basis of eigenvectors. So a rational function is judged on a rectangle that holds W
(``rational/field_of_values.py``), and a Krylov space by its residuals.

References: Kato, "Fractional powers of dissipative operators" (1961); Crouzeix and Palencia, "The
numerical range is a (1 + √2)-spectral set" (2017).

Read ``pencil``, ``operator``, ``power``, ``least_residual``, and then ``poles`` and ``budget``.
"""
