"""GraphML and GEXF, read as a stream of XML elements. No entity is ever expanded."""

from collections import defaultdict
from xml.parsers import expat

import numpy as np

from graphsync.errors import InputError, notice
from graphsync.graphs.repeated_edges import RawEdges, repeats_an_arc
from graphsync.io.graphs.raw_edges import Weight, as_labels, attribute_weights
from graphsync.tables.limits import check_limit, limit


def read_xml(text: bytes, name: str, weight: Weight) -> RawEdges:
    document = _Document(name)
    content = text.lstrip()
    document.skipped = text.count(b"\n", 0, len(text) - len(content))
    try:
        document.parser.Parse(content, True)
    except expat.ExpatError as error:
        raise InputError(
            f"{name}, line {error.lineno + document.skipped}: the XML is damaged or cut off "
            f"({expat.ErrorString(error.code)}). Export it again."
        ) from None
    for key, default in document.defaults.items():
        document.attributes[key] = (
            dict.fromkeys(range(len(document.lines)), default) | document.attributes[key]
        )
    weights = attribute_weights(document.attributes, document.lines, weight, name)
    index = document.index
    ends = np.array([index.setdefault(end, len(index)) for end in document.ends], np.int64)
    if document.changing:
        notice(f"{name}: an edge's value changes over time, and the last one was read.")
    i, j, two_way = ends[0::2], ends[1::2], np.array(document.two_way, bool)
    # An id for each edge declares them distinct, unless they only list a pair both ways.
    parallel = document.identified and repeats_an_arc(len(index), i, j)
    return RawEdges(as_labels(index), i, j, weights, not two_way.all(), parallel, two_way)


class _Document:
    """What the parser's callbacks gather. Nested graphs are flattened into the outer one."""

    def __init__(self, name: str) -> None:
        self.name, self.deepest, self.skipped = name, limit("NESTING"), 0
        self.index: dict[str, int] = {}
        self.ends: list[str] = []
        self.lines: list[int] = []
        self.attributes: dict[str, dict[int, str]] = defaultdict(dict)
        self.defaults: dict[str, str] = {}
        self.two_way: list[bool] = []
        self.directed = self.has_graph = self.changing = self.about_edges = False
        self.identified = True
        self.key_names: dict[str, str] = {}
        self.key: str | None = None  # the edge attribute that the open element is about
        self.open: list[str] = []
        self.content: list[str] = []
        self.parser = expat.ParserCreate("utf-8")  # whatever it declares, it is UTF-8 by now
        self.parser.buffer_text = True
        self.parser.StartElementHandler = self.start
        self.parser.EndElementHandler = self.end
        self.parser.CharacterDataHandler = self.content.append
        self.parser.EntityDeclHandler = self.refuse_entity

    def place(self) -> str:
        return f"{self.name}, line {self.parser.CurrentLineNumber + self.skipped}"

    def refuse_entity(self, *_: object) -> None:
        raise InputError(f"{self.place()}: XML entities are not expanded. Remove the DOCTYPE.")

    def start(self, tag: str, given: dict[str, str]) -> None:
        tag, parent = tag.rpartition(":")[2].lower(), self.open[-1] if self.open else None
        self.open.append(tag)
        self.content.clear()
        if len(self.open) > self.deepest:
            check_limit("NESTING", len(self.open), self.place())
        if parent is None and tag not in ("graphml", "gexf"):
            raise InputError(
                f"{self.place()}: this is <{tag[:40]}>, not GraphML or GEXF. Export the graph "
                "as one of those, or as a CSV of edges."
            )
        if tag == "attributes":
            self.about_edges = given.get("class") == "edge"
        elif parent in ("graph", "nodes", "edges"):
            self.member(tag, given)
        elif tag == "data" and parent == "edge":
            key = given.get("key", "")
            self.key = self.key_names.get(key, key)
        elif tag == "attvalue" and self.open[-3:-2] == ["edge"] and self.lines:
            key = given.get("for", given.get("id", ""))
            values = self.attributes[self.key_names.get(key, key)]
            self.changing |= len(self.lines) - 1 in values and (
                "start" in given or "timestamp" in given
            )
            if given.get("value"):
                values[len(self.lines) - 1] = given["value"]
        elif (tag, parent) in (("key", "graphml"), ("attribute", "attributes")):
            self.key = None
            if given.get("for", "all") in ("edge", "all") if tag == "key" else self.about_edges:
                key = given.get("id", "")
                self.key = self.key_names[key] = given.get("attr.name", given.get("title", key))
        elif tag == "graph" and len(self.open) == 2:
            if self.has_graph:
                raise InputError(f"{self.place()}: a second graph. Keep one graph in a file.")
            default = given.get("edgedefault", given.get("defaultedgetype", ""))
            self.has_graph, self.directed = True, default.lower() == "directed"

    def member(self, tag: str, given: dict[str, str]) -> None:
        try:
            if tag == "node":
                self.index.setdefault(given["id"], len(self.index))
            elif tag == "edge":
                self.ends += [given["source"], given["target"]]
                if "weight" in given:
                    self.attributes["weight"][len(self.lines)] = given["weight"]
                self.lines.append(self.parser.CurrentLineNumber + self.skipped)
                kind = given.get("directed", given.get("type", str(self.directed))).lower()
                self.two_way.append(kind not in ("true", "directed"))
                self.identified &= "id" in given
        except KeyError as missing:
            raise InputError(f"{self.place()}: this {tag} has no {missing}. Add it.") from None
        if tag == "hyperedge":
            raise InputError(f"{self.place()}: a hyperedge. Replace it by edges between pairs.")

    def end(self, _: str) -> None:
        tag = self.open.pop()
        if tag not in ("data", "default") or not self.open or self.key is None:
            return
        if value := "".join(self.content).strip():
            if self.open[-1] == "edge" and self.lines:
                self.attributes[self.key][len(self.lines) - 1] = value
            elif self.open[-1] in ("key", "attribute"):
                self.defaults[self.key] = value
