"""UCINET's DL: "DL N=5 FORMAT=... LABELS: ... DATA:", then a matrix or lists of edges or nodes.

Keywords and labels ignore letter case. Labels are listed in sections of their own, or are
"embedded" in the data in place of numbers. Formats whose name ends in 2 are two-mode: their rows
and columns are different kinds of node.
"""

import re
from dataclasses import dataclass

import numpy as np

from graphsync.errors import InputError, notice
from graphsync.graphs.node_ids import parse_ids, two_modes
from graphsync.graphs.repeated_edges import RawEdges, cell_weights
from graphsync.io.graphs.reading import check_nodes, miscounted, wants_weights
from graphsync.tables.fields import bad_number, shown
from graphsync.tables.guessing.matrix import row_of_each_column
from graphsync.tables.guessing.weight_column import Weight
from graphsync.tables.numerals import parse_numbers

OPENING = re.compile(rb"\s*dl[\s,]+(n[rcm]?[\s=]+\d|format\b)", re.IGNORECASE)
# The heading of a section, unless a closing quote on its line shows that it is part of a label.
SECTION = re.compile(
    r'\b(?:(row|col|level|matrix)\w* +)?(labels|data) *:(?![^"\n]*"(?:[^"\n]*"[^"\n]*")*+[^"\n]*$)',
    re.IGNORECASE | re.MULTILINE,
)
EMBEDDED = re.compile(r"\b(?:(row|col)\w* +)?labels[ =]+embedded\b *:?", re.IGNORECASE)
SETTING = re.compile(r"\b(n[rcm]?|format|diagonal)[\s=]+(\w{1,18})")
FIELD = re.compile(r'"([^"\n]*)"|([^\s,]+)')
# Each layout under all its spellings. A list without a digit is one-mode.
LAYOUTS = {
    "fullmatrix": "fullmatrix fm",
    "upperhalf": "upperhalf uh",
    "lowerhalf": "lowerhalf lh",
    "edgelist1": "edgelist1 edgelist el1 el",
    "edgelist2": "edgelist2 el2",
    "nodelist1": "nodelist1 nodelist nl1 nl",
    "nodelist2": "nodelist2 nl2",
}
REMEDY = "Export it from UCINET as a full matrix, or as CSV."

# The row and the column of each edge, and the weights if there are any.
Entries = tuple[np.ndarray, np.ndarray, np.ndarray | None]


@dataclass
class Side:
    """The nodes along the rows, or along the columns. `labels` grows as embedded ones are met."""

    size: int
    labels: list[str]
    is_embedded: bool

    def __post_init__(self) -> None:
        self._position = {label.casefold(): k for k, label in enumerate(self.labels)}

    def position(self, field: str, name: str) -> int:
        """The position of the node that a field of the data stands for."""
        key = field.casefold()
        if not self.is_embedded and field.isdecimal():
            if len(field) < 20 and 1 <= int(field) <= self.size:
                return int(field) - 1
        elif key in self._position:
            return self._position[key]
        elif self.is_embedded and len(self.labels) < self.size:
            self._position[key] = len(self.labels)
            self.labels.append(field)
            return len(self.labels) - 1
        raise InputError(f"{name}: {shown(field)} is not one of the {self.size} nodes. Correct it.")

    def names(self, name: str) -> list[str]:
        """The labels, or the numbers from 1 if the file has none."""
        if self.is_embedded and len(self.labels) < self.size:
            notice(
                f"{name} declares {self.size} nodes and names only {len(self.labels)}. The others "
                "have no edges, and were left out."
            )
        elif self.labels and not len(self.labels) == len(set(self.labels)) == self.size:
            raise InputError(f"{name}: not every node has a label of its own. Correct the labels.")
        return self.labels or [str(k + 1) for k in range(self.size)]


@dataclass(frozen=True)
class Document:
    """A DL file, split into its parts. In a one-mode network, `rows` is `columns`."""

    name: str
    layout: str
    matrices: int
    has_diagonal: bool
    rows: Side
    columns: Side
    data: list[list[str]]


def read_dl(text: bytes, name: str, weight: Weight) -> RawEdges:
    document = _document(text.decode(), name)
    i, j, values = _listed(document) if "list" in document.layout else _matrix(document)
    if document.matrices > 1:
        notice(
            f"{name}: the DL file has {document.matrices} matrices, and only the first was read."
        )
    weights = values if wants_weights(weight, name) else None
    rows = document.rows.names(name)
    if document.rows is document.columns:
        return RawEdges(
            parse_ids(rows), i, j, weights, False if "half" in document.layout else None
        )
    columns = document.columns.names(name)
    order = row_of_each_column([*map(str.casefold, rows)], [*map(str.casefold, columns)])
    if order is not None and not document.layout.endswith("2"):
        return RawEdges(parse_ids(rows), i, order[j], weights)  # one kind, in two orders
    return two_modes(name, rows, columns, i, j, weights)


