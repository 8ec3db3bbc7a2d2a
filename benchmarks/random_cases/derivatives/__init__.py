"""Random problems for `gradient` and the tape, with derivatives from dense eigenpairs."""
