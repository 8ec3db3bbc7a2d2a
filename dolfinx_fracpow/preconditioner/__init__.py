"""``FractionalPC``: the inverse of M h(A), where h is a weighted sum of powers.

A rational function r ≈ 1/h gives the preconditioner r(A) M⁻¹, a sum of solves with K + σM. An outer
CG or MINRES needs it to be linear, symmetric and positive definite, so no solve may adapt to its
load. ``pc`` is the interface to PETSc. ``by_multigrid`` takes a fixed number of V-cycles for each
shift, and ``block_inverse`` a factor, or a solver that the user named.
"""
