"""Certified answers to large graph problems, by the Riemannian staircase.

Each public name is imported at its first use, so a program loads only the problems that it solves,
and the command can catch Ctrl-C from its first moment.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

from graphsync import moved as _moved

__version__ = "0.3.0"

_EXPORTS = {
    "check.checker": "check_proof",
    "compiling.in_advance": "compile_kernels",
    "errors": "InputError",
    "io.graphs.read": "read_graph",
    "io.poses.files": "read_pose_graph read_poses write_poses",
    "io.qubo": "read_qubo",
    "io.sdpa": "read_sdpa",
    "io.solution_file": "load_solution save_solution",
    "problems.semidefinite": "geometry",
    "problems.semidefinite.derivatives": "check_derivatives",
    "graphs.graph": "Graph",
    "relaxation.problem": "Problem",
    "problems.semidefinite.solve": "solve",
    "results.solution": "Solution",
    "plot.poses": "plot_poses",
    "problems.communities": "Communities Hierarchy community_hierarchy detect_communities",
    "problems.cuts": "Cut max_cut solve_ising solve_qubo",
    "problems.poses.least_squares.chi_squared": "edge_chi2",
    "problems.poses.least_squares.covariances": "pose_covariances",
    "problems.poses.graph.graph": "PoseGraph",
    "problems.poses.incremental.poses": "IncrementalPoses",
    "problems.poses.optimize": "optimize_poses",
    "problems.poses.result": "PoseResult",
    "problems.synchronization.synchronize": "SyncResult synchronize",
    "problems.verify": "verify",
}
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names.split()}
__all__ = sorted(_HOMES)

if TYPE_CHECKING:
    from graphsync.check.checker import check_proof
    from graphsync.compiling.in_advance import compile_kernels
    from graphsync.errors import InputError
    from graphsync.graphs.graph import Graph
    from graphsync.io.graphs.read import read_graph
    from graphsync.io.poses.files import read_pose_graph, read_poses, write_poses
    from graphsync.io.qubo import read_qubo
    from graphsync.io.sdpa import read_sdpa
    from graphsync.io.solution_file import load_solution, save_solution
    from graphsync.plot.poses import plot_poses
    from graphsync.problems.communities import (
        Communities,
        Hierarchy,
        community_hierarchy,
        detect_communities,
    )
    from graphsync.problems.cuts import Cut, max_cut, solve_ising, solve_qubo
    from graphsync.problems.poses.graph.graph import PoseGraph
    from graphsync.problems.poses.incremental.poses import IncrementalPoses
    from graphsync.problems.poses.least_squares.chi_squared import edge_chi2
    from graphsync.problems.poses.least_squares.covariances import pose_covariances
    from graphsync.problems.poses.optimize import optimize_poses
    from graphsync.problems.poses.result import PoseResult
    from graphsync.problems.semidefinite import geometry
    from graphsync.problems.semidefinite.derivatives import check_derivatives
    from graphsync.problems.semidefinite.solve import solve
    from graphsync.problems.synchronization.synchronize import SyncResult, synchronize
    from graphsync.problems.verify import verify
    from graphsync.relaxation.problem import Problem
    from graphsync.results.solution import Solution
else:

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'graphsync' has no attribute {name!r}")
        home = _import_module(f"graphsync.{_HOMES[name]}")
        found = getattr(home, name, None) or _import_module(f"{home.__name__}.{name}")
        return globals().setdefault(name, found)

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})


_moved.install()
