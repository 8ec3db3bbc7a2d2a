"""Seeded random problems, what to ask of them, and their exact answers."""
