"""Edges that are so light that the heavy ones hide them, solved as a problem of their own.

A solver stops when it is within some fraction of the whole cost, to which such edges add nothing.
Yet they alone may decide how two clusters of heavy edges are turned against each other. So each
cluster is contracted to one node, and the light edges between clusters are synchronized separately.
Turning a cluster as a whole leaves the loss of its own edges as it is.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from graphsync.graphs.matrix_edges import Measurements
from graphsync.problems.synchronization.gauge import Components, with_first_as_identity
from graphsync.problems.synchronization.losses import Loss
from graphsync.relaxation.embedding import Embedding
from graphsync.runtime.arrays import Array
from graphsync.runtime.communicator import ONE_PROCESS

# An edge is light if it has under this fraction of the largest weight. A solve resolves the cost to
# about the square of this, so it still places the heavier edges to several digits.
LIGHT = 1e-6


class Clusters(NamedTuple):
    """The components of the heavy edges, and a mask of the light edges that join two of them."""

    parts: Components
    joining_edges: Array


def heavy_clusters(edges: Measurements) -> Clusters | None:
    """Return the clusters that heavy edges form, or None if no light edge joins two of them."""
    heavy = edges.weight >= LIGHT * edges.weight.max(initial=0)
    if heavy[edges.weight > 0].all():
        return None
    parts = Components.of(replace(edges, weight=edges.weight * heavy), ONE_PROCESS)
    joining = (parts.label[edges.source] != parts.label[edges.target]) & (edges.weight > 0)
    return Clusters(parts, joining) if joining.any() else None


def with_light_edges(loss: Loss, Q: Array, solve: Callable[[Loss], Array]) -> Array:
    """Turn each cluster of the elements Q to fit the light edges, by the minimiser `solve`."""
    edges = loss.edges
    clusters = heavy_clusters(edges)
    if clusters is None:
        return Q
    parts, joining = clusters
    u = edges.source[joining]
    v = edges.target[joining]
    # If the clusters are turned by T, an edge fits when Q_uᵀ H Q_v = T_u T_vᵀ.
    H = Q[u].transpose(0, 2, 1) @ edges.H[joining] @ Q[v]
    between = Measurements(
        range(parts.count), parts.label[u], parts.label[v], H, edges.weight[joining]
    )
    embedding = None if loss.embedding is None else Embedding.complex_numbers(parts.count)
    contracted = replace(loss, edges=between, embedding=embedding)

    turns = solve(contracted)
    no_turns = np.broadcast_to(np.eye(Q.shape[1]), turns.shape)
    if contracted.by_edge(turns).sum() > contracted.by_edge(no_turns).sum():
        turns = no_turns
    turns = with_light_edges(contracted, turns, solve)  # some may be far lighter still
    return with_first_as_identity(parts.times(Q, turns), Components.of(edges, ONE_PROCESS))
