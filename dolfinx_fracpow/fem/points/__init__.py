"""Values at points, and point sources.

The matrix H with H_ki = φ_i(x_k) evaluates a function at the points x_k, and Hᵀw is the load of
Σ w_k δ(x − x_k). Every rank holds all the points, and the columns of H for its own dofs.

Read ``arguments`` (the user's arrays), ``search`` (the cell of each point), ``evaluation`` (H) and
``load`` (``Load.at_points``).
"""
