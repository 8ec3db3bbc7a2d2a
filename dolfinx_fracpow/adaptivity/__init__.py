"""Adaptive refinement."""
