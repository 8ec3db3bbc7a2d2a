"""Any function g(A)."""
