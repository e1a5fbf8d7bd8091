"""Block-CSR matrices, exact sums, connected components and eigenvalue bounds."""
