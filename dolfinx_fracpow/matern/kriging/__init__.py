"""The linear algebra of a field that is observed at points.

H evaluates the field at the n points, C is its covariance, and the diagonal R is the noise's. The
observations then have the covariance S = HCHᵀ + R. A product with S costs one power of A, and S is
formed only for the likelihood, or once that is the cheaper way to go on.

Read ``sites`` (H), ``system`` (conjugate gradients on S), ``vecchia`` (its preconditioner),
``lower_bound`` (when to stop, and when S is singular) and ``dense`` (the factor of S).

References:
    Vecchia (1988), Estimation and model identification for continuous spatial processes.
    Notay (2000), Flexible conjugate gradients.
"""
