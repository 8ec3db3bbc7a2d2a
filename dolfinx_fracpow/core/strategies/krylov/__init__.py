"""g(A) f from a rational Krylov space, span{f, (A + σ_1)⁻¹f, (A + σ_2)⁻¹(A + σ_1)⁻¹f, …}.

With an M-orthonormal basis Q, the approximation is Q g(QᴴKQ) QᴴMf. The poles −σ_j cycle through a
few values that depend on the spectrum alone, so one space serves any number of functions g.

Read ``iteration``, then ``space`` with ``basis``, and ``bound`` for the error. ``planning`` chooses
the poles, and ``power`` is the strategy for A^-α.

References:
    S. Güttel, Rational Krylov approximation of matrix functions: numerical methods and optimal
    pole selection, GAMM-Mitteilungen 36 (2013).
"""
