"""The user's node ids, and the numbers 0…m−1 that stand for them inside the solvers."""

import re
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from graphsync.errors import InputError, notice
from graphsync.graphs.repeated_edges import RawEdges
from graphsync.tables.numerals import EXACT_INTEGERS

Labels = tuple[Hashable, ...]

# An integer as `str` spells it. Any other spelling, such as "007", is a name of its own.
PLAIN_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,99}")
# Ids whose range is at most this many times their count are numbered by a lookup table, which is
# faster than sorting them.
DENSE_SPAN = 8


def id_array(ids: Any, name: str) -> np.ndarray:
    """The ids as an int64 array if all of them fit that type, and otherwise as objects."""
    if not isinstance(ids, np.ndarray):
        if isinstance(ids, str | bytes) or not hasattr(ids, "__iter__"):
            raise InputError(f"{name} is not a sequence: give a list or an array of ids")
        # NumPy would turn a list that mixes small and 64-bit ids into floats.
        ids = np.fromiter(ids, object)
        kinds = set(map(type, ids))
        if all(issubclass(kind, int | np.integer) for kind in kinds):
            return _narrowed(np.fromiter(map(int, ids), object))
        if not all(issubclass(kind, float | np.floating) for kind in kinds):
            return ids
        ids = ids.astype(float)
    if ids.ndim != 1:
        raise InputError(f"{name} has shape {ids.shape}: give one id for each measurement")
    if ids.dtype.kind == "f":
        if not (np.abs(ids) < EXACT_INTEGERS).all():
            raise InputError(
                f"{name} holds floats that are NaN or too large to be exact: give ids as integers"
            )
        return ids.astype(np.int64 if (ids == np.round(ids)).all() else object)
    if ids.dtype.kind == "i" or (ids.dtype.kind == "u" and ids.max(initial=0) < 2**63):
        return ids.astype(np.int64, copy=False)
    return ids.astype(object, copy=False)


def _narrowed(integers: np.ndarray) -> np.ndarray:
    try:
        return integers.astype(np.int64)
    except OverflowError:
        return integers


def number(ids: np.ndarray) -> tuple[Labels, np.ndarray]:
    """The distinct ids, and the position of each given id among them.

    Numeric ids are sorted. Others stand in order of first appearance.
    """
    if ids.dtype == object:
        try:
            nodes = tuple(dict.fromkeys(ids))
        except TypeError as error:
            raise InputError(f"an id is not hashable ({error}): use numbers or tuples") from None
        if all_numbers(nodes):
            nodes = tuple(sorted(nodes))
        return nodes, positions(nodes, ids)
    distinct, (index,) = number_integers(ids)
    return tuple(distinct), index


def number_integers(*columns: np.ndarray) -> tuple[list[Hashable], list[np.ndarray]]:
    """The sorted distinct values of arrays of whole numbers, and each entry's position in them."""
    ids = [column.astype(np.int64) for column in columns]
    low = min(int(column.min()) for column in ids)
    span = max(int(column.max()) for column in ids) - low + 1
    if span > DENSE_SPAN * sum(map(len, ids)):
        distinct, index = np.unique(np.concatenate(ids), return_inverse=True)
        return distinct.tolist(), np.split(index, np.cumsum([len(column) for column in ids])[:-1])
    present = np.zeros(span, bool)
    for column in ids:
        column -= low
        present[column] = True
    if present.all():
        return list(range(low, low + span)), ids
    position = np.cumsum(present, dtype=np.int32 if span < 2**31 else np.int64) - 1
    return list((np.flatnonzero(present) + low).tolist()), [position[column] for column in ids]


def parse_ids(names: Iterable[str]) -> list[Hashable]:
    """The names from a file as `int`s if all are plain integers, and otherwise as they are."""
    names = list(names)
    return list(map(int, names) if all(map(PLAIN_INTEGER.fullmatch, names)) else names)


def sort_integer_nodes(edges: RawEdges) -> RawEdges:
    """The same edges with their nodes in rising order, if the nodes are integers."""
    nodes: Sequence[Any] = edges.nodes
    if not nodes or not isinstance(nodes[0], int):
        return edges
    order = sorted(range(len(nodes)), key=nodes.__getitem__)
    position = np.argsort(order)
    return replace(edges, nodes=[nodes[k] for k in order], i=position[edges.i], j=position[edges.j])


def two_modes(
    name: str,
    left: Iterable[Hashable],
    right: Iterable[Hashable],
    i: np.ndarray,
    j: np.ndarray,
    weight: np.ndarray | None,
    asked: bool = False,
) -> RawEdges:
    """Edge k joins `left[i[k]]` and `right[j[k]]`, which differ even where their names do not."""
    first = list(map(str, left))
    second = list(map(str, right))
    renamed = ""
    if not set(first).isdisjoint(second):
        first = [f"L{node}" for node in first]
        second = [f"R{node}" for node in second]
        renamed = f" Their names overlap, so they are called {first[0]}, ... and {second[0]}, ..."
    if renamed or not asked:
        notice(
            f"{name} was read as two-mode (bipartite), with {len(first):,} nodes of one kind and "
            f"{len(second):,} of another.{renamed}"
        )
    return RawEdges(parse_ids(first + second), i, j + len(first), weight)


def all_numbers(nodes: Sequence[Hashable], kinds: Any = int | float | np.number) -> bool:
    """Whether every node is an instance of `kinds`."""
    return all(issubclass(kind, kinds) for kind in set(map(type, nodes)))


def positions(nodes: Sequence[Hashable], ids: Any) -> np.ndarray:
    """The position of each id in `nodes`, or −1 if it is not there."""
    index = dict(zip(nodes, range(len(nodes))))
    wanted = ids.tolist() if isinstance(ids, np.ndarray) else ids
    return np.fromiter((index.get(node, -1) for node in wanted), np.int64, len(wanted))


def chosen(nodes: Labels, rows: np.ndarray) -> Labels:
    """The labels at these positions."""
    return tuple(map(nodes.__getitem__, rows.tolist()))


class NodeMap(Mapping[Hashable, np.ndarray]):
    """A read-only mapping from node to a row of `array`, which holds them all in order."""

    def __init__(self, nodes: Labels, array: np.ndarray) -> None:
        self.nodes = nodes
        self.array = array
        array.flags.writeable = False

    @cached_property
    def _rows(self) -> dict[Hashable, int]:
        return dict(zip(self.nodes, range(len(self.nodes))))

    def __getitem__(self, node: Hashable) -> np.ndarray:
        return self.array[self._rows[node]].copy()

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self.nodes)

    def __len__(self) -> int:
        return len(self.nodes)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Mapping):
            return NotImplemented
        return len(self) == len(other) and all(
            node in other and np.array_equal(row, other[node])
            for node, row in zip(self.nodes, self.array)
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return NodeMap, (self.nodes, self.array)

    def __repr__(self) -> str:
        return f"NodeMap({len(self)} nodes, each {'×'.join(map(str, self.array.shape[1:]))})"
