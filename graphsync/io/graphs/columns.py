"""Which columns of an edge list hold the two ends, and which the weight."""

import re
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from graphsync.errors import InputError, notice
from graphsync.io.graphs.raw_edges import ANY_WEIGHT, NO_WEIGHTS, Reading, Weight, report_unweighted
from graphsync.tables.end_columns import (
    AKIN,
    MOST_COLUMNS,
    NOT_WEIGHTS,
    TELLING_VALUES,
    WEIGHTS,
    Column,
    Doubt,
    Ends,
    Overlap,
    are_times,
    ends_by_header,
    named_ends,
    word,
)
from graphsync.tables.numerals import is_count, is_numeral
from graphsync.tables.table import Table, shown

QUANTITIES = re.compile(r"value|count|strength|n|freq(uency)?")
NODE_TABLES = (["id", "label"], ["id", "name"], ["node", "label"])
CHOOSE_ENDS = (
    "To choose the two columns, pass --ends A,B (ends=); for a matrix, --format adjacency."
)


class Columns(NamedTuple):
    ends: Ends
    weight: int | None


def choose_columns(
    table: Table, header: list[str] | None, margin: int, reading: Reading
) -> Columns:
    ends = end_columns(table, header, margin, reading.ends)
    return Columns(ends, weight_column(table, header, ends, reading.weight))


def end_columns(
    table: Table, header: list[str] | None, margin: int, chosen: Sequence[str | int] | None
) -> Ends:
    """The chosen columns, or those that the header names, or the first two if plausible."""
    if chosen:
        u, v = (_chosen(table, header, end, "an end") for end in chosen)
        if u == v:
            raise InputError(f"{table.name}: both ends are column {u + 1}. Choose two columns.")
        return u, v
    head = table.head()
    column = partial(_column, head, header)
    if header and len(header) > margin + 2 and header[margin + 1]:
        margin += _is_index(column(margin), column(margin + 1), header[margin + 2])
    first = margin, margin + 1
    if header and (named := ends_by_header(header, first, column, table.name, CHOOSE_ENDS)):
        return named
    if table.narrowest <= margin + 1:
        return first
    doubt = _doubt(head, header, first)
    if doubt.arises and doubt.rows < len(table):
        # The top of a sorted list always looks doubtful, and two whole columns clear it.
        if doubt.faulty is None and not doubt.numbers_edges and _draw_on_one_set(table, first):
            return first
        doubt = _doubt(table, header, first)
    ends = doubt.ends(table.name, CHOOSE_ENDS)
    titles = [word(title) for title in (header or table.row(0))[margin : margin + 2]]
    if ends == first and titles in NODE_TABLES and column(margin).is_key:
        raise InputError(
            f"{table.name} lists nodes with their {titles[1]}s, not edges. Name the file of the "
            "edges, or choose two columns with --ends A,B (ends=)."
        )
    return ends


def doubt_kinds(
    name: str, header: list[str] | None, ends: Ends, left: np.ndarray, right: np.ndarray, loops: int
) -> None:
    """Ask whether equal numbers at the two ends are one node. The masks mark each end's nodes."""
    if not (left & right).any() or (header and named_ends([header[k] for k in ends])):
        return
    if header:
        a, b = (word(header[k]).removesuffix("id") for k in ends)
        two_kinds = a[:3] != b[:3] and a[-3:] != b[-3:]
    else:  # each side is numbered on its own, without gaps, and some numbers meet by chance
        sizes = [np.count_nonzero(side) for side in (left, right)]
        gapless = left[: sizes[0]].all() and right[: sizes[1]].all()
        two_kinds = bool(gapless and loops and min(sizes) < 0.9 * max(sizes) and min(sizes) > 3)
    if two_kinds:
        notice(
            f"{name}: equal numbers in columns {ends[0] + 1} and {ends[1] + 1} were read as one "
            "node. If they are two kinds of node, such as users and items, pass --two-mode "
            "(two_mode=True)."
        )


def _is_index(column: Column, second: Column, third_title: str) -> bool:
    """Does a column with no name only label the rows? pandas also writes the first ends so."""
    unnamed = word(column.title) in ("", "unnamed0", "index")
    shares_names = column.words and not column.is_key and Overlap.of(column, second).values
    holds_ends = shares_names or WEIGHTS.fullmatch(word(third_title))
    return unnamed and (bool(column.fault) or not holds_ends)


