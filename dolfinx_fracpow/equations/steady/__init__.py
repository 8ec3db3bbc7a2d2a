"""Steady equations with a fractional term: ``FractionalProblem``.

On the free unknowns x, and with ℓ the harmonic extension of the Dirichlet data, the equation is

    G(x) = weight · M A^α (x − ℓ) + F(x) = 0,    with the Jacobian  J = weight · M A^α + C,

where C = F′(x) is sparse. It is solved by a damped Newton–GMRES method, in which a rational
function stands in for A^α. The error of the result is J⁻¹ times the residual, the error of that
function, and round-off. Its estimate holds all three, for each component of u on its own.

Read in this order:

1. ``problem.py``: the public class.
2. ``system.py``: G and J, with the A^α of ``fractional_term.py``.
3. ``preconditioner.py``: a block Gauss–Seidel sweep P⁻¹ ≈ J⁻¹.
4. ``scaling.py``: the norm in which each component counts by its own size.
5. ``newton.py``: damping and stopping, on PETSc's SNES; ``snes.py`` sets that up.
6. ``accuracy.py``: the estimate of the error, and the passes that bring it under ``rtol``. Its
   solves are in ``gmres.py``.

The damping is the natural monotonicity test of P. Deuflhard, *Newton Methods for Nonlinear
Problems*, Springer, 2004.
"""
