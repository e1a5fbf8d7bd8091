"""GML: nested lists of keys and values, "graph [ node [ id 1 ] edge [ source 1 target 2 ] ]".

networkx's reader refuses repeated edges and repeated labels, which public files have.
"""

import html
import re
from collections import defaultdict
from collections.abc import Hashable, Iterator

import numpy as np

from graphsync.errors import InputError, notice
from graphsync.graphs.repeated_edges import RawEdges
from graphsync.io.graphs.raw_edges import Weight, as_labels, attribute_weights
from graphsync.tables.limits import check_limit
from graphsync.tables.table import shown

# Other formats' comments may speak of a "graph [" too.
OPENING = re.compile(
    rb'^(?![ \t]*[#%"*]|c\s)(?:.*["\d][ \t])?[ \t]*graph\s*\[', re.IGNORECASE | re.MULTILINE
)
TOKEN = re.compile(r'"[^"]*"|[\[\]\n]|#.*|[^\s\[\]]+')
ENTITY = re.compile(r"&#?\w{1,10};")

Record = dict[str, str]


def read_gml(text: bytes, name: str, weight: Weight) -> RawEdges:
    index: dict[str, int] = {}
    labels: list[str | None] = []
    ends: list[str] = []
    lines: list[int] = []
    attributes: dict[str, dict[int, str]] = defaultdict(dict)
    directed = parallel = False
    for kind, record, line in _records(text, name):
        if kind == "graph":
            directed, parallel = (_take(record, key) == "1" for key in ("directed", "multigraph"))
        elif kind == "node":
            if (identity := _take(record, "id")) is None or identity in index:
                raise InputError(
                    f"{name}, line {line}: this node has no id of its own. Give it one."
                )
            index[identity] = len(index)
            labels.append(_take(record, "label") or _take(record, "name"))
        else:
            ends += [_take(record, "source") or "", _take(record, "target") or ""]
            for key, value in record.items():
                attributes[key][len(lines)] = value
            lines.append(line)
    places = np.array([index.get(end, -1) for end in ends], np.int64)
    if (places < 0).any():
        k = int(np.argmin(places))
        raise InputError(
            f"{name}, line {lines[k // 2]}: the edge's {('source', 'target')[k % 2]} "
            f"{shown(ends[k])} is not the id of a node. Add the node, or remove the edge."
        )
    weights = attribute_weights(attributes, lines, weight, name)
    return RawEdges(
        _names(list(index), labels, name), places[0::2], places[1::2], weights, directed, parallel
    )


def _take(record: Record, key: str) -> str | None:
    """Remove and return a value. `ID` is the user's own key, unless `id` is absent."""
    spelt = key if key in record else next((k for k in record if k.lower() == key), key)
    return record.pop(spelt, None)


def _names(ids: list[str], labels: list[str | None], name: str) -> list[Hashable]:
    given = [ENTITY.sub(lambda entity: html.unescape(entity[0]), text) for text in labels if text]
    if len(set(given)) == len(ids):
        return as_labels(given)
    if given:
        notice(f"{name}: not every node has a label of its own, so all go by their ids.")
    return as_labels(ids)


def _records(text: bytes, name: str) -> Iterator[tuple[str, Record, int]]:
    """Each node and edge with its plain values and its line, and last the graph itself."""
    opening = OPENING.search(text)
    if opening is None:
        raise InputError(f'{name} has no "graph [". Check that it is GML, or name another format.')
    line, key = text.count(b"\n", 0, opening.end()) + 1, None
    stack: list[tuple[str, Record, int]] = [("graph", {}, line)]
    rest = text[opening.end() :].decode()
    for match in TOKEN.finditer(rest):
        token = match[0]
        if token == "\n":
            line += 1
        elif token[0] == "#" and key is None:
            continue
        elif key is None and token == "]":
            closed = stack.pop()
            if not stack or (len(stack) == 1 and closed[0] in ("node", "edge")):
                yield closed
            if not stack:
                if re.search(r"\b(graph|node|edge)\s*\[", rest[match.end() :], re.IGNORECASE):
                    raise InputError(
                        f"{name}, line {line}: the graph ends here, and more follows. Keep one "
                        "graph in a file, and check the brackets."
                    )
                return
        elif key is None and (token[0].isalpha() or token[0] == "_"):
            key = token
        elif key is None or token == "]":
            raise InputError(
                f"{name}, line {line}: expected {'a key' if key is None else 'a value'}, found "
                f"{shown(token)}. Check the brackets and quotes."
            )
        elif token == "[":
            key = key.lower()
            if len(stack) > 1:
                if key in ("node", "edge") and stack[-1][0] in ("node", "edge"):
                    raise InputError(
                        f"{name}, line {stack[-1][2]}: a list is not closed. Add its ]."
                    )
                check_limit("NESTING", len(stack) + 1, f"{name}, line {line}")
            stack.append((key, {}, line))
            key = None
        else:
            stack[-1][1][key], key = token.strip('"'), None
            line += token.count("\n")
    raise InputError(
        f"{name}: the {stack[-1][0]} opened on line {stack[-1][2]} is never closed. "
        "The file seems cut off: copy it again."
    )
