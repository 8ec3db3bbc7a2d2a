"""A fractional solve as a block of pyadjoint's tape. Importing these files needs dolfinx-adjoint.

Read ``solve_block.py``, and then ``checkpoints.py`` for what a checkpointing schedule adds.
"""
