"""Numba loops for the sparse Cholesky factorization."""
