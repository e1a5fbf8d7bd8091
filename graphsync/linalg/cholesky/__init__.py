"""Sparse block Cholesky: ordering, symbolic analysis, factorization and updates."""
