"""The error model: how rtol is shared out, and what round-off adds."""
