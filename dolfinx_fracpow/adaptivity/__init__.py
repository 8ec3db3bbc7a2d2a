"""Refinement to a tolerance on the error against the continuous problem: ``solve_adaptively``.

Each level solves, estimates, marks and refines. ``mesh_error`` gives the estimate η, and for each
cell T an indicator η_T² of the squared error that it causes. The marking is Dörfler's: it takes the
fewest cells with Σ η_T² ≥ θ η². The fraction θ is chosen so that the last level ends just under
the tolerance, and cells at point singularities are refined several times in one level.

Read in this order:

1. ``loop.py``: the public function, and its result.
2. ``marking.py``: when to stop, the choice of θ, and the marking.
3. ``refinement.py``: DOLFINx's refinement, with tags and a new partition.

Reference: W. Dörfler, A convergent adaptive algorithm for Poisson's equation, SIAM J. Numer. Anal.
33 (1996), 1106–1124.
"""
