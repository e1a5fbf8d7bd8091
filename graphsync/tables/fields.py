"""Splitting one line into fields, and the messages about a field that is faulty."""

import csv
import re

from graphsync.tables.numerals import is_numeral

# A field between blanks: either in double quotes, within which a quote is doubled, or bare.
WORD = re.compile(r'"((?:[^"]|"")*)"(?!\S)|(\S+)')
# Messages quote at most this many characters of a field.
LONGEST_SHOWN = 60


def split_fields(line: str, separator: str | None) -> list[str]:
    """One line's fields, without quotes, surrounding blanks, or empty fields at the end.

    A `separator` of None splits at runs of blanks. A "#" after the second field then starts a
    comment.
    """
    if separator is None:
        if '"' not in line and "#" not in line:
            return line.split()
        fields: list[str] = []
        for quoted, bare in WORD.findall(line):
            if len(fields) >= 2 and bare.startswith("#"):
                break
            fields.append(bare or quoted.replace('""', '"'))
        return fields
    if '"' not in line:
        return trimmed(line.split(separator))
    try:
        return trimmed(next(csv.reader([line], delimiter=separator, skipinitialspace=True)))
    except csv.Error:  # A field is longer than the csv module allows.
        return trimmed(line.split(separator))


def trimmed(fields: list[str]) -> list[str]:
    """The fields without surrounding blanks, and without the empty ones at the end."""
    fields = [field.strip() for field in fields]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def shown(field: str) -> str:
    """A field or line in quotes, and shortened, for a message."""
    return repr(field if len(field) <= LONGEST_SHOWN else field[: LONGEST_SHOWN - 3] + "...")


def bad_number(field: str, what: str = "weight") -> str:
    """The message for a field that should be a finite number."""
    if not field:
        return f"the {what} is missing. Fill it in, or remove the line."
    if is_numeral(field) and field[-1].isdigit() and re.search(r"[.,]\d{3}$", field):
        return (
            f"the {what} {shown(field)} could have a decimal mark or a thousands separator. "
            "Write numbers with a decimal point and no grouping."
        )
    return f"the {what} {shown(field)} is not a finite number. Correct it, or remove the line."


def bad_index(field: str, first: int, last: int, what: str = "node") -> str:
    """The message for a field that should be a whole number from `first` to `last`."""
    return (
        f"the {what} {shown(field)} is not a whole number from {first:,} to {last:,}, as the "
        "header promises. Correct the line or the header."
    )
