"""Checking the input of `synchronize`, and converting it to arrays of measurements."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np

from graphsync.errors import InputError, notice
from graphsync.graphs.graph import is_networkx
from graphsync.graphs.matrix_edges import Measurements
from graphsync.problems.poses import WORLD, PoseGraph, without_scale

# The limit on a weight or an entry of a measurement. The cost and its square then fit float64.
LARGEST = 1e60


def checked_measurements(
    G: Any, group: str, weight: Hashable | None, measurement: Hashable
) -> Measurements:
    """Convert any input of `synchronize` to measurements, and check that they suit the group."""
    if is_networkx(G):
        edges = Measurements.from_networkx(G, weight, measurement)
    elif isinstance(G, PoseGraph):
        edges = _relative_rotations(G)
    elif isinstance(G, tuple) and len(G) in (3, 4):
        edges = Measurements.from_arrays(*G)
    else:
        raise InputError(
            f"a {type(G).__name__} cannot be synchronized. Pass a networkx graph, a PoseGraph, or "
            "a tuple of arrays (source, target, measurement) with weights as an optional fourth."
        )
    if not is_networkx(G) and weight not in ("weight", None):
        notice(
            f"weight={weight!r} was ignored, since only a networkx graph has named attributes. The "
            "input's own weights are used. To ignore those, pass weight=None."
        )
    if weight is None:
        edges = replace(edges, weight=np.ones(len(edges.H)))
    _check_sizes(edges)
    if len(edges.H):
        _check_group(edges, group)
    return edges


def _relative_rotations(graph: PoseGraph) -> Measurements:
    """A pose graph measures R_uᵀ R_v, so the elements will be the transposes of its rotations."""
    edges = graph.edges
    d = graph.dimension
    if (edges.source == WORLD).any() or edges.offsets is not None or graph.fixed or graph.same:
        raise InputError(
            "the pose graph has priors, sensor offsets, or fixed or merged poses, which are not "
            "relative rotations. Use optimize_poses(graph, rotations_only=True)."
        )
    edges = edges.take(np.flatnonzero(~edges.positional))
    poses = without_scale(edges.measurement) if graph.similarity else edges.measurement
    rotations = np.ascontiguousarray(poses[:, :d, :d])
    nodes = graph.nodes[: graph.pose_count]
    return Measurements(nodes, edges.source, edges.target, rotations, edges.rotation_weight)


def _check_sizes(edges: Measurements) -> None:
    if (edges.weight < 0).any():
        e = int(np.argmax(edges.weight < 0))
        raise InputError(
            f"{edges.edge(e)} has the negative weight {edges.weight[e]:g}. A weight says how far a "
            "measurement is trusted; put a sign into the measurement."
        )
    if max(edges.weight.max(initial=0), np.abs(edges.H).max(initial=0)) > LARGEST:
        e = int(np.maximum(edges.weight, np.abs(edges.H).max(axis=(1, 2))).argmax())
        raise InputError(f"{edges.edge(e)} holds a number over {LARGEST:g}. Scale it down.")


def _check_group(edges: Measurements, group: str) -> None:
    d = edges.H.shape[1]
    if group in ("phase", "sign") and d > 1:
        raise InputError(
            f"{edges.edge(0)} has a measurement of shape {(d, d)}, but group={group!r} takes "
            'numbers. For matrices, use group="O" or "SO".'
        )
    if group != "phase" and edges.H.dtype.kind == "c":
        e = int(np.abs(edges.H.imag).max(axis=(1, 2)).argmax())
        raise InputError(
            f"{edges.edge(e)} has a complex measurement, but group={group!r} is real. Give real "
            'ones, or use group="phase".'
        )
    if group == "phase" and edges.H.dtype.kind != "c" and (np.abs(edges.H) != 1).any():
        notice(
            "the measurements are real, and were read as complex numbers with no imaginary part. "
            "If they are angles, pass exp(1j * angle)."
        )
