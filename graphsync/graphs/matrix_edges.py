"""Validation of graphs whose edges carry square matrices."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from operator import length_hint
from typing import Any

import numpy as np
import scipy.sparse as sp

from graphsync.errors import InputError
from graphsync.graphs.graph import is_networkx
from graphsync.graphs.labelled import aligned_with
from graphsync.graphs.node_ids import id_array, number
from graphsync.graphs.reals import checked_reals, edge_attribute
from graphsync.runtime.arrays import EPS, Array


@dataclass(frozen=True, eq=False)
class Measurements:
    """Edge e runs from `nodes[source[e]]` to `nodes[target[e]]`, and carries the d×d `H[e]`."""

    nodes: Sequence[Hashable]
    source: Array
    target: Array
    H: Array
    weight: Array
    scalar: bool = False  # the measurements came as plain numbers

    def edge(self, e: Any) -> str:
        return edge_name(self.nodes, self.source, self.target, e)

    def check_finite(self) -> None:
        if np.isfinite(self.H).all() and np.isfinite(self.weight).all():
            return
        for e in np.flatnonzero(~np.isfinite(self.weight)):
            raise InputError(f"{self.edge(e)} has the weight {self.weight[e]}. Give a finite one.")
        for e in np.flatnonzero(~np.isfinite(self.H).all(axis=(1, 2))):
            raise InputError(
                f"{self.edge(e)} has a measurement with NaN or infinity. Correct or remove it."
            )

    @classmethod
    def from_networkx(
        cls, G: Any, weight: Hashable | None, measurement: Hashable, default: Any = None
    ) -> "Measurements":
        """If no edge at all has a measurement, each gets `default`, unless that is None."""
        if not is_networkx(G):
            raise InputError(
                f"a {type(G).__name__} is not a networkx graph. Pass one whose edges carry "
                f"{measurement!r}."
            )
        nodes, edges = list(G), list(G.edges(data=True))
        index = {node: k for k, node in enumerate(nodes)}
        source, target = (
            np.fromiter((index[edge[end]] for edge in edges), np.int64, len(edges))
            for end in (0, 1)
        )
        given = [data.get(measurement) for _, _, data in edges]
        if default is not None and all(H is None for H in given):
            given = [default] * len(given)
        place = partial(edge_name, nodes, source, target)
        H, scalar = stack(given, place, measurement), not given or np.ndim(given[0]) == 0
        weights = edge_attribute([data for _, _, data in edges], weight, place)
        if weights is None:
            weights = np.ones(len(edges))
        found = cls(nodes, source, target, H, weights, scalar)
        found.check_finite()
        if not G.is_directed():
            skew = np.abs(found.H - found.H.conj().transpose(0, 2, 1)).max(axis=(1, 2))
            limit = 1e3 * EPS * np.abs(found.H).max(axis=(1, 2))
            for e in np.flatnonzero((skew > limit) & (source != target)):
                raise InputError(
                    f"{found.edge(e)} has a measurement that is not symmetric, and an undirected "
                    "graph cannot tell u→v from v→u. Use a DiGraph or a MultiDiGraph."
                )
        return found

    @classmethod
    def from_arrays(cls, source: Any, target: Any, H: Any, weight: Any = None) -> "Measurements":
        """The nodes are the ids that occur: in rising order if numbers, else as they come."""
        target = aligned_with(source, target, "target")
        H = aligned_with(source, H, "measurement")
        weight = aligned_with(source, weight, "weight")
        source, target = id_array(source, "source"), id_array(target, "target")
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
            source, target = index[0::2].copy(), index[1::2].copy()
        place = partial(edge_name, nodes, source, target)
        blocks, scalar = stack(H, place, "measurement"), np.ndim(next(iter(H), 0)) == 0
        weights = checked_reals(weight, "weight", place)
        if weights.ndim != 1:
            raise InputError(f"{place(0)} has a weight that is not one number. Correct it.")
        found = cls(nodes, source, target, blocks, weights, scalar)
        found.check_finite()
        return found


def edge_name(nodes: Sequence[Hashable], source: Array, target: Array, e: int) -> str:
    return f"the edge ({nodes[source[e]]!r}, {nodes[target[e]]!r})"


def numeric(values: Any, kinds: str) -> Array | None:
    try:
        array = np.asarray(values)
        if array.dtype == object and not any(v is None or isinstance(v, str) for v in array.flat):
            array = array.astype(float)
    except (TypeError, ValueError, OverflowError):
        return None
    return array if array.dtype.kind in kinds else None


def stack(given: Any, place: Callable[[int], str], name: Hashable) -> Array:
    """The measurements as one (edges, d, d) array; a number is a 1×1 matrix."""
    H = numeric(given, "biufc")
    if H is not None and H.ndim == 1:
        H = H.reshape(-1, 1, 1)
    if H is None or H.ndim != 3 or not H.shape[1] == H.shape[2] > 0:
        blocks: list[Array] = []
        for e, value in enumerate(given):
            dense = value.toarray() if sp.issparse(value) else value
            edge, block = place(e), numeric(dense, "biufc")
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
