"""Pose graphs: the model, its reduction to the staircase, and the answer."""

from graphsync.problems.poses.graph.edges import WORLD
from graphsync.problems.poses.graph.graph import PoseGraph
from graphsync.problems.poses.optimize import optimize_poses, verify_poses
from graphsync.problems.poses.result import PoseResult

__all__ = ["WORLD", "PoseGraph", "PoseResult", "optimize_poses", "verify_poses"]
