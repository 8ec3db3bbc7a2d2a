"""The error model: how rtol is divided, and what round-off adds.

The relative error of a result, in the mass norm, is estimated as

    the scheme's error + the iterations' error + round-off.

The first two are bounded, and can be bought down with more solves. Round-off is estimated from one
assumption: each entry of K, M and the load is off by ε of itself. That moves λ_min by up to about
ε λ_max, which no algorithm can undo. A sum above rtol gives an ``AccuracyWarning``.

Reference: Higham, "Accuracy and Stability of Numerical Algorithms" (2002), for componentwise
backward errors.

Read ``outcome`` and ``budget`` for the sum and its parts, and ``retry`` for what follows a miss.
Then ``rounding`` has the assumption, ``conditioning`` its effect on the eigenvalues, and
``power_round_off`` and ``krylov_round_off`` its effect on a result. ``load_parts`` prepares loads.
"""
