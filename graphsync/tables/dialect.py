"""Which character separates the fields of a table, judged from its first lines.

Every reader of delimited text asks this module, so that all of them accept the same spellings.
A separator of None stands for runs of spaces and tabs.
"""

import re
from functools import cache
from itertools import islice

from graphsync.tables.fields import split_fields

# In order of preference: a field of a tab-separated file often holds commas, but not vice versa.
SEPARATORS = "\t;,|"
# The sample from which a table's layout is judged: this many lines, each cut to this length.
SAMPLE_LINES = 100
SAMPLE_LINE_BYTES = 1 << 16
# At most this many lines of titles may stand above a table.
MOST_TITLES = 20
# A row such as "a b 1,5", in which blanks separate the fields and commas are decimal marks.
DECIMAL_COMMA = re.compile(r"\s*[^\s,]+\s+[^\s,]+(\s+[-+]?\d+(,\d+)?([eE][-+]?\d+)?)+\s*")
# A field in quotes, which may hold any separator and may run over several lines.
QUOTED_FIELD = re.compile(r'(?<![^\s,;|])"(?:[^"]|"")*+"(?![^\s,;|])')


@cache
def content_pattern(comments: str = "#%") -> re.Pattern[bytes]:
    """Matches each line that holds more than blanks and separators, and is not a comment.

    A comment starts with one of the characters in `comments`.
    """
    not_comment = rb"(?![ \t]*[%s])" % re.escape(comments.encode()) if comments else b""
    return re.compile(rb"^" + not_comment + rb"[ \t,;|]*[^\s,;|].*", re.MULTILINE)


def top_lines(text: bytes, comments: str = "#%") -> list[bytes]:
    """The first lines with content, as far as they stand near the top of the text."""
    end = text.find(b"\n", SAMPLE_LINE_BYTES) + 1 or len(text)
    lines = content_pattern(comments).finditer(text, 0, end)
    return [line[0][:SAMPLE_LINE_BYTES] for line in islice(lines, SAMPLE_LINES)]


def find_separator(text: bytes, comments: str = "#%") -> str | None:
    """The separator of the table in `text`, to be passed to `Table` or `split_fields`."""
    lines = [line.decode(errors="replace") for line in top_lines(text, comments)]
    # A line with a single field says nothing about the separator.
    return separator_of([line for line in lines if re.search(r"\S[\s,;|]+\S", line)])


def below_titles(count: int) -> slice:
    """The part of a sample of `count` lines that is unlikely to hold titles or a header."""
    return slice(min(count // 2, MOST_TITLES), None)


def separator_of(lines: list[str]) -> str | None:
    """The first of `SEPARATORS` that splits most of the lines, and is not part of a field."""
    lines = QUOTED_FIELD.sub("x", "\n".join(lines)).split("\n")
    body = below_titles(len(lines))
    for separator in SEPARATORS:
        holding = [line for line in lines[body] if separator in line.strip()]
        if not holding:
            continue
        splits = [separator in line and len(split_fields(line, separator)) > 1 for line in lines]
        splits_most = any(2 * sum(part) > len(part) for part in (splits, splits[body]))
        if splits_most and not _is_inside_fields(separator, holding):
            return separator
    return None


def _is_inside_fields(mark: str, lines: list[str]) -> bool:
    """Whether another separator evidently splits these lines, so that `mark` is part of a field."""
    if mark == "," and all(map(DECIMAL_COMMA.fullmatch, lines)):
        return True
    first_fields = [line.partition(mark)[0].strip() for line in lines]
    if mark == "\t":
        # In "a,<tab>b" the tab only aligns the columns.
        return all(field.endswith((",", ";")) for field in first_fields)
    # In "1,2,a;b" and "1 2 a,b", the text before the mark is a row already.
    return all(field.count(",") >= 2 or re.match(r"\d+ +\d+ +\S", field) for field in first_fields)
