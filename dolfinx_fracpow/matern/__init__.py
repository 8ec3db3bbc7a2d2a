"""Matérn fields."""
