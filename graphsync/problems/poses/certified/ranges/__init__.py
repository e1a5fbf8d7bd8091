"""Pose graphs with range measurements: their relaxation, its solution and its rounding."""
