"""Numba loops for the pose-graph cost and its preconditioner."""
