"""Poses that the caller brings: an earlier answer to start from, or an answer to judge."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from graphsync.errors import InputError
from graphsync.graphs.labelled import as_mapping
from graphsync.graphs.node_ids import Labels, NodeMap, positions
from graphsync.problems.poses.certified.anchoring import PoseReduction
from graphsync.problems.poses.certified.terms import Terms
from graphsync.problems.poses.graph.graph import PoseGraph
from graphsync.problems.poses.graph.lie_group import homogeneous
from graphsync.problems.poses.graph.odometry import spread
from graphsync.problems.poses.graph.placement import Estimate
from graphsync.problems.poses.graph.validation import as_points, as_poses, floats
from graphsync.problems.poses.result import PoseResult
from graphsync.results.solution import Solution
from graphsync.runtime.arrays import EPS, Array
from graphsync.sdp.manifold import leading_columns, nearest_rotations

# In an answer that was printed with six digits, a fixed pose may have moved by this fraction of
# the map's size.
PRINTED = 1e-5


def starting_point(init: Any, reduction: PoseReduction, terms: Terms, refined: bool) -> Array:
    """A start for `certified_poses`, from the option `init`.

    That is a homogeneous pose for each node of the reduction if `init` has them all. Otherwise it
    is a rotation for each, and those that `init` lacks follow from their edges. Of an earlier
    result, the `refined` poses are taken, or else the certified ones.
    """
    graph, d = reduction.graph, terms.d
    if isinstance(init, PoseResult) and not refined:
        given = _placed(init.certified_poses, init.certified_landmarks or {}, graph, "init")
    elif isinstance(init, Estimate):
        given = _placed(init.poses, init.landmarks, graph, "init")
    elif isinstance(mapping := as_mapping(init, "init"), Mapping):
        given = _placed(mapping, mapping, graph, "init")
    elif not isinstance(init, Solution) and (stack := floats(init, "init")).ndim == 3:
        given = _placed(NodeMap(graph.nodes[: len(stack)], stack), {}, graph, "init")
    else:
        nodes, rotations = _rotations_of_factor(init, reduction)
        index = positions(graph.nodes, nodes)
        return _completed(reduction, terms, index[index >= 0], rotations[index >= 0])
    index = np.flatnonzero(~np.isnan(given[:, 0, 0]))
    if len(index) == len(given):
        return reduction.reduced(given)
    return _completed(reduction, terms, index, given[index, :d, :d])


def _completed(reduction: PoseReduction, terms: Terms, index: Array, given: Array) -> Array:
    """A rotation for each node of the reduction, from those `given` for some nodes of the graph."""
    if not len(index):
        raise InputError("init has none of this graph's nodes. Give an answer with the same ids")
    m, d = reduction.size, terms.d
    rotations = np.tile(np.eye(d), (m, 1, 1))
    known = np.zeros(m, bool)
    slots = index if reduction.slot is None else reduction.slot[index]
    rotations[slots] = given
    known[slots] = True
    if reduction.anchored:
        rotations[0] = np.eye(d)
        known[0] = True
    if known.all():
        return rotations
    some = terms.take(~(known[terms.source] & known[terms.target]) & (terms.rotation_weight > 0))
    poses = homogeneous(rotations, np.zeros((m, d)))
    spread(some.source, some.target, some.measurement, known, poses)
    return poses[:, :d, :d]


def _rotations_of_factor(init: Any, reduction: PoseReduction) -> tuple[Labels, Array]:
    """The nodes and rotations of a relaxation's solution, or of its factor."""
    d = reduction.graph.dimension
    if isinstance(init, Solution):
        nodes, factor = tuple(init.nodes), init.factor
    else:
        nodes, factor = tuple(reduction.labels()), floats(init, "init")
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
    if nodes[0] is None:  # the world
        rotations = rotations[0].T @ rotations
    return nodes, rotations


