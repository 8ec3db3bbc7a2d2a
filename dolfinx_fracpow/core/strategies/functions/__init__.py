"""g(A) f for any function g that the user supplies: ``FractionalSolver.evaluate``.

With f = f_0 + f_1, where f_0 is in the null space, g(A) f = g(0) f_0 + g(A) f_1. The second term
comes from a rational Krylov space, whose error bound needs g on a grid of λ. Nothing is known of g,
so it is first sampled far more densely, to find what that grid would miss.

Read ``evaluate``, then ``sampling`` for the grid and ``limit_at_zero`` for g(0).
"""
