"""Pose-graph costs that are linear in X, solved on the staircase, and their proof."""
