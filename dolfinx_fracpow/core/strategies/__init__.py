"""The ways to apply a rational function r(A) ≈ A^-α, and any function g(A).

A scheme says which r stands in for λ^-α, and a strategy how r(A) M⁻¹b is found:

- ``recurrence`` solves the shifted systems of r one after another, as the paper does;
- ``multishift`` writes r as one sum, and solves for all of its shifts together by multigrid;
- ``krylov`` projects A onto a rational Krylov space, whose few poles do not depend on r.

Read ``strategy`` for their interface, ``power`` for the choice among them, and then any of them.
``functions`` is ``evaluate``, and ``definiteness`` is a last check of the operator.

References:
    B. Duan, R. Lazarov and J. Pasciak, Numerical approximation of fractional powers of elliptic
    operators, arXiv:1803.10055.
"""
