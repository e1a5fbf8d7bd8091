"""Linear algebra: block-CSR matrices, sparse Cholesky, eigenvalues, exact sums, components."""
