"""Least squares on the full information matrices: refinement and covariances."""
