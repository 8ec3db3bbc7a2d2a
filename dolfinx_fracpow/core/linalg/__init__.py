"""The pencil (K, M), and the operations on PETSc matrices and on ranks that all else builds on.

A vector is the NumPy array of a rank's own entries; a block has one vector in each row. A *load*
is M times a vector of *coefficients*. The operator is A = M⁻¹K, and norms are ‖x‖² = xᴴMx.

Read ``parallel`` and ``matrix`` for the operations, ``pencil`` for the checked matrices, and
``discretisation`` for what supplies them: forms (in ``fem/``) or ``matrix_discretisation``. The
files ``load``, ``norms``, ``lanczos`` and ``shell`` each stand alone.
"""
