"""Functions of a symmetric definite pencil (K, M), on PETSc matrices. No DOLFINx.

A vector is the NumPy array of a rank's own entries; a block has one vector in each row. A *load*
is M times a vector of *coefficients*.
"""