def _document(text: str, name: str) -> Document:
    embedded = {side.lower() for side in EMBEDDED.findall(text)}
    top, *parts = SECTION.split(EMBEDDED.sub(" ", text))
    sections = {(a or b).lower(): body for a, b, body in zip(parts[0::3], parts[1::3], parts[2::3])}
    settings = dict(SETTING.findall(top.lower()))
    sizes = [settings.get(key, settings.get("n", "")) for key in ("nr", "nc")]
    sizes.append(settings.get("nm", "1"))
    if "data" not in sections or not all(size.isdecimal() and int(size) for size in sizes):
        raise InputError(f'{name}: a DL file needs "N=" and "DATA:". {REMEDY}')
    n, m, matrices = map(int, sizes)
    format = settings.get("format", "fullmatrix")
    layout = next((key for key, spellings in LAYOUTS.items() if format in spellings.split()), None)
    if layout is None:
        raise InputError(f"{name}: this layout of a DL file ({format}) is not read. {REMEDY}")
    data = [row for line in sections["data"].split("\n") if (row := _fields(line))]
    check_nodes(name, max(n, m), sum(map(len, data)))
    common = sections.get("labels", "")
    rows, columns = (
        Side(size, _fields(sections.get(side, common)), bool(embedded & {side, ""}))
        for side, size in (("row", n), ("col", m))
    )
    if "list" not in layout:
        data = [_without_labels(data, rows, columns, layout, name)]
    if n == m and not layout.endswith("2") and _could_be_equal(rows.labels, columns.labels):
        rows = columns = Side(n, rows.labels or columns.labels, rows.is_embedded)
    return Document(
        name, layout, matrices, settings.get("diagonal") != "absent", rows, columns, data
    )


def _could_be_equal(rows: list[str], columns: list[str]) -> bool:
    return not rows or not columns or [*map(str.casefold, rows)] == [*map(str.casefold, columns)]


def _without_labels(
    data: list[list[str]], rows: Side, columns: Side, layout: str, name: str
) -> list[str]:
    """The cells of a matrix in one list. Embedded labels are moved to `rows` and `columns`."""
    cells = [field for row in data for field in row]
    if (rows.is_embedded or columns.is_embedded) and layout != "fullmatrix":
        raise InputError(f"{name}: a DL file ({layout}) with embedded labels is not read. {REMEDY}")
    if columns.is_embedded:
        columns.labels = cells[: columns.size]
        del cells[: columns.size]
    if rows.is_embedded:
        rows.labels = cells[:: columns.size + 1][: rows.size]
        del cells[:: columns.size + 1]
    return cells


def _matrix(document: Document) -> Entries:
    """The nonzero cells of the first matrix, which may be a triangle and may lack its diagonal."""
    (cells,) = document.data
    n = document.rows.size
    m = document.columns.size
    is_half = document.layout != "fullmatrix"
    if is_half and n != m:
        raise InputError(f"{document.name}: half a matrix must be square. {REMEDY}")
    count = n * (n + 1) // 2 if is_half else n * m
    if not document.has_diagonal:
        count -= min(n, m)
    # Further matrices may or may not repeat embedded labels, so their size is unknown.
    has_labels = document.rows.is_embedded or document.columns.is_embedded
    may_be_longer = has_labels and document.matrices > 1
    if len(cells) != count * document.matrices and not (may_be_longer and len(cells) > count):
        raise miscounted(document.name, count * document.matrices, len(cells), "matrix entries")
    present = np.ones((n, m), bool)
    if is_half:
        present = np.triu(present) if document.layout == "upperhalf" else np.tril(present)
    np.fill_diagonal(present, document.has_diagonal)
    values = _numbers(cells[:count], document.name)
    i, j = (index[values != 0] for index in np.nonzero(present))
    return i, j, cell_weights(values[values != 0])


def _listed(document: Document) -> Entries:
    """Rows of "node node [weight]", or of a node and its neighbours. A node may stand alone."""
    name = document.name
    is_edge_list = document.layout.startswith("edge")
    if document.layout.endswith("1") and document.rows is not document.columns:
        raise InputError(f"{name}: a one-mode list has other rows than columns. {REMEDY}")
    data = document.data
    if document.matrices > 1:
        if ["!"] not in data:
            raise InputError(f'{name}: no line "!" separates the matrices. {REMEDY}')
        data = data[: data.index(["!"])]
    pairs = []
    weights = []
    for owner, *rest in data:
        row = document.rows.position(owner, name)
        for neighbour in rest[:1] if is_edge_list else rest:
            pairs.append((row, document.columns.position(neighbour, name)))
            weights.append(rest[1] if is_edge_list and len(rest) > 1 else "")
    i, j = np.array(pairs, np.int64).reshape(-1, 2).T
    return i, j, _numbers([field or "1" for field in weights], name) if any(weights) else None


def _fields(text: str) -> list[str]:
    return [quoted or bare for quoted, bare in FIELD.findall(text)]


def _numbers(fields: list[str], name: str) -> np.ndarray:
    values = parse_numbers(fields)
    if not np.isfinite(values).all():
        raise InputError(f"{name}: {bad_number(fields[int(np.argmin(np.isfinite(values)))])}")
    return values
