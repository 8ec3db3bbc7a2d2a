"""Makes facet integrals independent of the partition, on meshes that lack ghost cells.

A facet is exterior if it has one cell in the whole mesh, and interior if it has two. DOLFINx counts
the cells that one rank holds. So where the second cell is on another rank and is no ghost, it may
put the facet in ``ds``, skip it in ``dS``, or raise on one rank alone. Such a facet is on a *seam*.
A submesh of boundary facets has seams even if its parent has ghosts.

Read in this order:

1. ``facets.py`` counts each facet's cells over all ranks.
2. ``measures.py`` gives a form's ``ds`` and ``dS`` the right facets, but for the seams.
3. ``exchange.py`` sends rows of arrays between ranks.
4. ``cell_pairs.py`` copies the two cells of each seam facet to the facet's owner.
5. ``seams.py`` assembles ``dS`` on those copies, and adds the result.
"""