def _draw_on_one_set(table: Table, ends: Ends) -> bool:
    """Do two columns of small whole numbers have many values, and most of them in common?"""
    if not all(map(table.is_plain, ends)):
        return False
    u, v = (table.numbers(end).astype(np.int64) for end in ends)
    if min(u.min(), v.min()) < 0 or (high := max(u.max(), v.max())) > 16 * len(u):
        return False
    used = np.zeros((2, high + 1), bool)
    used[0][u] = used[1][v] = True
    both, either = np.count_nonzero(used[0] & used[1]), np.count_nonzero(used[0] | used[1])
    # Unrelated columns would agree on about one row in `either`, and ends avoid self-loops.
    related = 2 * np.count_nonzero(u == v) * either <= len(u)
    return bool(related and both > table.widest + TELLING_VALUES and both >= 2 * AKIN * either)


def _doubt(table: Table, header: list[str] | None, first: Ends) -> Doubt:
    compared = range(first[0], min(table.narrowest, first[0] + MOST_COLUMNS))
    return Doubt({k: _column(table, header, k) for k in compared}, first, table.narrowest)


def _column(table: Table, header: list[str] | None, k: int) -> Column:
    title, top = header[k] if header and k < len(header) else "", table.row(0)
    if k < len(top) and is_numeral(top[k]) and np.isfinite(values := table.numbers(k)).all():
        return Column.of_numbers(values, title)
    return Column.of_words(table.texts(k), title)


def weight_column(
    table: Table, header: list[str] | None, ends: tuple[int, int], weight: Weight
) -> int | None:
    """The column of the weights, if any. A choice that is not obvious gets a notice."""
    if weight is None:
        return None
    if weight != ANY_WEIGHT:
        column = _chosen(table, header, weight, "weights")
        if column in ends:
            raise InputError(f"{table.name}: the column {weight!r} holds nodes. Choose another.")
        return column
    if header is None:
        return _unnamed(table, max(ends) + 1)
    others = {k: word(name) for k, name in enumerate(header) if k not in ends}
    exact = [k for k, title in others.items() if title == "weight"]
    if named := exact or [k for k, title in others.items() if WEIGHTS.fullmatch(title)]:
        return named[0]
    numeric = [k for k in others if header[k] and _has_numbers(table, k)]
    likely = [k for k in numeric if not NOT_WEIGHTS.fullmatch(others[k])]
    likely = [k for k in likely if QUANTITIES.fullmatch(others[k])] or likely
    if len(likely) == 1 and not are_times(table.numbers(likely[0])):
        notice(
            f"{table.name}: the column {shown(header[likely[0]])} was read as the weight. "
            + NO_WEIGHTS
        )
        return likely[0]
    report_unweighted(table.name, "column", [header[k] for k in numeric])
    return None


def _chosen(table: Table, header: list[str] | None, choice: str | int, what: str) -> int:
    names, wanted = header or [], str(choice)
    folded = [name.lower() for name in names]
    if isinstance(choice, str) and wanted.lower() in folded:
        return names.index(wanted) if wanted in names else folded.index(wanted.lower())
    if is_count(wanted) and 1 <= int(wanted) <= table.widest:
        return int(wanted) - 1
    choices = f", or one of {', '.join(map(shown, names[:20]))}" if names else ""
    raise InputError(
        f"{table.name} has no column {choice!r} to take {what} from. "
        f"Give a number from 1 to {table.widest}{choices}."
    )


def _unnamed(table: Table, column: int) -> int | None:
    if table.widest <= column:
        return None
    choose = "Choose a column by its number with --weight (weight=), or none."
    place = f"{table.name}: column {column + 1}"
    if not _has_numbers(table, column):
        notice(f"{place} holds no numbers, so every edge weighs 1. {choose}")
        return None
    if are_times(table.numbers(column)):
        notice(f"{place} looks like times, so every edge weighs 1. {choose}")
        return None
    if table.widest > column + 1:
        notice(f"{place} was read as the weight, and those after it were left out. {choose}")
    elif _only_grows(table.numbers(column)):
        notice(f"{place} was read as the weight, though it only grows, as times do. {choose}")
    return column


def _has_numbers(table: Table, column: int) -> bool:
    fields = (field for k in range(min(len(table), 5)) for field in table.row(k)[column:][:1])
    if any(is_numeral(field) and field.count(".") < 2 for field in fields):
        return True
    return not np.isnan(table.numbers(column)).all()


def _only_grows(values: np.ndarray) -> bool:
    if len(values) < 20 or not values[0] < values[len(values) // 2] < values[-1]:
        return False
    return bool((values[1:] >= values[:-1]).all())
