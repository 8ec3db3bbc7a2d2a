"""Equations in time: ∂_t^β u + A^s (weight · A^α u + M⁻¹F(u, t)) = 0, for one or several species.

Write L = weight · A^(s+α), S = A^s and N = −M⁻¹F. With w the harmonic extension of the Dirichlet
data and p its projection onto the free space, z = u − w has zero boundary values, and

    ∂_t^β (z + p) = −L z + S N(t, z).

A method writes a step as a few sums Σ_k g_k(A) v_k, so L is treated exactly and never applied.

Read in this order:

1. ``evolution.py``: the public class.
2. ``trajectory.py``: the stepping loop, with ``error_control.py`` and ``step_control.py``.
3. ``method.py``: what a method provides. ``krogstad.py`` is that for β = 1. ``caputo.py`` is that
   for β < 1, with ``history.py`` and ``anderson.py``. Both use ``phi.py``.
4. ``system.py``: the species side by side. ``species.py`` is one of them, ``components.py`` the
   parts of its space, and ``callbacks.py`` runs the user's code.
5. ``recycling.py``: the sums, from Krylov spaces that serve many steps.

References:
    S. Krogstad, Generalized integrating factor methods for stiff PDEs, J. Comput. Phys. 203 (2005).
    H. Brunner, Collocation Methods for Volterra Integral and Related Functional Equations (2004).
"""
