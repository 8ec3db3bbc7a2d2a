"""Functions of a pencil (K, M). Nothing here imports DOLFINx."""
