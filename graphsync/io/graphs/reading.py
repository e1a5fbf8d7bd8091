"""What all graph readers share: the user's options, checks of declared sizes, and weights."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from itertools import compress, islice

import numpy as np

from graphsync.errors import InputError, notice
from graphsync.graphs.node_ids import two_modes
from graphsync.graphs.repeated_edges import RawEdges
from graphsync.tables.fields import bad_number
from graphsync.tables.frames import AnyTable
from graphsync.tables.guessing.end_columns import find_ends
from graphsync.tables.guessing.titles import NOT_WEIGHTS, Ends, named_ends, word
from graphsync.tables.guessing.weight_column import (
    ANY_WEIGHT,
    NO_WEIGHTS,
    Weight,
    chosen_column,
    report_unweighted,
)
from graphsync.tables.limits import check_limit
from graphsync.tables.numerals import is_numeral, parse_numbers

CHOOSE_ENDS = (
    "To choose the two columns, pass --ends A,B (ends=); for a matrix, --format adjacency."
)
# Attributes that hold the weights in files that have none called "weight". GML and d3 use the
# first, and VOSviewer the second.
OTHER_WEIGHT_NAMES = ("value", "strength")

# The values of the edges' attributes, as text: first by the attribute's name, then by edge.
Attributes = dict[str, dict[int, str]]


@dataclass(frozen=True)
class Reading:
    """The user's options for reading a file. `read_graph` describes them."""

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


def end_columns(table: AnyTable, header: list[str] | None, margin: int, reading: Reading) -> Ends:
    """The two columns that the user chose, or else those that `find_ends` settles on."""
    if not reading.ends:
        return find_ends(table, header, margin, CHOOSE_ENDS)
    u, v = (chosen_column(table, header, end, "an end") for end in reading.ends)
    if u == v:
        raise InputError(f"{table.name}: both ends are column {u + 1}. Choose two columns.")
    return u, v


def two_sided(edges: RawEdges, name: str) -> RawEdges:
    """The two-mode graph in which an id at the first end and one at the second are two nodes."""
    left, right = edges.nodes_at_each_end()
    if not (left & right).any():
        return edges
    if edges.directed is False:
        raise InputError(f"{name} is undirected, so its edges have no first end. Drop --two-mode.")
    first = compress(edges.nodes, left.tolist())
    second = compress(edges.nodes, right.tolist())
    i = (np.cumsum(left) - 1)[edges.i]
    j = (np.cumsum(right) - 1)[edges.j]
    return replace(two_modes(name, first, second, i, j, edges.weight), parallel=edges.parallel)


def doubt_one_kind(
    name: str, header: list[str] | None, ends: Ends, used: np.ndarray, loops: int
) -> None:
    """Give a notice if equal numbers at the two ends may be different nodes, such as user and item.

    The two rows of the mask `used` mark the nodes that occur at the first and at the second end.
    """
    left, right = used
    if not (left & right).any() or (header and named_ends([header[k] for k in ends])):
        return
    if header:
        a, b = (word(header[k]).removesuffix("id") for k in ends)
        two_kinds = a[:3] != b[:3] and a[-3:] != b[-3:]
    else:
        # Each side is numbered on its own, without gaps, and some numbers meet by chance.
        sizes = [np.count_nonzero(side) for side in used]
        gapless = left[: sizes[0]].all() and right[: sizes[1]].all()
        two_kinds = bool(gapless and loops and 3 < min(sizes) < 0.9 * max(sizes))
    if two_kinds:
        notice(
            f"{name}: equal numbers in columns {ends[0] + 1} and {ends[1] + 1} were read as one "
            "node. If they are two kinds of node, such as users and items, pass --two-mode "
            "(two_mode=True)."
        )


def check_size(place: str, nodes: int, edges: int) -> None:
    """Refuse counts of nodes and edges past the limits, before anything is allocated for them."""
    check_limit("NODES", nodes, place)
    check_limit("EDGES", edges, place)


def check_nodes(place: str, count: int, edges: int) -> None:
    """Refuse a declared number of nodes that is too large, or far more than the edges can touch."""
    check_limit("NODES", count, place)
    check_limit("ISOLATED_NODES", count - 2 * edges, place)


def numbered_nodes(place: str, count: int, edges: int, first: int = 1) -> list[Hashable]:
    """The nodes of a format that declares how many there are, and numbers them from `first`."""
    check_nodes(place, count, edges)
    return list(range(first, first + count))


def miscounted(place: str, promised: int, found: int, what: str = "edges") -> InputError:
    """The error for a file that holds fewer or more of something than its header says."""
    if found < promised:
        remedy = "It seems cut off: copy it again, or correct the header."
    else:
        remedy = "Correct the header, or remove the lines that do not belong."
    return InputError(
        f"{place}: the header promises {promised} {what}, and the file has {found}. {remedy}"
    )


def wants_weights(weight: Weight, name: str) -> bool:
    """Whether to read the weights of a format that has only one place for them."""
    if weight not in (None, ANY_WEIGHT, 3, "3"):
        raise InputError(
            f"{name} has no named columns, so the weight {weight!r} cannot be chosen. "
            "Leave the option out, or ask for no weights."
        )
    return weight is not None


def attribute_weights(
    attributes: Attributes, lines: Sequence[int], weight: Weight, name: str, unit: str = "line"
) -> np.ndarray | None:
    """The weights of a format whose edges have named attributes. A missing weight is 1.

    Error messages locate edge k as `unit` number `lines[k]`.
    """
    key = _weight_attribute(attributes, weight, name)
    if key is None:
        return None
    edges = list(attributes[key])
    fields = list(attributes[key].values())
    numbers = parse_numbers(fields)
    if key.lower() != str(weight).lower():
        if np.isnan(numbers).all():
            return None
        notice(f"{name}: the edges' {key!r} was read as their weight. {NO_WEIGHTS}")
    if not np.isfinite(numbers).all():
        k = int(np.argmin(np.isfinite(numbers)))
        raise InputError(f"{name}, {unit} {lines[edges[k]]}: {bad_number(fields[k])}")
    weights = np.ones(len(lines))
    weights[edges] = numbers
    return weights


def _weight_attribute(attributes: Attributes, weight: Weight, name: str) -> str | None:
    """The name of the attribute that holds the weights, in the file's own letter case."""
    if weight is None:
        return None
    if str(weight) in attributes:
        return str(weight)
    wanted = [ANY_WEIGHT, *OTHER_WEIGHT_NAMES] if weight == ANY_WEIGHT else [str(weight).lower()]
    if found := [key for title in wanted for key in attributes if key.lower() == title]:
        return found[0]
    if weight != ANY_WEIGHT:
        raise InputError(
            f"{name}: no edge has the attribute {weight!r}. "
            f"Choose among: {', '.join(attributes) or 'none'}."
        )
    numeric = [
        key
        for key, values in attributes.items()
        if values
        and not NOT_WEIGHTS.fullmatch(word(key))
        and all(map(is_numeral, islice(values.values(), 100)))
    ]
    report_unweighted(name, "attribute", numeric)
    return None
