"""The upper bound on a cut that comes from odd-cycle inequalities."""
