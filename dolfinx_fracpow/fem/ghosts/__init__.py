"""Repairs for meshes without ghost cells."""
