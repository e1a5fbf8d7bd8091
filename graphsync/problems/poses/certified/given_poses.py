"""Poses that the caller brings: an earlier answer to start from, or an answer to judge."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from graphsync.errors import InputError, notice
from graphsync.graphs.node_ids import Labels, NodeMap, positions
from graphsync.linalg.blockcsr import incidence
from graphsync.problems.poses.certified.anchoring import Reduction, Terms
from graphsync.problems.poses.graph.graph import PoseGraph
from graphsync.problems.poses.graph.kernels import spread_rotations
from graphsync.problems.poses.graph.lie_group import identities, turned
from graphsync.problems.poses.graph.validation import as_points, as_poses, floats
from graphsync.problems.poses.result import PoseResult
from graphsync.results.solution import Solution
from graphsync.sdp.manifold import leading_columns, nearest_rotations

# How far a fixed pose may have moved, for its size, in an answer printed with six digits.
PRINTED = 1e-5


def starting_rotations(init: Any, reduction: Reduction, terms: Terms) -> np.ndarray:
    """A rotation for each node of the reduction. Those that `init` lacks follow their edges."""
    graph, d, m = reduction.graph, reduction.graph.dimension, reduction.size
    nodes, given = _rotations_in(init, reduction)
    rotations, known = np.tile(np.eye(d), (m, 1, 1)), np.zeros(m, bool)
    if nodes == graph.nodes[: len(nodes)]:
        index = np.arange(len(nodes))
    else:
        index = positions(graph.nodes, nodes)
        index, given = index[index >= 0], given[index >= 0]
    if not len(index):
        raise InputError("init has none of this graph's nodes. Give an answer with the same ids")
    slots = index if reduction.slot is None else reduction.slot[index]
    rotations[slots], known[slots] = given, True
    if reduction.anchored:
        rotations[0], known[0] = np.eye(d), True
    if not known.all():
        rows = ~(known[terms.source] & known[terms.target]) & (terms.rotation_weight > 0)
        source, target, measurement = (
            terms.source[rows],
            terms.target[rows],
            terms.measurement[rows],
        )
        start, _, slots = incidence(m, source, target)
        spread_rotations(source, target, measurement, start, slots >> 1, known, rotations)
    return rotations


def _rotations_in(init: Any, reduction: Reduction) -> tuple[Labels, np.ndarray]:
    d = reduction.graph.dimension
    if isinstance(init, PoseResult):
        init = init.certified_poses
    if isinstance(init, Mapping):
        nodes, poses = _poses_in(init, d, "init")
        return nodes, poses[:, :d, :d]
    if isinstance(init, Solution):
        nodes, factor = tuple(init.nodes), init.factor
    else:
        nodes, factor = reduction.labels(), floats(init, "init")
    if factor.ndim == 3:
        return _rotations_in(NodeMap(reduction.graph.nodes[: len(factor)], factor), reduction)
    if factor.ndim != 2 or len(factor) != d * len(nodes) or factor.shape[1] < d:
        raise InputError(
            f"init is a factor of shape {factor.shape} for {len(nodes)} nodes, and this {d}D graph "
            f"needs {d} rows a node. Give an answer of the same dimension, or leave init out"
        )
    if not np.isfinite(factor).all():
        raise InputError("init holds a NaN or an infinity. Leave it out")
    # A factor stacks the transposed rotations, up to one orthogonal map.
    slices = leading_columns(factor, d).reshape(-1, d, d)
    slices[:, :, 0] *= np.copysign(1, np.linalg.det(slices).sum())
    rotations = nearest_rotations(slices.transpose(0, 2, 1))
    return nodes, rotations[0].T @ rotations if nodes[0] is None else rotations


def _poses_in(given: Mapping, d: int, name: str) -> tuple[Labels, np.ndarray]:
    """The entries of a mapping that are poses, as opposed to positions."""
    if isinstance(given, NodeMap):
        nodes, values = given.nodes, given.array
        shape = values.shape[1:]
    else:
        arrays = {node: floats(value, f"{name}[{node!r}]") for node, value in given.items()}
        nodes = tuple(node for node, value in arrays.items() if value.ndim != 1)
        values = floats([arrays[node] for node in nodes], name)
        shape = values.shape[1:] if nodes else (d + 1, d + 1)
    if shape != (d + 1, d + 1):
        raise InputError(
            f"{name} holds matrices of shape {shape}, and this graph is {d}D. "
            f"Give homogeneous {d + 1}×{d + 1} poses, from a graph of the same dimension"
        )
    values = values.reshape(-1, d + 1, d + 1)
    return nodes, as_poses(values, len(nodes), d, "pose", lambda k: f"{name}[{nodes[k]!r}]")


def candidate_poses(candidate: Any, reduction: Reduction) -> np.ndarray:
    """The candidate as a pose for each node of the reduction, in its centred frame."""
    graph, d = reduction.graph, reduction.graph.dimension
    poses = _by_node(candidate, graph)
    missing = np.isnan(poses[:, 0, 0])
    slot = np.arange(len(poses)) if reduction.slot is None else reduction.slot
    if (lacking := np.flatnonzero(missing[: graph.pose_count])).size:
        raise InputError(
            f"the answer has no pose for {len(lacking)} of the graph's {graph.pose_count}, such as "
            f"{graph.nodes[lacking[0]]!r}. Give an answer with all of them"
        )
    reduced = identities(reduction.size, d)
    reduced[slot[~missing]] = poses[~missing]
    expected = reduced[slot]
    if reduction.held:
        expected[list(reduction.held)] = list(reduction.held.values())
    if (
        moved := (np.abs(poses - expected) > PRINTED * (1 + np.abs(expected))).any(axis=(1, 2))
    ).any():
        raise InputError(
            f"node {graph.nodes[moved.argmax()]!r} is fixed, or names the same pose as another, "
            "and the answer has it elsewhere. Judge an answer that keeps those constraints, or "
            "remove them from the graph"
        )
    reduced[:, :d, d] -= reduction.centre
    if reduction.anchored:
        reduced[0] = np.eye(d + 1)
        missing &= slot > 0
    if missing.any():
        notice(f"the answer lacks {missing.sum()} landmarks; each was put where it costs least")
        _place(slot[missing], reduction.terms, reduced)
    return reduced


def _by_node(candidate: Any, graph: PoseGraph) -> np.ndarray:
    """A pose for each of the graph's nodes, NaN where the candidate has none."""
    d, count = graph.dimension, graph.pose_count
    if candidate is None:
        if graph.estimate is None:
            raise InputError("the graph has no vertices to judge. Give the answer too")
        return graph.estimate
    points: Mapping = {}
    if isinstance(candidate, PoseResult):
        candidate, points = candidate.poses, candidate.landmarks
    elif isinstance(candidate, Mapping):
        points = candidate
    else:
        stack = as_poses(candidate, count, d, "answer", lambda k: f"pose {k}")
        candidate = NodeMap(graph.nodes[:count], stack)
    poses = np.full((len(graph.nodes), d + 1, d + 1), np.nan)
    nodes, given = _poses_in(candidate, d, "the answer")
    index = positions(graph.nodes[:count], nodes)
    poses[index[index >= 0]] = given[index >= 0]
    if seen := [k for k in range(count, len(poses)) if graph.nodes[k] in points]:
        values = [points[graph.nodes[k]] for k in seen]
        poses[seen] = as_points(
            values, len(seen), d, "position", lambda k: f"landmark {graph.nodes[seen[k]]!r}"
        )
    return poses


def _place(landmarks: np.ndarray, terms: Terms, poses: np.ndarray) -> None:
    """Put each of these landmarks at the weighted mean of its sightings."""
    seen = terms.take(np.isin(terms.target, landmarks))
    points = turned(poses[seen.source, :-1], seen.measurement[:, :, -1])
    total = np.bincount(seen.target, seen.translation_weight, len(poses))
    share = seen.translation_weight / np.where(total > 0, total, 1)[seen.target]
    poses[landmarks, :-1, -1] = 0
    np.add.at(poses[:, :-1, -1], seen.target, share[:, None] * points)
