"""The error of u = A^-α f against the continuous problem: ``estimate_error``.

The estimate is hierarchical. Let V be the user's Lagrange space, and W that of about twice the
degree on the same mesh. The solution u_W in W is far closer to the true one, so

    ‖u − u_true‖ ≈ ‖u − u_W‖.

A rational function splits u_W − u into the differences of a few shifted problems, and each of those
needs only two digits, so no matrix on W is factored. The residuals of the shifted problems also
give each cell an indicator of the error that it causes, which ``adaptivity`` refines by.

Read in this order:

1. ``estimate.py``: the whole estimate, and ``MeshError``.
2. ``two_level.py``: the differences of the shifted problems.
3. ``enrichment.py``: the user's forms, load and null space on W.
4. ``embedding.py``: the inclusion of V in W.
5. ``enriched_conditions.py``: Dirichlet conditions on W.
6. ``quadrature.py``: the integration of data that jump inside cells.
7. ``oscillation.py``: the part of such data that W misses too.
"""
