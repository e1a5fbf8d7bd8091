"""Finding and rejecting false measurements. The choice is a heuristic and has no proof."""
