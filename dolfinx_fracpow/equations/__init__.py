"""Equations with a fractional term."""
