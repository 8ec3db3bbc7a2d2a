"""From UFL forms to the matrices and loads that ``core`` works with.

The form a(w, φ) gives K, the inner product gives M, and f gives the load b_i = (f, φ_i). With the
matrix P that extends the free unknowns to all dofs, ``core`` gets PᵀKP, PᵀMP and Pᵀb. Dirichlet
rows are thus removed, not replaced by the identity, which would add a false eigenvalue.

Read ``form_discretisation`` first. It uses ``checks``, ``compiler``, ``matrix_assembly`` and
``load_assembly``, and ``constraints`` for P. ``ghosts`` completes facet integrals on a mesh without
ghost cells, and ``traces`` brings an f to a submesh. The other files are small helpers.
"""
