"""Derivatives of g(A) M⁻¹b, for g(λ) = λ^-α, with respect to K, M, b and α.

Split M⁻¹b into eigenvectors x_j with the eigenvalues θ_j, and M⁻¹c into y_i with η_i. With the
divided difference g[η, θ] = (g(η) − g(θ)) / (η − θ), the Daleckii–Krein formula gives

    d(cᵀu) = Σ g[η_i, θ_j] y_iᵀ dK x_j − Σ (λg)[η_i, θ_j] y_iᵀ dM x_j + Σ g(η_i) y_iᵀ db.

Ritz pairs of two rational Krylov spaces stand in for the eigenpairs. The matrices of divided
differences have a low numerical rank, so an SVD cuts each double sum to about ten terms.

Read ``divided_differences.py``, ``ritz_modes.py``, ``expansions.py`` and ``error_sum.py``; then
``reverse.py`` for the gradient, ``forward.py`` for the tangent, and ``poles.py``.
"""
