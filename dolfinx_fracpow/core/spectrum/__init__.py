"""An interval [lower, upper] that holds the eigenvalues of A, apart from its null space.

The upper bound is Gershgorin's. The lower bound is tested with random vectors, and is wrong with a
probability of at most 10⁻⁶. With a factor of K that is done by Lanczos on K⁻¹M, in ``bounds``.
Without one, CG shows that K − lower · M is positive definite: ``certificate`` has the argument, and
``lane_certificate`` runs it on the shared hierarchy. ``without_factor`` chooses between the two.
"""
