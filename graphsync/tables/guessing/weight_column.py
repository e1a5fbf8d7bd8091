"""Which column of an edge list holds the weights. Every choice that is a guess gets a notice."""

import re

import numpy as np

from graphsync.errors import InputError, notice
from graphsync.tables.fields import shown
from graphsync.tables.frames import AnyTable
from graphsync.tables.guessing.columns import are_times
from graphsync.tables.guessing.titles import IDENTIFIER, NOT_WEIGHTS, Ends, is_weight_title, word
from graphsync.tables.numerals import is_count, is_numeral

# A column's or attribute's name, a column's number from 1, or None for no weights.
Weight = str | int | None
# The default, which stands for whatever the input offers as weights.
ANY_WEIGHT = "weight"
NO_WEIGHTS = "To ignore it, pass --weight none (weight=None)."
# Fewer weights than this may look like ids or times by accident.
ENOUGH_VALUES = 20
# Titles that settle the choice among several columns of numbers.
QUANTITY = re.compile(r"value|count|strength|n|freq(uency)?")
# A number with a currency in front, or with a unit behind: "$7", "USD 7", "4 km/h", "12%".
WITH_UNIT = re.compile(
    r"[-+]?([$€£¥] ?|[A-Z]{3} )[\d.,]+|[-+]?\d[\d.,]* ?([%$€£°]|[^\W\d_]{1,12})[/²³23]?[^\W\d]{0,3}"
)
# The titles of triples by their initials: head, relation, tail, and subject, predicate, object.
TRIPLE_INITIALS = ({"h", "r", "t"}, {"s", "p", "o"})


def find_weights(
    table: AnyTable, header: list[str] | None, ends: Ends, weight: Weight, guess: bool = True
) -> int | None:
    """The column of the weights, if any. Without `guess`, only a title can make it so."""
    if weight is None:
        return None
    if weight != ANY_WEIGHT:
        column = chosen_column(table, header, weight, "weights")
        if column in ends:
            raise InputError(f"{table.name}: the column {weight!r} holds nodes. Choose another.")
        return column
    if header is None:
        return _after_the_ends(table, ends)
    others = [k for k in range(len(header)) if k not in ends and header[k]]
    if titled := [k for k in others if is_weight_title(header[k])]:
        return min(titled, key=lambda k: word(header[k]) != "weight")
    numeric = [k for k in others if _has_numbers(table, k)]
    for k in others:
        fields = _first_fields(table, k)
        if k not in numeric and fields and all(map(WITH_UNIT.fullmatch, fields)):
            notice(
                f"{table.name}: the column {shown(header[k])} has units, as in {shown(fields[0])}, "
                "and was left out. To use it, remove them and name it with --weight (weight=)."
            )
    likely = [k for k in numeric if not NOT_WEIGHTS.fullmatch(word(header[k]))]
    likely = [k for k in likely if QUANTITY.fullmatch(word(header[k]))] or likely
    if guess and len(likely) == 1 and set(map(word, header)) not in TRIPLE_INITIALS:
        title = header[likely[0]]
        values = table.numbers(likely[0])
        counts_rows = likely[0] < min(ends) and _grows(values)
        if not (IDENTIFIER.fullmatch(title[:100]) or are_times(values) or counts_rows):
            notice(f"{table.name}: the column {shown(title)} was read as the weight. {NO_WEIGHTS}")
            return likely[0]
    report_unweighted(table.name, "column", [header[k] for k in numeric])
    return None


def chosen_column(table: AnyTable, header: list[str] | None, choice: str | int, what: str) -> int:
    """The column that the user chose, by its title in any spelling or by its number from 1."""
    for spelling in (str, str.lower, word):
        titles = [spelling(title) for title in header or []]
        if isinstance(choice, str) and spelling(choice) and spelling(choice) in titles:
            return titles.index(spelling(choice))
    if is_count(str(choice)) and 1 <= int(choice) <= table.widest:
        return int(choice) - 1
    choices = f", or one of {', '.join(map(shown, header[:20]))}" if header else ""
    raise InputError(
        f"{table.name} has no column {choice!r} to take {what} from. "
        f"Give a number from 1 to {table.widest}{choices}."
    )


def report_unweighted(name: str, kind: str, numeric: list[str]) -> None:
    """Name the numeric columns or attributes that were not taken for weights, if there are any."""
    if numeric:
        notice(
            f"{name}: every edge weighs 1, since no {kind} is called weight. To use one of "
            f"{', '.join(map(shown, numeric[:10]))}, name it with --weight (weight=)."
        )


def _after_the_ends(table: AnyTable, ends: Ends) -> int | None:
    """Without a header, the weights follow the ends. Only plain "u v weight" gets no notice."""
    column = max(ends) + 1
    if table.widest <= column:
        return None
    place = f"{table.name}: column {column + 1}"
    choose = "Choose a column by its number with --weight (weight=), or none."
    if not _has_numbers(table, column):
        notice(f"{place} holds no numbers, so every edge weighs 1. {choose}")
        return None
    values = table.numbers(column)
    # A temporal knowledge graph has "head relation tail time", sorted by time.
    if are_times(values) or (ends == (0, 2) and _grows(values)):
        notice(f"{place} looks like times, so every edge weighs 1. {choose}")
        return None
    if table.widest > column + 1:
        notice(f"{place} was read as the weight, and those after it were left out. {choose}")
    elif ends != (0, 1) or _could_be_ids(table, values):
        notice(f"{place} was read as the weight, though it could hold ids or times. {choose}")
    return column


def _could_be_ids(table: AnyTable, values: np.ndarray) -> bool:
    """Whether the values look like ids, years or dates, or the table like a file of triples."""
    if table.lines_above().split() == [str(len(table))]:
        return True  # OpenKE writes the number of triples, and then "head tail relation".
    if len(values) < ENOUGH_VALUES:
        return False
    # Ids count from zero, or like years and dates have a fixed length of four or more digits.
    low = values.min()
    has_fixed_length = 1000 <= low < values.max() < 10 ** len(f"{low:.0f}")
    return _grows(values) or ((low == 0 or has_fixed_length) and not (values[:1000] % 1).any())


def _grows(values: np.ndarray) -> bool:
    """Whether the values never fall, and rise in both halves of the column."""
    rises = len(values) >= ENOUGH_VALUES and values[0] < values[len(values) // 2] < values[-1]
    return bool(rises and (np.diff(values) >= 0).all())


def _first_fields(table: AnyTable, column: int) -> list[str]:
    rows = map(table.row, range(min(len(table), 5)))
    return [row[column] for row in rows if column < len(row) and row[column]]


def _has_numbers(table: AnyTable, column: int) -> bool:
    fields = _first_fields(table, column)
    # A field with two points is a date, a version or an IP address.
    if any(is_numeral(field) and field.count(".") < 2 for field in fields):
        return True
    return not np.isnan((table.head() if fields else table).numbers(column)).all()
