"""GraphML and GEXF, read as a stream of XML elements.

No entity is ever expanded, because a small file can define entities that fill all memory.
"""

from collections import defaultdict
from xml.parsers import expat

import numpy as np

from graphsync.errors import InputError, notice
from graphsync.graphs.node_ids import parse_ids
from graphsync.graphs.repeated_edges import RawEdges, repeats_an_arc
from graphsync.io.graphs.reading import attribute_weights
from graphsync.tables.guessing.weight_column import Weight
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
    i = ends[0::2]
    j = ends[1::2]
    two_way = np.array(document.two_way, bool)
    # Edges that all have ids are distinct edges, unless they only list each pair both ways.
    parallel = document.identified and repeats_an_arc(len(index), i, j)
    return RawEdges(parse_ids(index), i, j, weights, not two_way.all(), parallel, two_way)


class _Document:
    """What the parser's callbacks gather. Nested graphs are flattened into the outer one."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.deepest = limit("NESTING")
        self.skipped = 0  # blank lines above the XML declaration, which the parser does not see
        self.index: dict[str, int] = {}  # the position of each node
        self.ends: list[str] = []  # the source and the target of each edge, in turn
        self.lines: list[int] = []  # the line of each edge
        self.attributes: dict[str, dict[int, str]] = defaultdict(dict)
        self.defaults: dict[str, str] = {}
        self.two_way: list[bool] = []  # whether each edge is undirected
        self.directed = False  # the graph's default for its edges
        self.has_graph = False
        self.changing = False  # whether some attribute has several values over time
        self.about_edges = False  # whether GEXF's open <attributes> declares those of edges
        self.identified = True  # whether every edge has an id
        self.key_names: dict[str, str] = {}  # the name of each attribute, by its id
        self.key: str | None = None  # the edge attribute that the open element is about
        self.open: list[str] = []  # the tags of the open elements
        self.content: list[str] = []  # the text of the innermost one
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
        tag = tag.rpartition(":")[2].lower()
        parent = self.open[-1] if self.open else None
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
            self.gexf_value(given)
        elif (tag, parent) in (("key", "graphml"), ("attribute", "attributes")):
            self.declare_attribute(tag, given)
        elif tag == "graph" and len(self.open) == 2:
            if self.has_graph:
                raise InputError(f"{self.place()}: a second graph. Keep one graph in a file.")
            default = given.get("edgedefault", given.get("defaultedgetype", ""))
            self.has_graph = True
            self.directed = default.lower() == "directed"

    def declare_attribute(self, tag: str, given: dict[str, str]) -> None:
        """Handle GraphML's <key> and GEXF's <attribute>. Only those of edges matter."""
        self.key = None
        for_edges = given.get("for", "all") in ("edge", "all") if tag == "key" else self.about_edges
        if for_edges:
            key = given.get("id", "")
            self.key = given.get("attr.name", given.get("title", key))
            self.key_names[key] = self.key

    def gexf_value(self, given: dict[str, str]) -> None:
        """Handle an <attvalue> of the last edge."""
        edge = len(self.lines) - 1
        key = given.get("for", given.get("id", ""))
        values = self.attributes[self.key_names.get(key, key)]
        if edge in values and ("start" in given or "timestamp" in given):
            self.changing = True
        if given.get("value"):
            values[edge] = given["value"]

    def member(self, tag: str, given: dict[str, str]) -> None:
        """Handle an element that stands directly in a graph, such as a node or an edge."""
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
