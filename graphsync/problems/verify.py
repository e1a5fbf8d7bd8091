"""Judging an answer that came from anywhere."""

from typing import Any

import numpy as np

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
            default is "cut", unless the candidate is a result for another objective. Such a result
            also brings the keywords that defined its objective.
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
        # A result's limits on its groups are no part of the objective that it was found for.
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
    if isinstance(problem, Problem):
        possible = ["relaxation"]
    elif isinstance(problem, Qubo):
        possible = ["ising" if problem.spin else "qubo"]
    elif isinstance(problem, PoseGraph) or _holds_poses(problem, candidate):
        possible = ["poses"]
    elif isinstance(candidate, SyncResult):
        raise InputError(
            "a graph stands for its cut or its modularity, and the candidate is a synchronization. "
            "Read its own bound and optimal, or pass Problem.from_networkx(G)."
        )
    else:
        possible = ["cut", "modularity", "cpm", "qubo", "ising"]
        if given is None and isinstance(candidate, Communities):
            given = (candidate.task or {}).get("objective", "modularity")
        elif given is None and hasattr(problem, "vartype"):  # a dimod model
            given = "ising" if getattr(problem.vartype, "name", "") == "SPIN" else "qubo"
        elif given is None and isinstance(candidate, QuboResult):
            given = (candidate.task or {}).get("kind", "qubo")
    if given is not None and given not in possible:
        choices = " or ".join(map(repr, possible))
        raise InputError(f"objective={given!r} does not fit: give {choices}, or leave it out.")
    return given or possible[0]


def _holds_poses(G: Any, candidate: Any) -> bool:
    """Whether a networkx graph is a pose graph, as the candidate shows: it has matrices."""
    if not is_networkx(G):
        return False
    if candidate is None or isinstance(candidate, PoseResult):
        return True
    if hasattr(candidate, "values") and callable(candidate.values):
        return any(np.ndim(value) == 2 for value in candidate.values())
    return getattr(candidate, "ndim", 0) == 3 and candidate.shape[1] == candidate.shape[2] > 2


def _as_found(candidate: Any, names: tuple[str, ...]) -> dict[str, Any]:
    """If the candidate is a result, the values of these keywords in the call that found it."""
    task = getattr(candidate, "task", None) or {}
    return {name: task[name] for name in names if name in task}
