"""Edges as programs print them, rewritten as plain rows. Every edge stays on its line."""

import re

from graphsync.tables.dialect import content_pattern, top_lines
from graphsync.tables.guessing.weight_column import ANY_WEIGHT, Weight

ATTRIBUTES = re.compile(rb"\{(?:'.*)?\}[ \t]*$", re.MULTILINE)
WEIGHT = rb"(?:(?: ?:)?[ \t]+([-+.\d][-+.\deE]*))?"
# "(a, b),", a logic program's "edge(a, b).", or "(a, b): 3".
TUPLE = re.compile(
    rb"^[ \t]*(?:\w*\(|\[)([^,()\[\]\n]+,.*)[)\]]" + WEIGHT + rb"[,.;]?[ \t]*$", re.MULTILINE
)
PYTHON_TEXT = re.compile(rb"""(^|, ?)'([^'"\n]*)'(?=,|$)""", re.MULTILINE)
# The rule under a header in Markdown or from a database shell, and Markdown's fence around code.
RULE = re.compile(rb"^([-=+|: \t]*(---|===)[-=+|: \t]*|```\w*)$", re.MULTILINE)
# "a -> b;", "a--b" or "a - b: 3", and MovieLens's "user::item::rating".
ARROW = re.compile(
    rb"^[ \t]*([^\s,;]+?)(?: ?-[->] ?| - )([^\s,;>]+?)" + WEIGHT + rb";?[ \t]*$", re.MULTILINE
)
COLONS = re.compile(rb"\w+(::[\w.-]+)+ *")
SLASHES = re.compile(rb"^[ \t]*//+(?!\S)", re.MULTILINE)  # "//host" is a name
# Cytoscape names an edge "a (kind) b": in its tables, and in "a (kind) b = 3" under a title.
NAMED_EDGE = re.compile(rb'^(?=.*?"([^"\n]+?) \([^"()\n]+\) ([^"\n]+)")', re.MULTILINE)
EDGE_ATTRIBUTE = re.compile(rb"^(.+?) \([^()\n]+\) (.+?) = (.*)$", re.MULTILINE)
# Only this much of a line is matched, because the patterns are slow on long lines.
TOP_BYTES = 10_000


def plain_rows(text: bytes, weight: Weight) -> tuple[bytes, Weight]:
    """The text without rules, brackets, arrows and dictionaries, and its column of weights."""
    top = [line[:TOP_BYTES] for line in top_lines(text)]
    if 0 < sum(bool(SLASHES.match(line)) for line in top) < len(top):
        return plain_rows(SLASHES.sub(b"#", text), weight)
    if any(map(RULE.fullmatch, top[:3])):
        text = RULE.sub(b"", text)
    if top and all(map(TUPLE.fullmatch, top)):
        text = PYTHON_TEXT.sub(rb'\1"\2"', TUPLE.sub(_joined, text))
    elif top and all(map(ARROW.fullmatch, top)):
        text = ARROW.sub(rb"\1 \2 \3", text)
    elif top and all(map(COLONS.fullmatch, top)):
        text = text.replace(b"::", b" ")
    elif top[1:] and all(map(EDGE_ATTRIBUTE.fullmatch, top[1:])) and b" = " not in top[0]:
        text = EDGE_ATTRIBUTE.sub(rb"\1\t\2\t\3", text.replace(top[0], b"from\tto\t" + top[0], 1))
    elif top[1:] and b'"shared name"' in top[0] and all(map(NAMED_EDGE.match, top[1:])):
        text = NAMED_EDGE.sub(rb'"\1","\2",', text.replace(top[0], b"source,target," + top[0], 1))
    return _without_attributes(text, weight)


def _joined(match: re.Match[bytes]) -> bytes:
    return b",".join(filter(None, match.groups()))


def _without_attributes(text: bytes, weight: Weight) -> tuple[bytes, Weight]:
    """Turn networkx's "u v {'weight': 3}" into "u v 3"."""
    first = content_pattern().search(text)
    if first is None or len(first[0]) > TOP_BYTES or not ATTRIBUTES.search(first[0]):
        return text, weight
    key = f"'{weight}': ".encode()
    value = re.compile(re.escape(key) + rb"(?:np\.\w+\()?([^,)}]*)")
    weighted = weight is not None and key in text
    if not weighted and weight not in (None, ANY_WEIGHT):
        return text, weight

    def plain(line: bytes) -> bytes:
        edge, brace, attributes = line.partition(b"{")
        if not (brace and weighted):
            return edge
        found = value.search(attributes)
        return edge + (found[1].replace(b" ", b"_") if found else b"1")

    return b"\n".join(map(plain, text.split(b"\n"))), 3 if weighted else None
