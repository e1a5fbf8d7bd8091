"""Numba loops for the cut search."""
