"""`PoseGraph`: its nodes and measurements, the checks on them, and other libraries' graphs."""

from graphsync.problems.poses.graph.graph import PoseGraph

__all__ = ["PoseGraph"]  # stored pickles look for the class under this module's name
