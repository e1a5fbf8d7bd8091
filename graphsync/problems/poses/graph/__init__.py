"""`PoseGraph`: its measurements, their information matrices, and the group SE(d)."""

from graphsync.problems.poses.graph.graph import PoseGraph

__all__ = ["PoseGraph"]  # stored pickles look for the class under this module's name
