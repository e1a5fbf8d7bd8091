"""GML: nested lists of keys and values, "graph [ node [ id 1 ] edge [ source 1 target 2 ] ]".

networkx's reader is not used, because it refuses repeated edges and repeated labels, which public
files have, and because it has no limit on nesting.
"""

import html
import re
from collections import defaultdict
from collections.abc import Hashable, Iterator

import numpy as np

from graphsync.errors import InputError, notice
from graphsync.graphs.node_ids import parse_ids
from graphsync.graphs.repeated_edges import RawEdges
from graphsync.io.graphs.reading import attribute_weights
from graphsync.tables.fields import shown
from graphsync.tables.guessing.weight_column import Weight
from graphsync.tables.limits import check_limit

# The words "graph [", unless they stand in a comment of some other format.
OPENING = re.compile(
    rb'^(?![ \t]*[#%"*]|c\s)(?:.*["\d][ \t])?[ \t]*graph\s*\[', re.IGNORECASE | re.MULTILINE
)
TOKEN = re.compile(r'"[^"]*"|[\[\]\n]|#.*|[^\s\[\]]+')
ENTITY = re.compile(r"&#?\w{1,10};")

Record = dict[str, str]
# A list in brackets: its key, those of its values that are not lists, and its first line.
OpenList = tuple[str, Record, int]


def read_gml(text: bytes, name: str, weight: Weight) -> RawEdges:
    index: dict[str, int] = {}
    labels: list[str | None] = []
    ends: list[str] = []
    lines: list[int] = []
    attributes: dict[str, dict[int, str]] = defaultdict(dict)
    directed = False
    parallel = False
    for kind, record, line in _records(text, name):
        if kind == "graph":
            directed = _take(record, "directed") == "1"
            parallel = _take(record, "multigraph") == "1"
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
    """Remove and return the value of `key`. Another letter case counts only if `key` is absent.

    GML's keys are case-sensitive, so an `ID` beside an `id` is the user's own attribute.
    """
    spelt = key if key in record else next((k for k in record if k.lower() == key), key)
    return record.pop(spelt, None)


def _names(ids: list[str], labels: list[str | None], name: str) -> list[Hashable]:
    """The nodes' labels if every node has one of its own, and otherwise their ids."""
    given = [ENTITY.sub(lambda entity: html.unescape(entity[0]), text) for text in labels if text]
    if len(set(given)) == len(ids):
        return parse_ids(given)
    if given:
        notice(f"{name}: not every node has a label of its own, so all go by their ids.")
    return parse_ids(ids)


def _records(text: bytes, name: str) -> Iterator[OpenList]:
    """The kind, the values and the line of each node and edge, and last of the graph itself."""
    opening = OPENING.search(text)
    if opening is None:
        raise InputError(f'{name} has no "graph [". Check that it is GML, or name another format.')
    line = text.count(b"\n", 0, opening.end()) + 1
    key = None  # the key that is waiting for its value
    stack: list[OpenList] = [("graph", {}, line)]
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
                _refuse_more(rest[match.end() :], f"{name}, line {line}")
                return
        elif key is None and (token[0].isalpha() or token[0] == "_"):
            key = token
        elif key is None or token == "]":
            raise InputError(
                f"{name}, line {line}: expected {'a key' if key is None else 'a value'}, found "
                f"{shown(token)}. Check the brackets and quotes."
            )
        elif token == "[":
            if len(stack) > 1:
                _check_inner_list(stack, key.lower(), name, line)
            stack.append((key.lower(), {}, line))
            key = None
        else:
            stack[-1][1][key] = token.strip('"')
            key = None
            line += token.count("\n")
    kind, _, opened = stack[-1]
    raise InputError(
        f"{name}: the {kind} opened on line {opened} is never closed. "
        "The file seems cut off: copy it again."
    )


def _check_inner_list(stack: list[OpenList], kind: str, name: str, line: int) -> None:
    """Refuse a node or edge that starts inside another, and lists that are nested too deeply."""
    outer_kind, _, opened = stack[-1]
    if {kind, outer_kind} <= {"node", "edge"}:
        raise InputError(f"{name}, line {opened}: a list is not closed. Add its ].")
    check_limit("NESTING", len(stack) + 1, f"{name}, line {line}")


def _refuse_more(rest: str, place: str) -> None:
    """Refuse nodes, edges or graphs in the text that follows the graph's closing bracket."""
    if re.search(r"\b(graph|node|edge)\s*\[", rest, re.IGNORECASE):
        raise InputError(
            f"{place}: the graph ends here, and more follows. Keep one graph in a file, and check "
            "the brackets."
        )
