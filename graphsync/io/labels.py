"""A group for each node, as the CSV `node,label`."""

import csv
import io
from collections.abc import Container, Hashable, Iterator, Sequence

import numpy as np

from graphsync.errors import InputError, printable
from graphsync.tables.decoding import PathLike, display_name, read_bytes
from graphsync.tables.dialect import SEPARATORS, find_separator, top_lines
from graphsync.tables.table import shown, split_fields
from graphsync.tables.writing import whole_file

# A spreadsheet runs a cell that starts with one of these, unless an apostrophe comes first.
# The apostrophe itself is among them so that the guard can always be taken off again.
FORMULA_STARTS = ("=", "+", "-", "@", "'")


def write_labels(path: PathLike, nodes: Sequence[Hashable], labels: np.ndarray) -> None:
    with whole_file(path) as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(("node", "label"))
        writer.writerows(zip(map(_guarded, nodes), np.asarray(labels).tolist()))


def read_labels(path: PathLike, nodes: Sequence[Hashable]) -> np.ndarray:
    """Each node's group, as a number from 0, in the order of `nodes` and of the sorted labels.

    Besides our own CSV this takes other separators, no header, and one bare label a line.
    """
    name = display_name(path)
    index = {str(node): k for k, node in enumerate(nodes)}
    index |= {str(_guarded(node)): k for k, node in enumerate(nodes)}
    text = read_bytes(path)
    rows = list(_rows(text.decode(), _separator(text, index), name))
    if rows and all(len(row) == 1 for _, row in rows):
        if len(rows) not in (len(nodes), len(nodes) + 1):
            raise InputError(
                f"{name} has {len(rows)} labels, and the graph {len(nodes)} nodes. "
                "Give the columns node,label with a row for each node."
            )
        return _numbered([row[0].strip() for _, row in rows[-len(nodes) :]])
    labels: list[str | None] = [None] * len(nodes)
    started = False
    for number, (line, row) in enumerate(rows):
        node = index.get(row[0], index.get(row[0].strip()))
        is_header = [field.strip().lower() for field in row[:2]] == ["node", "label"]
        if not started and (is_header or (node is None and len(rows) - number > len(nodes))):
            continue  # a header, or a title above it
        started, place = True, f"{name}, line {line}"
        if node is None and row[0].startswith(("#", "%")):
            continue
        if node is None:
            raise InputError(f"{place}: the graph has no node {shown(row[0])}. Is this its answer?")
        if len(row) < 2 or not row[1].strip():
            raise InputError(f"{place}: the node {shown(row[0])} has no label. Give it one.")
        if labels[node] not in (None, row[1].strip()):
            raise InputError(f"{place}: the node {shown(row[0])} has a second label. Keep one.")
        labels[node] = row[1].strip()
    if None in labels:
        raise InputError(
            f"{name} labels {len(nodes) - labels.count(None)} of the graph's {len(nodes)} nodes; "
            f"the first without a label is {nodes[labels.index(None)]!r}. Give each node a row."
        )
    return _numbered(list(map(str, labels)))


def _guarded(node: Hashable) -> Hashable:
    if isinstance(node, (int, np.integer)):
        return node
    text = printable(node)
    return "'" + text if text.startswith(FORMULA_STARTS) or text.lstrip()[:1] == "=" else text


def _separator(text: bytes, names: Container[str]) -> str | None:
    """The table's separator, unless another one yields more of the nodes' names."""
    lines = [line.decode(errors="replace") for line in top_lines(text, comments="")]

    def known_names(separator: str | None) -> int:
        rows = (split_fields(line, separator) for line in lines)
        return sum(len(row) > 1 and row[0] in names for row in rows)

    return max([find_separator(text), *SEPARATORS, None], key=known_names)


def _rows(text: str, separator: str | None, name: str) -> Iterator[tuple[int, list[str]]]:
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
