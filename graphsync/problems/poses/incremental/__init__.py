"""A pose graph that grows while a robot drives: `IncrementalPoses`."""
