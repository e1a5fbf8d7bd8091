"""The search for one node whose move improves a partition.

It refutes a false bound whose evidence the file does not hold. The gains here are only estimates in
floating point. The caller computes the exact value of the move that they suggest.
"""

import numpy as np
import scipy.sparse as sp

from graphsync.check.communities.limits import Limits
from graphsync.check.communities.objective import Objective, shares
from graphsync.check.replay import Array

# Each node tries its neighbours' groups. It also tries the other groups, from the lightest up, as
# far as this many moves in all allow.
OTHER_MOVES = 2_000_000


def best_move(objective: Objective, limits: Limits, labels: Array) -> Array:
    """The labels after the best move that keeps the limits, or unchanged if none gains."""
    n = objective.n
    sizes = np.append(np.bincount(labels), 0)  # the last group is a new one
    edges = objective.symmetric.tocoo()
    between = edges.row != edges.col
    ends = edges.row[between], labels[edges.col[between]]
    links = sp.csr_array((edges.data[between], ends), (n, len(sizes)))

    volumes = np.bincount(labels, objective.sources + objective.targets, len(sizes))
    lightest = np.lexsort((volumes, sizes > 0))[: OTHER_MOVES // (n + 1) + 1]
    nodes = np.r_[ends[0], np.repeat(np.arange(n), len(lightest))]
    targets = np.r_[ends[1], np.tile(lightest, n)]
    allowed = keeps_limits(limits, sizes, nodes, labels[nodes], targets)
    nodes, targets = nodes[allowed], targets[allowed]
    if not len(nodes):
        return labels

    homes = labels[nodes]
    gains = 2 * (links[nodes, targets] - links[nodes, homes])
    for term, sign in (objective.repulsion, -1), (objective.attraction, 1):
        out, into = shares(term.out), shares(term.into)
        for own, others in (out, into), (into, out):
            mass = np.bincount(labels, others, len(sizes))
            change = own[nodes] * (mass[targets] - (mass[homes] - others[nodes]))
            gains += sign * float(term.strength) * change
    best = int(gains.argmax())
    moved = labels.copy()
    if gains[best] > 0:
        moved[nodes[best]] = targets[best]
    return moved


def keeps_limits(limits: Limits, sizes: Array, nodes: Array, homes: Array, targets: Array) -> Array:
    """Which of these moves, each of a node from its home to a target, leave the limits met."""
    left = sizes[homes] - 1
    joined = sizes[targets] + 1
    groups = len(sizes) - 1 + (joined == 1).astype(int) - (left == 0)
    allowed: Array = (targets != homes) & ~np.isin(nodes, list(limits.fixed))
    allowed &= (left == 0) | (left >= limits.min_size)
    allowed &= (joined >= limits.min_size) & (joined <= limits.max_size)
    allowed &= (groups >= limits.min_groups) & (groups <= limits.max_groups)
    return allowed
