"""What every graph format comes down to: named nodes, and edges as the file lists them."""

import re
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np

from graphsync.errors import InputError, notice
from graphsync.graphs.repeated_edges import RawEdges
from graphsync.tables.decoding import line_number
from graphsync.tables.end_columns import NOT_WEIGHTS, word
from graphsync.tables.limits import check_limit
from graphsync.tables.numerals import is_numeral, parse_numbers
from graphsync.tables.table import bad_number, shown

# A column's or attribute's name, a column's number from 1, or None for no weights.
Weight = str | int | None
# The default: whatever the file offers as weights, if anything.
ANY_WEIGHT = "weight"
PLAIN_WHOLE = re.compile(r"0|-?[1-9][0-9]{0,99}")


@dataclass(frozen=True)
class Reading:
    """What the user said about a file. See `read_graph`."""

    weight: Weight = ANY_WEIGHT
    ends: Sequence[str | int] | None = None
    two_mode: bool = False

    def __post_init__(self) -> None:
        if self.weight is not None and not _is_column(self.weight):
            raise InputError(
                f"weight={self.weight!r} is not a column. Give a name, a number or None."
            )
        ends = self.ends
        if ends is not None and not (
            isinstance(ends, (list, tuple)) and len(ends) == 2 and all(map(_is_column, ends))
        ):
            raise InputError(
                f"ends={ends!r} is not two columns. Give two names, or two numbers from 1, as in "
                "--ends caller,callee or ends=(2, 3)."
            )


def _is_column(value: object) -> bool:
    return isinstance(value, (str, int, np.integer)) and not isinstance(value, bool)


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
    first, second, renamed = list(map(str, left)), list(map(str, right)), ""
    if not set(first).isdisjoint(second):
        first, second = [f"L{node}" for node in first], [f"R{node}" for node in second]
        renamed = f" Their names overlap, so they are called {first[0]}, ... and {second[0]}, ..."
    if renamed or not asked:
        notice(
            f"{name} was read as two-mode (bipartite), with {len(first):,} nodes of one kind and "
            f"{len(second):,} of another.{renamed}"
        )
    return RawEdges(as_labels(first + second), i, j + len(first), weight)


def cell_weights(values: np.ndarray) -> np.ndarray | None:
    """The weights in a matrix's nonzero cells. A matrix of zeros and ones has none."""
    return None if (values == 1).all() else values


def as_labels(names: Iterable[str]) -> list[Hashable]:
    """The names as `int` if all are plain whole numbers, and else as they are."""
    names = list(names)
    return list(map(int, names) if all(map(PLAIN_WHOLE.fullmatch, names)) else names)


def check_promise(place: str, nodes: int, edges: int) -> None:
    """Refuse a header that asks for too much, before anything is allocated."""
    check_limit("NODES", nodes, place)
    check_limit("EDGES", edges, place)


def check_nodes(place: str, count: int, edges: int) -> None:
    check_limit("NODES", count, place)
    check_limit("ISOLATED_NODES", count - 2 * edges, place)


def numbered_nodes(place: str, count: int, edges: int, first: int = 1) -> list[Hashable]:
    """The labels of a format that numbers its nodes."""
    check_nodes(place, count, edges)
    return list(range(first, first + count))


def miscounted(place: str, promised: int, found: int, what: str = "edges") -> InputError:
    """The error for a file that has fewer or more than its header says."""
    if found < promised:
        remedy = "It seems cut off: copy it again, or correct the header."
    else:
        remedy = "Correct the header, or remove the lines that do not belong."
    return InputError(
        f"{place}: the header promises {promised} {what}, and the file has {found}. {remedy}"
    )


def wants_weights(weight: Weight, name: str) -> bool:
    """For a format with one place for weights: are they to be read?"""
    if weight not in (None, ANY_WEIGHT, 3, "3"):
        raise InputError(
            f"{name} has no named columns, so the weight {weight!r} cannot be chosen. "
            "Leave the option out, or ask for no weights."
        )
    return weight is not None


def attribute_weights(
    attributes: dict[str, dict[int, str]],
    lines: Sequence[int],
    weight: Weight,
    name: str,
    unit: str = "line",
) -> np.ndarray | None:
    """Weights from edges' attributes, given by name and then by edge. A missing one is 1."""
    if weight is None:
        return None
    wanted = [str(weight).lower()] + ["value"] * (weight == ANY_WEIGHT)
    keys = [key for title in wanted for key in attributes if key.lower() == title]
    if not keys:
        if weight == ANY_WEIGHT:
            numeric = [
                key
                for key, values in attributes.items()
                if not NOT_WEIGHTS.fullmatch(word(key))
                and all(map(is_numeral, islice(values.values(), 100)))
                and values
            ]
            report_unweighted(name, "attribute", numeric)
            return None
        raise InputError(
            f"{name}: no edge has the attribute {weight!r}. "
            f"Choose among: {', '.join(attributes) or 'none'}."
        )
    key = str(weight) if weight in keys else keys[0]
    edges, fields = list(attributes[key]), list(attributes[key].values())
    numbers = parse_numbers(fields)
    if key.lower() != wanted[0]:
        if np.isnan(numbers).all():
            return None
        notice(f"{name}: the edges' {key!r} was read as their weight. {NO_WEIGHTS}")
    if not np.isfinite(numbers).all():
        k = int(np.argmin(np.isfinite(numbers)))
        raise InputError(f"{name}, {unit} {lines[edges[k]]}: {bad_number(fields[k])}")
    weights = np.ones(len(lines))
    weights[edges] = numbers
    return weights


def report_unweighted(name: str, kind: str, numeric: list[str]) -> None:
    """Name the columns or attributes of numbers that were not taken for weights, if any."""
    if numeric:
        notice(
            f"{name}: every edge weighs 1, since no {kind} is called weight. To use one of "
            f"{', '.join(map(shown, numeric[:10]))}, name it with --weight (weight=)."
        )


def place_at(name: str, text: bytes, offset: int) -> str:
    return f"{name}, line {line_number(text, offset)}"


NO_WEIGHTS = "To ignore it, pass --weight none (weight=None)."
