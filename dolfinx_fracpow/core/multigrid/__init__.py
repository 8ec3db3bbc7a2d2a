"""Solves (K + σM) x = b for eight shifts σ at once, on one multigrid hierarchy.

PETSc coarsens K once. With its prolongations P, a level has the Galerkin matrices PᵀKP and PᵀMP,
which give that of K + σM for every σ. A vector holds eight *lanes* in each
row, one for each pair of a shift and a load. So a sweep reads a matrix entry once, and uses it in
one vector instruction. The V-cycle is in single precision. The residual is in double precision and
stays the true one, so the accuracy of a result does not depend on that of the cycle.

Read ``coarsening``, ``level`` with ``kernel.c``, ``hierarchy`` and ``iteration``. Then ``sums``
solves to a tolerance, and ``fixed_sum`` is the linear operator that a preconditioner needs.
``kernel`` compiles the C file, ``halo`` exchanges ghost rows, and ``other_matrix`` lends the
prolongations to a Jacobian.

References:
    U. Trottenberg, C. Oosterlee and A. Schüller, Multigrid, Academic Press, 2001.
    A. Baker, R. Falgout, T. Kolev and U. Yang, Multigrid smoothers for ultraparallel computing,
    SIAM J. Sci. Comput. 33 (2011), for Gauss–Seidel with the ℓ¹ correction.
"""
