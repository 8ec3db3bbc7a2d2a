"""A module for each suite of the campaign, with its list ``FAMILIES``."""
