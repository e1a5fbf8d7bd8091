"""Graphs whose edges carry square matrices, as in synchronization, checked and as arrays."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from operator import length_hint
from typing import Any

import numpy as np
import scipy.sparse as sp

from graphsync.errors import InputError
from graphsync.graphs.graph import is_networkx
from graphsync.graphs.labelled import aligned_rows
from graphsync.graphs.matrices import ROUNDINGS
from graphsync.graphs.node_ids import id_array, number
from graphsync.graphs.reals import Place, checked_weights, edge_attribute, edge_place
from graphsync.runtime.arrays import EPS, Array


@dataclass(frozen=True, eq=False)
class Measurements:
    """Edge e runs from `nodes[source[e]]` to `nodes[target[e]]`, and carries the d×d `H[e]`."""

    nodes: Sequence[Hashable]
    source: Array
    target: Array
    H: Array
    weight: Array
    scalar: bool = False  # whether the measurements were given as plain numbers

    def edge(self, e: Any) -> str:
        """What messages call edge e."""
        return edge_place(self.nodes, self.source, self.target)(e)

    def check_finite(self) -> None:
        """Refuse the first edge whose weight or measurement has a NaN or an infinity."""
        if not np.isfinite(self.weight).all():
            e = np.argmin(np.isfinite(self.weight))
            raise InputError(f"{self.edge(e)} has the weight {self.weight[e]}. Give a finite one.")
        if not np.isfinite(self.H).all():
            e = np.argmin(np.isfinite(self.H).all(axis=(1, 2)))
            raise InputError(
                f"{self.edge(e)} has a measurement with NaN or infinity. Correct or remove it."
            )

    @classmethod
    def from_networkx(
        cls, G: Any, weight: Hashable | None, measurement: Hashable, default: Any = None
    ) -> "Measurements":
        """The edge attributes `measurement` and `weight` of a networkx graph.

        If no edge at all has a measurement, each gets `default`, unless that is None.
        """
        if not is_networkx(G):
            raise InputError(
                f"a {type(G).__name__} is not a networkx graph. Pass one whose edges carry "
                f"{measurement!r}."
            )
        nodes = list(G)
        edges = list(G.edges(data=True))
        index = {node: k for k, node in enumerate(nodes)}
        source = np.fromiter((index[u] for u, _, _ in edges), np.int64, len(edges))
        target = np.fromiter((index[v] for _, v, _ in edges), np.int64, len(edges))
        given = [data.get(measurement) for _, _, data in edges]
        if default is not None and all(H is None for H in given):
            given = [default] * len(given)
        place = edge_place(nodes, source, target)
        H = stack(given, place, measurement)
        weights = edge_attribute([data for _, _, data in edges], weight, place)
        if weights is None:
            weights = np.ones(len(edges))
        found = cls(nodes, source, target, H, weights, scalar=not given or np.ndim(given[0]) == 0)
        found.check_finite()
        if not G.is_directed():
            found._check_symmetric()
        return found

    def _check_symmetric(self) -> None:
        asymmetry = np.abs(self.H - self.H.conj().transpose(0, 2, 1)).max(axis=(1, 2))
        allowed = ROUNDINGS * EPS * np.abs(self.H).max(axis=(1, 2))
        faulty = (asymmetry > allowed) & (self.source != self.target)
        if faulty.any():
            raise InputError(
                f"{self.edge(np.argmax(faulty))} has a measurement that is not symmetric, and an "
                "undirected graph cannot tell u→v from v→u. Use a DiGraph or a MultiDiGraph."
            )

    @classmethod
    def from_arrays(cls, source: Any, target: Any, H: Any, weight: Any = None) -> "Measurements":
        """Edges as parallel arrays. The nodes are the ids that occur, sorted if numeric."""
        source, target, H, weight = aligned_rows(
            source=source, target=target, measurement=H, weight=weight
        )
        source = id_array(source, "source")
        target = id_array(target, "target")
        count = len(source)
        weight = np.ones(count) if weight is None else weight
        for name, part in ("target", target), ("measurement", H), ("weight", weight):
            if length_hint(part, -1) != count:
                raise InputError(
                    f"{name} does not have one entry for each of the {count} ids in source. Give "
                    "(source, target, measurement) or (source, target, measurement, weight)."
                )
        nodes: Sequence[Hashable] = ()
        if count:
            nodes, index = number(np.column_stack([source, target]).ravel())
            source = index[0::2].copy()
            target = index[1::2].copy()
        place = edge_place(nodes, source, target)
        blocks = stack(H, place, "measurement")
        weights = checked_weights(weight, "weight", place)
        found = cls(nodes, source, target, blocks, weights, np.ndim(next(iter(H), 0)) == 0)
        found.check_finite()
        return found


def numeric(values: Any, kinds: str) -> Array | None:
    """`values` as an array whose dtype is of one of NumPy's `kinds`, or None if it is not."""
    try:
        array = np.asarray(values)
        if array.dtype == object and not any(v is None or isinstance(v, str) for v in array.flat):
            array = array.astype(float)
    except (TypeError, ValueError, OverflowError):
        return None
    return array if array.dtype.kind in kinds else None


def stack(given: Any, place: Place, name: Hashable) -> Array:
    """The measurements as one (edges, d, d) array; a number is a 1×1 matrix."""
    H = numeric(given, "biufc")
    if H is not None and H.ndim == 1:
        H = H.reshape(-1, 1, 1)
    if H is None or H.ndim != 3 or not H.shape[1] == H.shape[2] > 0:
        # Go through the measurements one by one, to densify them or to name the faulty one.
        blocks: list[Array] = []
        for e, value in enumerate(given):
            dense = value.toarray() if sp.issparse(value) else value
            edge = place(e)
            block = numeric(dense, "biufc")
            if value is None:
                raise InputError(
                    f"{edge} has no {name!r}: the measurement is missing. Give every edge one, "
                    "or name its attribute with measurement=."
                )
            if block is None:
                raise InputError(f"{edge} has a measurement that is not numbers. Give a matrix.")
            blocks.append(block.reshape(1, 1) if block.size == 1 else block)
            shape = blocks[-1].shape
            if len(shape) != 2 or not shape[0] == shape[1] > 0:
                raise InputError(
                    f"{edge} has a measurement of shape {shape}. Give a square matrix."
                )
            if shape != blocks[0].shape:
                raise InputError(
                    f"{edge} has a measurement of shape {shape}, but the first edge's is "
                    f"{blocks[0].shape}. Give all measurements the same shape."
                )
        H = np.array(blocks)
    return H.astype(complex if H.dtype.kind == "c" else float, copy=False)
