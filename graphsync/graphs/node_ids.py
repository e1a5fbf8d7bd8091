"""The user's ids, and the numbers 0…m−1 that stand for them."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from graphsync.errors import InputError

Labels = tuple[Hashable, ...]

# Whole numbers from here on have neighbours that a float cannot tell apart.
EXACT_FLOATS = 2**53

# Ids that span at most this many times their count are numbered by a table, with no sorting.
DENSE_SPAN = 4


def id_array(ids: Any, name: str) -> np.ndarray:
    """One id a row: int64 where all ids fit that, and otherwise the ids themselves as objects."""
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
        if not (np.abs(ids) < EXACT_FLOATS).all():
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
    """The distinct ids and the number of each row. Numbers go by size, other ids as they come."""
    if ids.dtype == object:
        try:
            nodes = tuple(dict.fromkeys(ids))
        except TypeError as error:
            raise InputError(f"an id is not hashable ({error}): use numbers or tuples") from None
        if all_numbers(nodes):
            nodes = tuple(sorted(nodes))
        return nodes, positions(nodes, ids)
    low = int(ids.min())
    span = int(ids.max()) - low + 1
    if span > DENSE_SPAN * len(ids):
        distinct, index = np.unique(ids, return_inverse=True)
        return tuple(distinct.tolist()), index
    index, present = ids - low, np.zeros(span, bool)
    present[index] = True
    if present.all():
        return tuple(range(low, low + span)), index
    return tuple((np.flatnonzero(present) + low).tolist()), (np.cumsum(present) - 1)[index]


def all_numbers(nodes: Sequence[Hashable], kinds: Any = int | float | np.number) -> bool:
    return all(issubclass(kind, kinds) for kind in set(map(type, nodes)))


def positions(nodes: Sequence[Hashable], ids: Any) -> np.ndarray:
    """Where each id stands in `nodes`, or −1."""
    index = dict(zip(nodes, range(len(nodes))))
    wanted = ids.tolist() if isinstance(ids, np.ndarray) else ids
    return np.fromiter((index.get(node, -1) for node in wanted), np.int64, len(wanted))


def chosen(nodes: Labels, rows: np.ndarray) -> Labels:
    """The labels at these positions."""
    return tuple(map(nodes.__getitem__, rows.tolist()))


class NodeMap(Mapping[Hashable, np.ndarray]):
    """A read-only mapping from node to a row of `array`, which holds them all in order."""

    def __init__(self, nodes: Labels, array: np.ndarray) -> None:
        self.nodes, self.array = nodes, array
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
