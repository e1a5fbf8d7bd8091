"""Numba loops that scan text for fields, numbers and names."""
