"""The user's problem and the saved file as plain arrays, through the usual readers.

This module is the checker's only link to the rest of the package. The checker has to see the same
input as the solver did, so it uses the same readers. Each reader is imported only when needed.
"""

from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any

import numpy as np
import scipy.sparse as sp

from graphsync.errors import InputError
from graphsync.io.solution_file import as_saved, load_claims

__all__ = ["InputError", "as_saved", "information", "kind_of", "load_claims", "read"]


def kind_of(problem: Any) -> str:
    """The kind of problem to assume for a file that does not say, as in format version 1."""
    if hasattr(problem, "pose_count"):
        return "poses"
    return "relaxation" if hasattr(problem, "build_cost") else "cut"


def read(problem: Any, task: Mapping[str, Any]) -> Any:
    """The user's `problem` as an object with `nodes` and arrays, for that kind of task."""
    kind = task["kind"]
    weight = task.get("weight", "weight")
    measurement = task.get("measurement", "measurement")
    if kind in ("cut", "modularity"):
        from graphsync.graphs.graph import as_graph

        return as_graph(problem, weight, directed=bool(task.get("directed")))
    if kind in ("qubo", "ising"):
        from graphsync.problems.cuts import as_model

        model = as_model(problem, spin=kind == "ising")
        return SimpleNamespace(nodes=model.variables, **vars(model))
    if kind == "synchronization":
        from graphsync.problems.synchronization.validation import checked_measurements

        return checked_measurements(problem, task["group"], weight, measurement)
    if kind == "poses":
        from graphsync.problems.poses.graph.graph import as_pose_graph

        return as_pose_graph(problem, weight, measurement)
    return _linear(problem) if hasattr(problem, "layout") else problem


def information(edges: Any, convention: str) -> tuple[np.ndarray, np.ndarray]:
    """The information matrix of each of a pose graph's edges, and the name of its kind of error."""
    from graphsync.problems.poses.graph.information import columns
    from graphsync.problems.poses.graph.kinds import Residual
    from graphsync.problems.poses.least_squares.residuals import Residuals, on_angles

    residuals = Residuals.of(edges, convention)
    given = on_angles(edges, convention)[:, columns(edges.freedom)]
    # Reading repairs a matrix that is indefinite. The others are taken exactly as they were given.
    size = np.sqrt(abs(np.einsum("eaa->ea", given)))
    changes = abs(residuals.information - given) > 1e-14 * size[:, :, None] * size[:, None, :]
    matrices = np.where(changes.any(axis=(1, 2))[:, None, None], residuals.information, given)
    return matrices, np.array([kind.name for kind in Residual])[residuals.residual]


def _linear(problem: Any) -> Any:
    """The real matrix C of a `Problem`, and the change of variable that led to it, if any."""
    layout = problem.layout
    d = problem.d
    rows = (d * layout.order[:, None].astype(np.int64) + np.arange(d)).ravel()
    entries = layout.matrix.to_scipy().tocoo()
    C = sp.csr_array(
        (layout.unit * entries.data, (rows[entries.row], rows[entries.col])), entries.shape
    )
    m = len(problem.nodes)
    C = C + sp.bsr_array((problem.diagonal, np.arange(m), np.arange(m + 1)), C.shape)
    return SimpleNamespace(
        nodes=problem.nodes, C=C, d=d, maximize=problem.maximize, embedding=problem.embedding
    )
