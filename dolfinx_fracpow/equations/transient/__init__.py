"""Equations in time."""
