"""Rational functions that stand in for λ^-α on the spectrum. NumPy and SciPy only.

Every scheme yields the same kind of function, a product of *stages*:

    r(λ) = scale · λ^power · Π_s (c_s + Σ_i w_si/(λ + σ_si)).

Applying it to A = M⁻¹K takes one solve with K + σM for each shift σ. If |r(λ) λ^α − 1| ≤ e on the
spectrum, then r(A) f has a relative error of at most e for every f.

Reference: Duan, Lazarov and Pasciak, "Numerical approximation of fractional powers of elliptic
operators", for GRM and UM. Their symbols α, δ, m, N, L, t and k have the same names here.

Read ``function`` and ``schemes``, then ``approximation``, which leads to ``pade`` and
``pseudo_time`` for GRM and UM, and to ``minimax`` and ``fitting`` for Minimax. ``sums`` serves the
preconditioner, and ``field_of_values`` forms that are not symmetric.
"""
