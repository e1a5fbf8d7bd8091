"""A separate solve for edges whose weights are too small to affect the main one.

A solver stops at a relative tolerance on the total cost, to which such light edges add almost
nothing. Yet they alone may decide how two clusters of heavy edges are oriented relative to each
other. So each cluster is contracted to one node, and the light edges between clusters are
synchronized separately. The result is one gauge (`gauge.py`) for each cluster: a matrix that
multiplies all its elements on the right, and does not change the loss of its own edges.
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

# An edge is light if it has under this fraction of the largest weight. The main solve reaches a
# relative accuracy of about the square of this, so it still fits heavier edges to several digits.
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


def fit_light_edges(loss: Loss, Q: Array, solve: Callable[[Loss], Array]) -> Array:
    """Return the elements Q, with each cluster's gauge chosen to fit the light edges.

    `solve` returns the elements that minimise a loss. It is called on the graph of the clusters.
    """
    edges = loss.edges
    clusters = heavy_clusters(edges)
    if clusters is None:
        return Q
    parts, joining = clusters
    u = edges.source[joining]
    v = edges.target[joining]
    # If T_u is the gauge of u's cluster, an edge fits when Q_uᵀ H Q_v = T_u T_vᵀ.
    H = Q[u].transpose(0, 2, 1) @ edges.H[joining] @ Q[v]
    between = Measurements(
        range(parts.count), parts.label[u], parts.label[v], H, edges.weight[joining]
    )
    embedding = None if loss.embedding is None else Embedding.complex_numbers(parts.count)
    contracted = replace(loss, edges=between, embedding=embedding)

    gauges = solve(contracted)
    identities = np.broadcast_to(np.eye(Q.shape[1]), gauges.shape)
    if contracted.by_edge(gauges).sum() > contracted.by_edge(identities).sum():
        gauges = identities
    gauges = fit_light_edges(contracted, gauges, solve)  # some may be far lighter still
    return with_first_as_identity(parts.times(Q, gauges), Components.of(edges, ONE_PROCESS))
