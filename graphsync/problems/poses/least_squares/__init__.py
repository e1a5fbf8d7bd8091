"""χ² on the full information matrices: its errors, its local minima, and covariances."""
