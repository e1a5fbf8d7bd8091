"""The plain semidefinite program: solving it, judging a factor, and its geometry."""
