"""Numba loops for the staircase: retractions, sweeps and the pseudo-Huber cost."""
