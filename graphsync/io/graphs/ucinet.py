"""UCINET's DL: "DL N=5 FORMAT=... LABELS: ... DATA:", then a matrix, or lists of edges or nodes."""

import re

import numpy as np

from graphsync.errors import InputError, notice
from graphsync.graphs.repeated_edges import RawEdges
from graphsync.io.graphs.raw_edges import (
    Weight,
    as_labels,
    cell_weights,
    check_nodes,
    miscounted,
    two_modes,
    wants_weights,
)
from graphsync.tables.numerals import parse_numbers
from graphsync.tables.table import bad_number, shown

OPENING = re.compile(rb"\s*dl[\s,]+(n[rcm]?[\s=]+\d|format\b)", re.IGNORECASE)
SECTION = re.compile(r"\b(?:(row|col|level|matrix)\w* +)?(labels|data) *:", re.IGNORECASE)
EMBEDDED = re.compile(r"\b(?:(?:row|col)\w* +)?labels[ =]+embedded\b *:?", re.IGNORECASE)
SETTING = re.compile(r"\b(n[rcm]?|format|diagonal)[\s=]+(\w{1,18})")
FIELD = re.compile(r'"([^"\n]*)"|([^\s,]+)')
REMEDY = "Export it from UCINET as a full matrix, or as CSV."


def read_dl(text: bytes, name: str, weight: Weight) -> RawEdges:
    content, embedded = EMBEDDED.subn(" ", text.decode())
    top, *parts = SECTION.split(content)
    sections = {(a or b).lower(): body for a, b, body in zip(parts[0::3], parts[1::3], parts[2::3])}
    settings = dict(SETTING.findall(top.lower()))
    sizes = [settings.get(key, settings.get("n", "")) for key in ("nr", "nc")] + [
        settings.get("nm", "1")
    ]
    if "data" not in sections or not all(size.isdecimal() and int(size) for size in sizes):
        raise InputError(f'{name}: a DL file needs "N=" and "DATA:". {REMEDY}')
    (n, m, layers), format = map(int, sizes), settings.get("format", "fullmatrix")
    lines = [_fields(line) for line in sections["data"].split("\n")]
    check_nodes(name, max(n, m), sum(map(len, lines)))
    left, right = (
        _fields(sections.get(side, sections.get("labels", ""))) for side in ("row", "col")
    )
    cells, full = [field for line in lines for field in line], format in ("fullmatrix", "fm")
    if full and embedded and layers == 1 and len(cells) == m + n * (m + 1):
        right, left, cells, embedded = cells[:m], cells[m :: m + 1], cells[m:], 0
        del cells[:: m + 1]
    alike = list(map(str.lower, left)) == list(map(str.lower, right))
    one_mode = n == m and (alike or not (left and right))
    if full and settings.get("diagonal") != "absent" and not embedded:
        if len(cells) != n * m * layers:
            raise miscounted(name, n * m * layers, len(cells), "matrix entries")
        first = _numbers(cells[: n * m], name)
        (i, j), values = np.nonzero(first.reshape(n, m)), cell_weights(first[first != 0])
    elif format in ("edgelist1", "el1", "nodelist1", "nl1") and one_mode and layers == 1:
        if format[0] == "n":
            lines = [[line[0], end] for line in lines for end in line[1:]]
        lines = [line for line in lines if line]
        ends = [end for line in lines for end in [*line, ""][:2]]
        left = left or (list(dict.fromkeys(filter(None, ends))) if embedded else [])
        index = {key: k for k, key in enumerate(left if embedded else map(str, range(1, n + 1)))}
        if strangers := [end for end in ends if end not in index]:
            raise InputError(
                f"{name}: {shown(strangers[0])} is not one of the {n} nodes. Correct it."
            )
        i, j = np.array([index[end] for end in ends], np.int64).reshape(-1, 2).T
        given = any(line[2:] for line in lines)
        values = _numbers([[*line, "1"][2] for line in lines], name) if given else None
        n = m = max(len(left), 1) if embedded else n
    else:
        raise InputError(f"{name}: this layout of a DL file ({format}) is not read. {REMEDY}")
    if layers > 1:
        notice(f"{name}: the DL file has {layers} matrices, and only the first was read.")
    left, right = (left or right, left or right) if one_mode else (left, right)
    left, right = (side or list(map(str, range(1, k + 1))) for side, k in ((left, n), (right, m)))
    if not (len(left) == len(set(left)) == n and len(right) == len(set(right)) == m):
        raise InputError(f"{name}: not every node has a label of its own. Correct the labels.")
    values = values if wants_weights(weight, name) else None
    return (
        RawEdges(as_labels(left), i, j, values)
        if one_mode
        else two_modes(name, left, right, i, j, values)
    )


def _fields(text: str) -> list[str]:
    return [quoted or bare for quoted, bare in FIELD.findall(text)]


def _numbers(fields: list[str], name: str) -> np.ndarray:
    values = parse_numbers(fields)
    if not np.isfinite(values).all():
        raise InputError(f"{name}: {bad_number(fields[int(np.argmin(np.isfinite(values)))])}")
    return values
