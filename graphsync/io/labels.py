"""Label files: a CSV with the columns node and label, which gives each node's group."""

import csv
import io
import re
from collections.abc import Container, Hashable, Iterator, Sequence
from unicodedata import normalize

import numpy as np

from graphsync.errors import InputError, printable
from graphsync.tables.decoding import PathLike, display_name, read_bytes
from graphsync.tables.dialect import SEPARATORS, find_separator, top_lines
from graphsync.tables.fields import shown, split_fields
from graphsync.tables.numerals import is_numeral
from graphsync.tables.writing import whole_file

# A spreadsheet runs a cell that starts with one of these, unless an apostrophe comes first.
# The apostrophe itself is among them so that the guard can always be taken off again.
FORMULA_STARTS = ("=", "+", "-", "@", "'")

HEADER = re.compile(r"node,(label|level\w*)", re.IGNORECASE)

# The number of a line, and its fields.
Row = tuple[int, list[str]]


def write_labels(path: PathLike, nodes: Sequence[Hashable], labels: np.ndarray) -> None:
    """Write the header "node,label" and a row for each node."""
    with whole_file(path) as file:
        file.write("node,label\n")
        rows = zip(map(csv_field, nodes), np.asarray(labels).tolist())
        file.writelines(f"{node},{label}\n" for node, label in rows)


def csv_field(node: Hashable) -> str:
    """A node's name as one CSV field that every spreadsheet shows as text."""
    text = _guarded(node)
    # Spreadsheets in many countries split a CSV file at semicolons.
    if "," in text or ";" in text or '"' in text:
        return '"' + text.replace('"', '""') + '"'
    return text


def read_labels(path: PathLike, nodes: Sequence[Hashable]) -> np.ndarray:
    """Each node's group, in the order of `nodes`. The sorted labels are numbered from 0."""
    return _numbered(read_label_texts(path, nodes))


def read_label_texts(path: PathLike, nodes: Sequence[Hashable]) -> list[str]:
    """Each node's label as the file spells it, in the order of `nodes`.

    Besides the output of `write_labels`, this accepts other separators, a file without a header,
    and a file with one bare label on each line, in the order of the nodes.
    """
    name = display_name(path)
    index, rows = _load(path, nodes)
    if rows and all(len(row) == 1 for _, row in rows):
        return _bare_labels([row[0].strip() for _, row in rows], len(nodes), name)
    label_of = _labels_by_node(rows, index, len(rows) - len(nodes), name)
    if len(label_of) < len(nodes):
        first = next(node for k, node in enumerate(nodes) if k not in label_of)
        raise InputError(
            f"{name} labels {len(label_of)} of the graph's {len(nodes)} nodes; the first without "
            f"a label is {first!r}. Give each node a row."
        )
    return [label_of[k] for k in range(len(nodes))]


def read_some_labels(path: PathLike, nodes: Sequence[Hashable]) -> dict[Hashable, str]:
    """The labels in a file that has rows "node,label" for only some of the nodes.

    A first row that names no node is taken for a header, if other rows follow it.
    """
    index, rows = _load(path, nodes)
    label_of = _labels_by_node(rows, index, min(len(rows) - 1, 1), display_name(path))
    return {nodes[k]: label for k, label in label_of.items()}


def _load(path: PathLike, nodes: Sequence[Hashable]) -> tuple[dict[str, int], list[Row]]:
    """The position of each node by its name as a file may spell it, and the file's rows."""
    index = {str(node): k for k, node in enumerate(nodes)}
    index |= {_guarded(node): k for k, node in enumerate(nodes)}
    # Reading a file composes its accents and removes byte-order marks, also inside names.
    for spelling in [spelling for spelling in index if not spelling.isascii()]:
        index.setdefault(normalize("NFC", spelling.replace("\ufeff", "")), index[spelling])
    text = read_bytes(path)
    return index, list(_rows(text.decode(), _separator(text, index), display_name(path)))


def _bare_labels(lines: list[str], count: int, name: str) -> list[str]:
    """The labels of a file with one field on each line, the first of which may be a header."""
    remedy = "Give the columns node,label with a row for each node."
    if len(lines) not in (count, count + 1):
        raise InputError(f"{name} has {len(lines)} labels, and the graph {count} nodes. {remedy}")
    labels = lines[-count:]
    # Lines such as "7:1" would otherwise put every node in a group of its own.
    if len(set(labels)) == count > 2 and not all(map(is_numeral, labels)):
        raise InputError(
            f"{name}: no two lines are alike, and no separator was found in {shown(labels[0])}. "
            + remedy
        )
    return labels


def _labels_by_node(
    rows: list[Row], index: dict[str, int], most_titles: int, name: str
) -> dict[int, str]:
    """The label of each node that has a row, by the node's position.

    Up to `most_titles` rows at the top that name no node are skipped as titles or a header.
    """
    label_of: dict[int, str] = {}
    for position, (line, row) in enumerate(rows):
        node = index.get(row[0], index.get(row[0].strip()))
        # A node may itself be called "node". The header of a hierarchy is "node,level0,...".
        is_header = HEADER.fullmatch(",".join(field.strip() for field in row[:2])) is not None
        is_title = node is None and position < most_titles
        if not label_of and (is_header or is_title):
            continue
        if node is None and row[0].startswith(("#", "%")):
            continue
        place = f"{name}, line {line}"
        if node is None:
            raise InputError(f"{place}: the graph has no node {shown(row[0])}. Is this its answer?")
        label = row[1].strip() if len(row) > 1 else ""
        if not label:
            raise InputError(f"{place}: the node {shown(row[0])} has no label. Give it one.")
        if label_of.setdefault(node, label) != label:
            raise InputError(f"{place}: the node {shown(row[0])} has a second label. Keep one.")
    return label_of


def _guarded(node: Hashable) -> str:
    """The name without control characters, and with an apostrophe if it looks like a formula."""
    if isinstance(node, int | np.integer):
        return str(node)
    text = printable(node)
    return "'" + text if text.lstrip().startswith(FORMULA_STARTS) else text


def _separator(text: bytes, names: Container[str]) -> str | None:
    """The table's separator, unless another one yields more of the nodes' names."""
    lines = [line.decode(errors="replace") for line in top_lines(text, comments="")]

    def known_names(separator: str | None) -> int:
        rows = (split_fields(line, separator) for line in lines)
        return sum(len(row) > 1 and row[0] in names for row in rows)

    return max([find_separator(text), *SEPARATORS, None], key=known_names)


def _rows(text: str, separator: str | None, name: str) -> Iterator[Row]:
    """The rows that are not empty, each with its line."""
    if separator is None:
        for line, content in enumerate(text.split("\n"), 1):
            if row := split_fields(content, None):
                yield line, row
        return
    reader = csv.reader(io.StringIO(text), delimiter=separator)
    try:
        for row in reader:
            if "".join(row).strip():
                yield reader.line_num, row
    except csv.Error as error:
        raise InputError(f"{name}, line {reader.line_num}: {error}. Check the quotes.") from None


def _numbered(labels: list[str]) -> np.ndarray:
    number = {text: k for k, text in enumerate(sorted(set(labels), key=lambda t: (len(t), t)))}
    return np.array([number[label] for label in labels], np.int64)
