"""Constraints between dofs."""
