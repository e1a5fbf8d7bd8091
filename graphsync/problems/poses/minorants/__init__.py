"""The global minimum of χ², proven through sums of squares that lie under it.

docs/internals/pose-proofs.md derives the inequalities, and names the quantities as the code does.
"""
