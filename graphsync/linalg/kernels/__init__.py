"""Numba loops for block-CSR patterns and products, and for the Lanczos method."""
