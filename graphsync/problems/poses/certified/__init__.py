"""Pose-graph costs that are sums of squares, their semidefinite relaxation, and its proof.

docs/internals/pose-proofs.md has the mathematics, and a map of this folder.
"""
