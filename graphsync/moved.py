"""Keeps pickles from earlier releases loadable after their classes have moved or been renamed.

A pickle refers to a class by its module and name. The former modules listed here have no file any
more. When a pickle imports one, an import hook creates it and fills it with the present classes.
A class that a release could pickle must stay reachable under every name that it has had.
"""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Maps the name that a class had in a release to its present path under `graphsync`.
PRESENT_PLACES = {
    "Bound": "results.result.Bound",
    "Certificate": "results.solution.Certificate",
    "Cut": "problems.cuts.max_cut.Cut",
    "DerivativeErrors": "problems.semidefinite.derivatives.DerivativeErrors",
    "Division": "results.partition.Partition",
    "Edges": "problems.poses.graph.edges.Edges",
    "Embedding": "relaxation.embedding.Embedding",
    "Graph": "graphs.graph.Graph",
    "IncrementalPoses": "problems.poses.incremental.poses.IncrementalPoses",
    "Layout": "sdp.costs.layout.Layout",
    "LinearProblem": "relaxation.problem.LinearProblem",
    "LiveEdges": "problems.poses.incremental.storage.Former",
    "LiveSolver": "problems.poses.incremental.storage.Former",
    "Marginals": "problems.poses.incremental.storage.Former",
    "NodeMap": "graphs.node_ids.NodeMap",
    "Partition": "results.partition.Partition",
    "Problem": "relaxation.problem.Problem",
    "Qubo": "problems.cuts.qubo_models.Qubo",
    "RankBounds": "problems.semidefinite.geometry.RankBounds",
    "RowFactor": "problems.poses.incremental.storage.Former",
    "SmoothProblem": "relaxation.problem.SmoothProblem",
    "Solution": "results.solution.Solution",
    "Step": "runtime.progress.Step",
    "Verdict": "results.verdict.Verdict",
}

# The classes of each module that no longer exists.
FORMER_MODULES = {
    # Release 0.1.0
    "problems.derivatives": ["DerivativeErrors"],
    "problems.division": ["Division"],
    "problems.embedding": ["Embedding"],
    "problems.geometry": ["RankBounds"],
    "problems.graph": ["Graph"],
    "problems.poses.labels": ["NodeMap"],
    "problems.problem": ["LinearProblem", "Problem", "SmoothProblem"],
    "sdp.layout": ["Layout"],
    "sdp.solution": ["Certificate", "Solution", "Step", "Verdict"],
    # Release 0.2.0
    "linalg.row_factor": ["RowFactor"],
    "model.derivatives": ["DerivativeErrors"],
    "model.embedding": ["Embedding"],
    "model.geometry": ["RankBounds"],
    "model.graph": ["Graph"],
    "model.node_ids": ["NodeMap"],
    "model.partition": ["Partition"],
    "model.problem": ["LinearProblem", "Problem", "SmoothProblem"],
    "model.solution": ["Certificate", "Solution"],
    "model.verdict": ["Bound", "Verdict"],
    "problems.cuts.models": ["Qubo"],
    "problems.cuts.solve": ["Cut"],
    "problems.poses.covariances": ["Marginals"],
    "problems.poses.edges": ["Edges"],
    "problems.poses.live": ["IncrementalPoses"],
    "problems.poses.live_edges": ["LiveEdges"],
    "problems.poses.live_solver": ["LiveSolver"],
}


class FormerModules:
    """A finder and loader, in the sense of `importlib`, for the modules of `FORMER_MODULES`."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        package, _dot, rest = name.partition(".")
        is_package = any(former.startswith(f"{rest}.") for former in FORMER_MODULES)
        if package != "graphsync" or not (rest in FORMER_MODULES or is_package):
            return None
        loader: Any = self
        return ModuleSpec(name, loader, is_package=is_package)

    def create_module(self, _: ModuleSpec) -> None:
        """Return None, which tells `importlib` to create an ordinary empty module."""

    def exec_module(self, module: ModuleType) -> None:
        for former_name in FORMER_MODULES.get(module.__name__.partition(".")[2], []):
            home, _dot, name = PRESENT_PLACES[former_name].rpartition(".")
            setattr(module, former_name, getattr(import_module(f"graphsync.{home}"), name))


def install() -> None:
    """Add the hook last, so that it is asked only about modules that have no file."""
    sys.meta_path.append(FormerModules())
