"""Pose graphs: finding the best poses and proving it. docs/internals/poses.md is the map."""

from graphsync.problems.poses.graph.edges import WORLD
from graphsync.problems.poses.graph.graph import PoseGraph
from graphsync.problems.poses.graph.lie_group import without_scale
from graphsync.problems.poses.optimize import optimize_poses
from graphsync.problems.poses.result import PoseResult
from graphsync.problems.poses.verify import verify_poses

__all__ = ["WORLD", "PoseGraph", "PoseResult", "optimize_poses", "verify_poses", "without_scale"]
