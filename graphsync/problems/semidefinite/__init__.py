"""Semidefinite programs that the user states directly, as opposed to relaxations of other problems.

`solve.py` solves it, and `verify.py` judges an answer from elsewhere. `derivatives.py` tests a cost
that the user has written, and `geometry.py` examines the ranks and faces of solutions.
"""
