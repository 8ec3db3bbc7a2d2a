"""How a function of A is applied to a load: by the recurrence, or in a Krylov space."""
