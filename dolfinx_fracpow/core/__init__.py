"""Functions of A = M⁻¹K, for a pencil of matrices (K, M). Nothing here imports DOLFINx.

A rational function r(λ) ≈ λ^-α on an interval that holds the spectrum turns A^-α M⁻¹b into solves
with the shifted matrices K + σM. A vector is a NumPy array of one rank's unknowns, and a block has
one in each row.

Follow a solve from ``engine`` through ``assembled`` and ``operator`` to ``strategies``. Those draw
on ``spectrum`` for the interval, ``rational`` for r, ``shifted`` and ``multigrid`` for the solves,
and ``accuracy`` for the error. ``nonsymmetric`` does the same for an accretive K.
"""
