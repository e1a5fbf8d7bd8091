"""Edges so light that the heavy ones hide them, solved as a problem of their own.

A solver stops at a fraction of the whole cost, to which such edges add nothing. Yet they alone may
decide how the clusters that heavy edges form are turned against each other.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from graphsync.graphs.matrix_edges import Measurements
from graphsync.problems.synchronization.gauge import Components, from_first
from graphsync.problems.synchronization.losses import Loss
from graphsync.relaxation.embedding import Embedding
from graphsync.runtime.arrays import Array
from graphsync.runtime.communicator import ONE_PROCESS

# An edge under this fraction of the largest weight is light. Solves end at about its square.
LIGHT = 1e-6


def clusters(edges: Measurements) -> tuple[Components, Array] | None:
    """The components of the heavy edges, and which edges join two of them; None if none does."""
    heavy = edges.weight >= LIGHT * edges.weight.max(initial=0)
    if heavy[edges.weight > 0].all():
        return None
    parts = Components.of(replace(edges, weight=edges.weight * heavy), ONE_PROCESS)
    between = (parts.label[edges.source] != parts.label[edges.target]) & (edges.weight > 0)
    return (parts, between) if between.any() else None


def with_light_edges(loss: Loss, Q: Array, solve: Callable[[Loss], Array]) -> Array:
    """Q with each cluster turned as a whole, which leaves the loss of its own edges as it is."""
    if (found := clusters(loss.edges)) is None:
        return Q
    edges, (parts, between) = loss.edges, found
    u, v = edges.source[between], edges.target[between]
    H = Q[u].transpose(0, 2, 1) @ edges.H[between] @ Q[v]
    light = Measurements(
        range(parts.count), parts.label[u], parts.label[v], H, edges.weight[between]
    )
    embedding = loss.embedding and Embedding.of(np.ones(parts.count, int), None, True)
    coarse = replace(loss, edges=light, embedding=embedding)
    turns = solve(coarse)
    unturned = np.broadcast_to(np.eye(Q.shape[1]), turns.shape)
    if coarse.by_edge(turns).sum() > coarse.by_edge(unturned).sum():
        turns = unturned
    turns = with_light_edges(coarse, turns, solve)
    return from_first(parts.times(Q, turns), Components.of(edges, ONE_PROCESS))
