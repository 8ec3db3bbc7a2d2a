"""Linear constraints between dofs: periodic sides, and those of dolfinx_mpc.

Each is a *tie* u_i = Σ_j c_ij u_j of a dof i to masters j that are not tied themselves. With P the
matrix that fills in the tied dofs from the free ones, the pencil (K, M) becomes (Pᴴ K P, Pᴴ M P),
and a load b becomes Pᴴ b. The fractional power is that of this smaller pencil.

Read in this order:

1. ``unknowns.py`` holds ties, and eliminates them together with Dirichlet conditions.
2. ``multipoint.py`` reads ties from dolfinx_mpc.
3. ``periodic.py`` makes them from translations.
4. ``periodic_sides.py`` finds the facets and nodes that a translation joins.
5. ``point_cloud.py`` finds nearest points across ranks, so that no rank holds the whole boundary.
"""
