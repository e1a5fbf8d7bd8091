"""Pose graphs: the model, its reduction to the staircase, and the answer."""

from graphsync.problems.poses.graph.edges import WORLD
from graphsync.problems.poses.graph.graph import PoseGraph
from graphsync.problems.poses.optimize import optimize_poses
from graphsync.problems.poses.result import PoseResult
from graphsync.problems.poses.verify import verify_poses

__all__ = ["WORLD", "PoseGraph", "PoseResult", "optimize_poses", "verify_poses"]
