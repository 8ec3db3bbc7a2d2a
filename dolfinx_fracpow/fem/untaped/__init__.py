"""Keeps pyadjoint from differentiating past a call that its tape does not record.

Only ``adjoint.solve`` is recorded. To the tape, the result of any other call is a constant, which
is wrong if the call's inputs depend on a control. The controls are not known until the tape is
swept, and such a result is often just data, so the call itself succeeds. It leaves a barrier on
the tape, which raises during a sweep in which the missing part would count.

Read ``marking.py``, which needs no pyadjoint, and then ``barrier.py``.
"""
