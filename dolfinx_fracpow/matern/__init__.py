"""Gaussian random fields with the Matérn covariance, and their conditioning on observations.

With A = M⁻¹K the operator 1 − Δ in the metric of the correlation length, s = ν/2 + d/4, and D the
diagonal matrix that sets the variance, a sample is x = D A^-s M⁻¹b, where b is white noise with the
covariance M. So the samples have the covariance C = D A^-2s M⁻¹ D.

Read ``field`` (the interface), ``prior`` (those two formulas), ``forms`` (K and M), ``parameters``
and ``white_noise``. Then ``posterior``, and the folder ``kriging`` for its linear algebra.

References:
    Lindgren, Rue and Lindström (2011), An explicit link between Gaussian fields and Gaussian
    Markov random fields: the stochastic partial differential equation approach.
    Croci, Giles, Rognes and Farrell (2018), Efficient white noise sampling and coupling for
    multilevel Monte Carlo with nonnested meshes.
"""
