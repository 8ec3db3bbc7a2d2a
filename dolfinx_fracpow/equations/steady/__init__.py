"""Steady equations, by Newton's method."""
