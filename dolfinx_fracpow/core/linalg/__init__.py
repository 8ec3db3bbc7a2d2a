"""The pencil (K, M), and the operations on PETSc matrices and on ranks that all else builds on.

A vector is the NumPy array of a rank's own entries; a block has one vector in each row. A *load*
is M times a vector of *coefficients*.
"""
