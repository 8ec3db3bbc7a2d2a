"""Bounds of the eigenvalues of A, and the operator that holds them with its solvers."""
