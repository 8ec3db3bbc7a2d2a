"""Equations that hold a fractional term weight · A^α u beside a residual F(u; v) of the user's.

``equation.py`` binds a solver, a residual and a weight, and ``residual.py`` assembles F and its
Jacobian on the free unknowns. On these, ``steady/`` solves weight · A^α u + M⁻¹F(u) = 0, and
``transient/`` steps the same terms in time.
"""
