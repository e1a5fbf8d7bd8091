"""The edges of igraph graphs and pandas frames, and weights from any package's attributes."""

import math
from collections.abc import Hashable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from graphsync.errors import InputError, notice
from graphsync.graphs.reals import edge_attribute, edge_place, report_absent
from graphsync.graphs.repeated_edges import RawEdges
from graphsync.tables.end_columns import (
    MOST_COLUMNS,
    SPARSE,
    WEIGHTS,
    Column,
    Doubt,
    ends_by_header,
    named_ends,
    usual_ends,
    word,
)


class NamedMatrix(NamedTuple):
    nodes: list[Hashable]
    values: np.ndarray


def igraph_nodes(G: Any) -> Sequence[Hashable]:
    """Nodes go by the attribute `name`, or by what `Graph.from_networkx` keeps, or by number."""
    if key := next((key for key in ("name", "_nx_name") if key in G.vs.attributes()), None):
        if len(set(G.vs[key]) - {None}) == G.vcount():
            return list(G.vs[key])
        notice("not every vertex has a name of its own, so all go by their numbers.")
    return range(G.vcount())


def igraph_edges(G: Any, weight: Hashable | None) -> RawEdges:
    nodes = igraph_nodes(G)
    i, j = np.array(G.get_edgelist(), np.int64).reshape(-1, 2).T
    weights = None
    if weight in G.es.attributes():
        given = [1 if value is None else value for value in G.es[weight]]
        weights = checked_weights(given, weight, nodes, i, j)
    elif len(i):
        report_absent(weight, G.es.attributes())
    return RawEdges(nodes, i, j, weights, G.is_directed(), G.has_multiple())


def frame_matrix(frame: Any) -> NamedMatrix | None:
    """The frame as an adjacency matrix, or None if its rows are edges. Empty cells are zeros."""
    if frame.shape[1] == len(frame) + 1 and _same_names(frame.iloc[:, 0], frame.columns[1:]):
        frame = frame.set_index(frame.columns[0])  # it was read without `index_col`
    rows, columns = frame.index.tolist(), frame.columns.tolist()
    if len(rows) != len(columns):
        return None
    numeric = all(dtype.kind in "biuf" for dtype in frame.dtypes)
    alike, titles = _same_names(rows, columns), list(map(str, columns))
    if alike and (numeric or rows != list(range(len(rows)))):
        place = {str(name): k for k, name in enumerate(columns)}
        frame = frame.iloc[:, [place[str(name)] for name in rows]]
    elif (
        not numeric
        or usual_ends(titles)
        or "weight" in titles
        or (len(rows) < 4 and named_ends(titles))
        or not np.allclose(frame.fillna(0), frame.fillna(0).T)
        and np.diag(frame.fillna(0)).any()
    ):
        return None
    elif rows == list(range(len(rows))):
        rows = columns
    if len(set(rows)) != len(rows):
        raise InputError("two rows of the frame have the same name. Rename one.")
    if frame.isna().to_numpy().any():
        notice("the frame's empty cells were read as zeros.")
    return NamedMatrix(rows, frame.fillna(0).to_numpy())


def frame_edges(frame: Any, weight: Hashable | None) -> RawEdges:
    """A row for each edge. The ends are found as in a file, and nodes stand as they appear."""
    header = list(map(str, frame.columns))
    remedy = "Call the columns of the two ends source and target."
    if len(header) < 2:
        raise InputError(f"the frame has fewer than two columns. {remedy}")
    column = partial(_column, frame)
    ends = ends_by_header(header, (0, 1), column, "the frame", remedy) if len(frame) else (0, 1)
    if ends is None:
        if (two_mode := _two_mode_edges(frame, weight)) is not None:
            return two_mode
        columns = {k: column(k) for k in range(len(header))[:MOST_COLUMNS]}
        ends = Doubt(columns, (0, 1), len(header)).ends("the frame", remedy)
        values = np.concatenate([columns[k].keys for k in ends])
        if (values % 1 > 0).any() or (len(header) > 2 and len(np.unique(values)) <= 2 < len(frame)):
            raise InputError(
                "the frame is neither a table of edges nor an adjacency matrix with the same "
                f"names along both sides. {remedy}"
            )
    pairs = frame.iloc[:, list(ends)]
    if (empty := pairs.isna().any(axis=1)).any():
        raise InputError(
            f"row {empty.idxmax()!r} of the frame has an empty end. Fill it in, or drop the row."
        )
    index: dict[Hashable, int] = {}
    names = pairs.astype(object).to_numpy().ravel().tolist()
    places = np.array([index.setdefault(name, len(index)) for name in names], np.int64)
    nodes, i, j = list(index), places[0::2], places[1::2]
    others = {name: k for k, name in enumerate(frame.columns) if k not in ends}
    if weight == "weight" and weight not in others:
        weight = next((name for name in others if WEIGHTS.fullmatch(word(str(name)))), weight)
    if weight in others:
        given = frame.iloc[:, others[weight]].tolist()
        return RawEdges(nodes, i, j, checked_weights(given, weight, nodes, i, j))
    if weight == "weight" and any(frame.dtypes.iloc[k].kind in "iuf" for k in others.values()):
        notice("no column is called weight, so every edge weighs 1. Name one with weight=.")
    report_absent(weight, others)
    return RawEdges(nodes, i, j, None)


def checked_weights(
    given: list[Any], key: Hashable, nodes: Sequence[Hashable], i: np.ndarray, j: np.ndarray
) -> np.ndarray:
    """The values of the attribute `key` as floats, or an error that names the edge."""
    weights = edge_attribute([{key: value} for value in given], key, edge_place(nodes, i, j))
    return np.zeros(0) if weights is None else weights


def _same_names(rows: Any, columns: Any) -> bool:
    """`read_csv` makes numbers of the rows' names and leaves those of the columns as text."""
    return set(map(str, rows)) == set(map(str, columns))


def _two_mode_edges(frame: Any, weight: Hashable | None) -> RawEdges | None:
    """The edges of a sparse matrix whose rows and columns have different names, if it is one."""
    if frame.dtypes.iloc[0].kind == "O":
        frame = frame.set_index(frame.columns[0])
    nodes = frame.index.tolist() + frame.columns.tolist()
    if (
        frame.shape[1] < 3
        or frame.index.dtype.kind != "O"
        or len(set(nodes)) < len(nodes)
        or any(dtype.kind not in "biuf" for dtype in frame.dtypes)
        or any(WEIGHTS.fullmatch(word(str(title))) for title in frame.columns)
    ):
        return None
    cells = frame.to_numpy(float, na_value=0)
    i, j = np.nonzero(cells)
    if len(i) > (1 - SPARSE) * cells.size:
        return None
    notice(
        f"the frame was read as a two-mode (bipartite) matrix, with {len(frame):,} nodes of one "
        f"kind and {frame.shape[1]:,} of another."
    )
    values, j = cells[i, j].tolist(), j + len(frame)
    weights = None if weight is None else checked_weights(values, weight, nodes, i, j)
    return RawEdges(nodes, i, j, weights)


def _column(frame: Any, k: int) -> Column:
    series, title = frame.iloc[:, k], str(frame.columns[k])
    if series.dtype.kind in "biuf":
        return Column.of_numbers(series.to_numpy(float, na_value=math.nan), title)
    return Column.of_words(list(map(str, series.tolist())), title)
