"""The edges of a data frame or a list of edges, found by the same rules as those of a CSV file."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from numbers import Number
from typing import Any

import numpy as np

from graphsync.errors import InputError, notice
from graphsync.graphs.from_grids import grid_edges
from graphsync.graphs.node_ids import number_integers
from graphsync.graphs.reals import checked_weights, edge_attribute, edge_place, report_absent
from graphsync.graphs.repeated_edges import RawEdges
from graphsync.tables.frames import Frame
from graphsync.tables.guessing.end_columns import find_ends
from graphsync.tables.guessing.matrix import Grid, is_matrix
from graphsync.tables.guessing.titles import Ends, named_ends
from graphsync.tables.guessing.weight_column import ANY_WEIGHT, find_weights
from graphsync.tables.numerals import parse_numbers

NAME_THE_ENDS = "Call the columns of the two ends source and target."


def frame_edges(frame: Frame, weight: Hashable | None, guess_weight: bool = True) -> RawEdges:
    """The edges of a table in memory. Its nodes keep their types and their order of appearance."""
    titles = list(frame.titles or [])
    header = list(map(str, titles)) or None
    if frame.widest < 2:
        raise InputError(f"{frame.name} has fewer than two columns. {NAME_THE_ENDS}")
    if not len(frame):
        return RawEdges([], np.zeros(0, np.int64), np.zeros(0, np.int64), None)
    if header and is_matrix(frame, header, 0, two_mode=False):
        grid = Grid.of(frame, header, 0)
        if grid.rows is None and len(frame) != frame.widest:
            raise InputError(
                f"{frame.name} is neither a table of edges nor an adjacency matrix with names "
                f"along both sides. {NAME_THE_ENDS}"
            )
        edges = grid_edges(grid, weight is not None, two_mode=False)
        original = {str(label): label for label in [*titles, *frame.values(0).tolist()]}
        return replace(edges, nodes=[original.get(str(node), node) for node in edges.nodes])
    ends = find_ends(frame, header, 0, NAME_THE_ENDS)
    if weight == ANY_WEIGHT or weight is None:
        column = find_weights(frame, header, ends, ANY_WEIGHT if weight else None, guess_weight)
    else:
        others = {title: k for k, title in enumerate(titles) if k not in ends}
        if (column := others.get(weight)) is None:
            report_absent(weight, others)
    return column_edges(frame, ends, column)


def column_edges(
    frame: Frame, ends: Ends, weight_column: int | None, sort_integers: bool = False
) -> RawEdges:
    """An edge for each row. Nodes stand in order of appearance, unless `sort_integers` applies."""
    u, v = map(frame.values, ends)
    if sort_integers and u.dtype.kind == v.dtype.kind == "i":
        nodes, (i, j) = number_integers(u, v)
    else:
        common = u.dtype if u.dtype == v.dtype else object
        ids = np.column_stack([u.astype(common), v.astype(common)]).ravel()
        nodes, places = _in_order_of_appearance(ids, frame.name)
        i = places[0::2]
        j = places[1::2]
    if u.dtype != v.dtype and len(set(map(str, nodes))) < len(nodes):
        notice(f"the ends in {frame.name} differ in type, so 7 and '7' are two nodes. Convert one.")
    if weight_column is None:
        return RawEdges(nodes, i, j, None)
    given = frame.values(weight_column)
    if all(isinstance(value, str) for value in given):
        parsed = parse_numbers(given.tolist())
        given = parsed if np.isfinite(parsed).all() else np.where(np.isnan(parsed), given, parsed)
    title = frame.titles[weight_column] if frame.titles else "weight"
    return RawEdges(nodes, i, j, checked_weights(given, title, edge_place(nodes, i, j)))


def listed_edges(given: Iterable[Any], weight: Hashable | None, name: str) -> RawEdges:
    """The edges of a list of (u, v), (u, v, weight), (u, v, attributes), longer rows or records."""
    rows = list(given)
    if not rows:
        raise InputError(f"{name} is empty. Give at least one edge.")
    if all(isinstance(row, Mapping) for row in rows):
        titles = list(dict.fromkeys(key for row in rows for key in row))
        cells: list[Sequence[Any]] = [[row.get(title) for title in titles] for row in rows]
        return frame_edges(Frame.from_rows(cells, titles, name), weight)
    for k, row in enumerate(rows):
        if not isinstance(row, tuple | list | np.ndarray) or len(row) < 2:
            raise InputError(f"entry {k} of {name} is {row!r}. Give (u, v) or (u, v, weight).")
    thirds = [row[2] for row in rows if len(row) > 2]
    widths = set(map(len, rows))
    titles = list(getattr(rows[0], "_fields", []))  # of a named tuple
    has_attributes = any(isinstance(third, Mapping) for third in thirds)
    are_edges = max(widths) <= 3 and all(isinstance(third, Number | Mapping) for third in thirds)
    # Fields such as (Index, source, target) show that a row of numbers is not (u, v, weight).
    titled_otherwise = titles[:1] == ["Index"] or named_ends(titles) not in (None, (0, 1))
    if (titled_otherwise and not has_attributes) or not are_edges:
        if len(widths) > 1:
            raise InputError(f"the entries of {name} differ in length. Give each (u, v, weight).")
        return frame_edges(Frame.from_rows(rows, titles or None, name), weight)
    edges = column_edges(Frame.from_rows([row[:2] for row in rows], None, name), (0, 1), None)
    attributes = [_attributes(row) for row in rows]
    weights = edge_attribute(attributes, weight, edge_place(edges.nodes, edges.i, edges.j))
    if weights is not None and not has_attributes and 2 * np.count_nonzero(weights) < len(rows):
        notice(f"most weights in {name} are 0. If they are a multigraph's keys, pass the graph.")
    return replace(edges, weight=weights)


def is_list_of_edges(rows: Sequence[Any]) -> bool:
    """Whether a list holds edges, and not the rows of an adjacency matrix.

    Only a square of numbers can be a matrix. Two or three tuples of numbers could be either, and
    are edges unless they are symmetric. Two such tuples also need zeros on the diagonal.
    """
    size = len(rows)
    if not all(hasattr(row, "__len__") and not isinstance(row, Mapping) for row in rows):
        return True
    if any(len(row) != size for row in rows):
        return all(isinstance(row, tuple) for row in rows) or {*map(len, rows)} <= {2, 3}
    if size > 3 or size < 2 or not all(isinstance(x, Number) for row in rows for x in row):
        return size in (0, 2, 3)
    A = np.array(rows)
    is_symmetric = np.array_equal(A, A.T)
    if isinstance(rows[0], tuple) and not (is_symmetric and (size == 3 or not A.diagonal().any())):
        return True
    if size == 2 and is_symmetric and A.diagonal().any():
        notice("the 2×2 list was read as a matrix. If it lists two edges, give them as tuples.")
    return False


def is_labelled_square(frame: Any) -> bool:
    """Whether a pandas frame has the same labels on both axes, or is symmetric and has no index."""
    if frame.shape[0] != frame.shape[1]:
        return False
    titles = list(map(str, frame.columns))
    is_numeric = all(dtype.kind in "biuf" for dtype in frame.dtypes)
    has_index = frame.index.tolist() != list(range(len(frame)))
    if set(map(str, frame.index)) == set(titles):
        return has_index or is_numeric
    if has_index or not is_numeric or named_ends(titles) or ANY_WEIGHT in titles:
        return False
    return np.array_equal(frame, frame.T)


def _attributes(row: Sequence[Any]) -> Mapping[Hashable, Any]:
    if len(row) < 3:
        return {}
    return row[2] if isinstance(row[2], Mapping) else {"weight": row[2]}


def _in_order_of_appearance(ids: np.ndarray, name: str) -> tuple[list[Hashable], np.ndarray]:
    """The distinct ends of the table `name`, and the position of each end among them."""
    if ids.dtype.kind == "i":
        distinct, (position,) = number_integers(ids)
        first = np.full(len(distinct), len(ids))
        np.minimum.at(first, position, np.arange(len(ids)))
        return ids[np.sort(first)].tolist(), np.argsort(np.argsort(first))[position]
    index: dict[Hashable, int] = {}
    try:
        first = np.fromiter(map(index.setdefault, ids.tolist(), range(len(ids))), np.int64)
    except TypeError as error:
        raise InputError(
            f"a node is not hashable ({error}). Use numbers, text or tuples."
        ) from None
    for node, at in index.items():
        if node is None or (isinstance(node, float | str) and (node != node or node == "")):
            raise InputError(f"row {at // 2} of {name} has an empty end. Fill it in, or drop it.")
    return list(index), (np.cumsum(first == np.arange(len(ids))) - 1)[first]
