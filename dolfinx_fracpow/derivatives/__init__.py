"""Derivatives of u = A^-α M⁻¹b + w, where w extends the Dirichlet data.

A parameter moves u through the matrices K and M, and through the load b. With the load c = ∂J/∂u,
the derivative of a functional J is a short sum of terms yᵀ dK x, yᵀ dM x and yᵀ db. ``spectral/``
finds the vectors y and x, and knows nothing of forms. The files here turn each pair into a term, by
assembling the derivative of a form with y as its test function and x as its trial function.

Read ``parts.py``, ``gradient.py``, ``sensitivity.py``, ``compiled_forms.py``,
``form_derivatives.py`` and ``quadrature.py``; then ``spectral/``, and ``tape/`` for pyadjoint.
"""
