"""Numba loops for the community search."""
