"""Reading the arrays of evidence that hold nodes, or lists of different lengths."""

from itertools import pairwise

import numpy as np

from graphsync.check.replay import Array, Replay, require


def evidence_nodes(replay: Replay, name: str, saved_nodes: Array) -> Array:
    """An array of nodes, renumbered from the saved order to the input's by `saved_nodes`."""
    nodes = replay.evidence(name)
    in_range = nodes.dtype.kind in "iu" and ((nodes >= 0) & (nodes < len(saved_nodes))).all()
    require(in_range, f"the evidence {name!r} names a node that the graph does not have")
    return saved_nodes[nodes]


def counted_pieces(items: Array, counts: Array) -> list[Array]:
    """`items` cut into consecutive pieces, whose lengths are `counts`."""
    ends = np.cumsum([0, *counts.tolist()]).tolist()
    fits = items.ndim == 1 and (counts >= 0).all() and ends[-1] == len(items)
    require(fits, "the lengths of the lists in the evidence do not add up")
    return [items[start:stop] for start, stop in pairwise(ends)]
