"""Judging an answer that came from anywhere."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from graphsync.errors import InputError
from graphsync.graphs.graph import as_graph, is_networkx
from graphsync.graphs.partitions import as_labels
from graphsync.problems.communities import Communities, verify_communities
from graphsync.problems.cuts import Qubo, QuboResult, relaxation_of, verify_cut, verify_qubo
from graphsync.problems.poses.graph.graph import PoseGraph
from graphsync.problems.poses.result import PoseResult
from graphsync.problems.poses.verify import verify_poses
from graphsync.problems.semidefinite.verify import verify_relaxation
from graphsync.problems.synchronization.synchronize import SyncResult
from graphsync.relaxation.graph_rows import GraphRows
from graphsync.relaxation.problem import Problem
from graphsync.results.verdict import Verdict
from graphsync.runtime.options import RULES, Options, for_one_process

COMMUNITY_KEYWORDS = (
    *("weight", "resolution", "directed"),
    *("k", "min_groups", "max_size", "min_size", "fixed"),
    *("exact", "effort", "bound"),
)
# The keywords that define each objective, beside the options of every solving call.
KEYWORDS = {
    "cut": ("weight",),
    "modularity": COMMUNITY_KEYWORDS,
    "cpm": COMMUNITY_KEYWORDS,
    "qubo": ("maximize", "offset"),
    "ising": ("maximize", "offset"),
    "poses": ("weight", "measurement", "rotations_only", "cost"),
    "relaxation": (),
}


def verify(problem: Any, candidate: Any, objective: str | None = None, **options: Any) -> Verdict:
    """Judge an answer from anywhere, by its own value and a proven bound on the best possible.

    The bound does not depend on the candidate, so it is as good for a poor one as for the best.

    Args:
        problem: A graph, a pose graph, a `Problem`, or a model as `solve_qubo` takes it. An Ising
            model may be the pair (h, J).
        candidate: A result, a factor, poses, an assignment, or a partition as sets, a mapping or an
            array of labels.
        objective: For a graph or a matrix: "cut", "modularity", "cpm", "qubo" or "ising". The
            default is "cut". If the candidate is a result of `detect_communities`, `solve_qubo` or
            `solve_ising`, the default is that call's objective, with its `resolution`, `maximize`,
            `offset` and so on.
        **options: The common options, and the keywords that define the objective. Graphs take
            `weight`, and communities the keywords of `detect_communities`. QUBO and Ising models
            take `maximize` and `offset`. Poses take `measurement`, `rotations_only` and `cost`.

    Returns:
        The candidate's value, the bound, their gap, and whether the candidate is proven optimal.

    Example:
        >>> verdict = verify([[-1, 3], [0, -2]], [1, 0], objective="qubo")
        >>> verdict.value, verdict.bound, verdict.optimal
        (-1.0, -2.0, False)
    """
    objective = _objective(problem, candidate, objective)
    defining = {name: options.pop(name) for name in KEYWORDS[objective] if name in options}
    for name in options.keys() - RULES.keys():
        if any(name in names for names in KEYWORDS.values()):
            raise InputError(f"{name} means nothing for the objective {objective!r}. Leave it out.")
    common: Options = options  # type: ignore[assignment]
    if objective == "poses":
        return verify_poses(problem, candidate, **defining, **common)
    common = for_one_process(common, "verify")
    if objective in ("modularity", "cpm"):
        # Limits such as `k` are not taken from a result. They apply only if they are given again.
        found_for = _as_found(candidate, ("weight", "resolution", "directed"))
        defining = found_for | defining | {"objective": objective}
        return verify_communities(problem, candidate, **defining, **common)
    if objective in ("qubo", "ising"):
        defining = _as_found(candidate, KEYWORDS[objective]) | defining
        return verify_qubo(problem, candidate, objective == "ising", **defining, **common)
    if objective == "cut":
        graph = as_graph(problem, defining.get("weight", "weight"))
        if as_labels(candidate, graph.nodes) is not None:
            return verify_cut(graph, candidate, **common)
        problem, tol = relaxation_of(GraphRows.of(graph))  # a factor is judged in the relaxation
        return verify_relaxation(problem, candidate, tol, **common)
    return verify_relaxation(problem, candidate, None, **common)


def _objective(problem: Any, candidate: Any, given: str | None) -> str:
    """Return the objective to judge by: the `given` one, or the one that the arguments imply."""
    if isinstance(problem, Problem):
        possible = ["relaxation"]
    elif isinstance(problem, Qubo):
        possible = ["ising" if problem.spin else "qubo"]
    elif isinstance(problem, PoseGraph) or _holds_poses(problem, candidate):
        possible = ["poses"]
    elif isinstance(candidate, SyncResult):
        raise InputError(
            "verify does not judge a synchronization. Read the result's own bound and optimal, or "
            "pass Problem.from_networkx(G) to judge its relaxation."
        )
    else:
        possible = ["cut", "modularity", "cpm", "qubo", "ising"]
        if given is None:
            given = _implied_objective(problem, candidate)
    if given is not None and given not in possible:
        choices = " or ".join(map(repr, possible))
        raise InputError(f"objective={given!r} does not fit: give {choices}, or leave it out.")
    return given or possible[0]


def _implied_objective(problem: Any, candidate: Any) -> str:
    """Return the default objective for a graph, a matrix or a model."""
    if isinstance(candidate, Communities):
        return str((candidate.task or {}).get("objective", "modularity"))
    if hasattr(problem, "vartype"):  # a dimod model
        return "ising" if getattr(problem.vartype, "name", "") == "SPIN" else "qubo"
    if isinstance(candidate, QuboResult):
        return str((candidate.task or {}).get("kind", "qubo"))
    parts = problem if isinstance(problem, tuple) and len(problem) == 2 else [problem]
    if any(isinstance(part, dict) and not sp.issparse(part) for part in parts):
        raise InputError(
            'a dict is not a graph. If it holds the terms of a model, give objective="qubo" or '
            'objective="ising".'
        )
    return "cut"


def _holds_poses(G: Any, candidate: Any) -> bool:
    """Return whether G is a networkx graph and the candidate consists of poses.

    Poses are matrices, where labels are single values. A candidate of None stands for the poses
    that are stored in the graph.
    """
    if not is_networkx(G):
        return False
    if candidate is None or isinstance(candidate, PoseResult):
        return True
    if hasattr(candidate, "values") and callable(candidate.values):
        return any(np.ndim(value) == 2 for value in candidate.values())
    return getattr(candidate, "ndim", 0) == 3 and candidate.shape[1] == candidate.shape[2] > 2


def _as_found(candidate: Any, names: tuple[str, ...]) -> dict[str, Any]:
    """Return the values that these keywords had in the call whose result the candidate is."""
    task = getattr(candidate, "task", None) or {}
    return {name: task[name] for name in names if name in task}