def _poses_in(given: Mapping, graph: PoseGraph, name: str) -> tuple[Labels, Array]:
    """The entries of a mapping that are poses, as opposed to positions."""
    d = graph.dimension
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
    return nodes, as_poses(
        values, len(nodes), d, "pose", lambda k: f"{name}[{nodes[k]!r}]", graph.similarity
    )


def _placed(poses: Mapping, landmarks: Mapping, graph: PoseGraph, name: str) -> Array:
    """A homogeneous matrix for each of the graph's nodes, or NaN where the mappings have none."""
    d, count = graph.dimension, graph.pose_count
    placed = np.full((len(graph.nodes), d + 1, d + 1), np.nan)
    nodes, given = _poses_in(poses, graph, name)
    if len(nodes) <= count and nodes == graph.nodes[: len(nodes)]:
        placed[: len(nodes)] = given
    else:
        index = positions(graph.nodes[:count], nodes)
        placed[index[index >= 0]] = given[index >= 0]
    if seen := [k for k in range(count, len(placed)) if graph.nodes[k] in landmarks]:
        values = [landmarks[graph.nodes[k]] for k in seen]
        placed[seen] = as_points(
            values, len(seen), d, "position", lambda k: f"landmark {graph.nodes[seen[k]]!r}"
        )
    return placed


def candidate_poses(candidate: Any, graph: PoseGraph) -> Array:
    """An answer to judge, as a matrix for each of the graph's nodes. Missing landmarks are NaN."""
    count = graph.pose_count
    if candidate is None:
        if graph.estimate is None:
            raise InputError("the graph has no vertices to judge. Give the answer too")
        poses = graph.estimate.copy()
    elif isinstance(candidate, Estimate):
        poses = _placed(candidate.poses, candidate.landmarks, graph, "the answer")
    elif isinstance(mapping := as_mapping(candidate, "the answer"), Mapping):
        poses = _placed(mapping, mapping, graph, "the answer")
    else:
        stack = as_poses(
            candidate, count, graph.dimension, "answer", lambda k: f"pose {k}", graph.similarity
        )
        poses = _placed(NodeMap(graph.nodes[:count], stack), {}, graph, "the answer")
    lacking = np.flatnonzero(np.isnan(poses[:count, 0, 0]))
    if len(lacking):
        raise InputError(
            f"the answer has no pose for {len(lacking)} of the graph's {count}, such as "
            f"{graph.nodes[lacking[0]]!r}. Give an answer with all of them"
        )
    return poses


def with_constraints_met(poses: Array, reduction: PoseReduction) -> Array:
    """The poses with each fixed node exactly in its place, and all ids of one pose exactly equal.

    It is an error if that moves one by more than the rounding of a printed answer.
    """
    if reduction.slot is None:
        return poses
    d = reduction.graph.dimension
    is_given = ~np.isnan(poses[:, 0, 0])
    by_slot = np.full((reduction.size, d + 1, d + 1), np.nan)
    by_slot[reduction.slot[is_given]] = poses[is_given]
    exact = by_slot[reduction.slot]
    if reduction.held:
        exact[list(reduction.held)] = list(reduction.held.values())
    # The size of the map is its extent, and not its distance from the origin, which may be vast.
    places = np.abs(exact[:, :d, d])
    extent = np.ptp(exact[is_given, :d, d], axis=0).max()
    allowed = np.full(poses.shape, 2 * PRINTED)
    allowed[:, :d, d] = PRINTED * (1 + np.minimum(places, extent)) + 4 * EPS * places
    columns = d if reduction.rotations_only else d + 1
    moved = (np.abs(poses - exact) > allowed)[:, :, :columns].any(axis=(1, 2))
    if moved.any():
        raise InputError(
            f"node {reduction.graph.nodes[moved.argmax()]!r} is fixed, or names the same pose as "
            "another, and the answer has it elsewhere. Judge an answer that keeps those "
            "constraints, or remove them from the graph"
        )
    return exact
