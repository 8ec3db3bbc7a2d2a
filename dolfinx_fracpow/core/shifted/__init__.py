"""Solves (K + σM) x = b for any shift σ ≥ 0, and M x = b.

Each shift has a route: a sparse factor, or preconditioned CG. An iterative solve returns the size
of its residual r, so that the caller can bound the error by ‖r‖/(λ_min + σ).

Start with ``systems``, which holds the factors, and ``iterative``, which runs CG. ``routes`` names
the choices and ``costs`` prices them. ``inner_solver`` wraps one KSP, with ``options``, ``mumps``
and ``memory`` beside it. ``groups`` shares the shifts among groups of ranks; ``mass`` inverts M.
"""
