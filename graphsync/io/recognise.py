"""Recognising a file's format by the marks near its top.

The extension is never used, because public files have misleading ones: ".graph" is both METIS and
TORO, and a ".csv" may be separated by tabs.
"""

import re

import numpy as np

from graphsync.io.graphs.declared import dimacs, gml, konect, matrix_market, neo4j, pajek, ucinet
from graphsync.tables.decoding import binary_format

HEAD_BYTES = 1 << 16
LINE = re.IGNORECASE | re.MULTILINE
# The tag of a g2o, TORO or iSAM record, and its first numbers. The short tags could also be names
# in a graph, such as "Vertex2" at the start of a matrix's row, so they must be in capitals.
POSE_FIELD = rb"""[ \t,;|"']++[a-z]?[-+.\de]++"""
POSE_RECORD = re.compile(
    rb"""^[ \t"']*("""
    rb"((VERTEX|EDGE|PARAMS)_(SE[23]|SIM3|XY|TRACK|PRIOR|POINT|RANGE)[\w:]{0,30}"
    rb"|(?-i:VERTEX|EDGE)[23])(%s){3}"
    rb"|(?-i:ODOMETRY|LANDMARK|POINT3|BR)([ \t]+[-+.,\de]+){6})" % POSE_FIELD,
    LINE,
)
QUBO = re.compile(rb"^[ \t]*p[ \t]+qubo\b", LINE)
# The opening of a model for `graphsync qubo`, in each format that can be told by its opening.
MODEL_OPENINGS = {
    format: re.compile(pattern, re.IGNORECASE)
    for format, pattern in {
        "qplib": rb"([!%#].*\n|\s)*+(.*\n([!%#].*\n|\s)*+)?"  # comments and the model's name
        rb"[LDCQ][CBMIG][NBLDCQ]\b.*\n([!%#].*\n|\s)*+m(in|ax)imi[sz]e\b",
        "opb": rb"\s*\*\s*#variable=|(\*.*\n|\s)*+(min|max)[ \t]*:\s*[-+\d;]",
        "lp": rb"(\\.*\n|\s)*+(min|max)(imi[sz]e[ \t]*\n|(imi[sz]e|imum)?\s+\w+[ \t]*:)",
        "mps": rb"(\*.*\n|\s)*+NAME\b.*\n(.*\n){0,4}ROWS\s",
    }.items()
}
XML = re.compile(rb"\s*<(\?xml|!--|!doctype|(\w+:)?(graphml|gexf)|html)", re.IGNORECASE)
JSON = re.compile(rb'\s*(\{\s*"|\[\s*[\[{])')
JSON_LINES = re.compile(rb"\s*\{.*\}[ \t]*\n\s*\{")
DOT = re.compile(rb"^[ \t]*(strict +)?(di)?graph\b[^\n\[{]{0,200}\s?\{[ \t]*$", LINE)
GDF = re.compile(rb"\s*(node|edge)def>", re.IGNORECASE)
VNA = re.compile(rb"\s*\*(node|tie) (data|properties)", re.IGNORECASE)
GRAPH6 = re.compile(rb">>(sparse|(di)?graph)6<<")
LFS_POINTER = re.compile(rb"version \S+\noid sha256:")
GSPAN = re.compile(rb"\s*t (# )?\d+.*\n+(v \S+ .*\n+){2}")
MULTILINE_LISTS = re.compile(rb"(#.*\n)*(\S+ 0\n)*\S+ \d+\n\S+ \{.*\}\n")
LEDA = re.compile(rb"^LEDA\.GRAPH\s", re.MULTILINE)
TURTLE = re.compile(rb"^@?prefix +[\w-]*: *<", LINE)
LGL_OWNER = re.compile(rb"^# (\S+) *\n", re.MULTILINE)
# Graph formats that have no reader. They are recognised so that none passes for an edge list.
UNREAD = {
    "dot": "Graphviz DOT",
    "jsonl": "JSON Lines, with a record on each line",
    "gdf": "GUESS's GDF",
    "graph6": "in nauty's graph6 or sparse6",
    "vna": "NetDraw's VNA",
    "gspan": "a list of labelled graphs in gSpan's format",
    "multiline": "a multiline adjacency list",
    "lgl": "in the LGL format",
    "leda": "in LEDA's format",
    "turtle": "RDF in Turtle syntax",
    "tgf": "in the Trivial Graph Format",
}
NUMBER = re.compile(rb"[-+]?[\d.]+(e[-+]?\d+)?", re.IGNORECASE)
PUNCTUATION = bytes.maketrans(b"{}(),;=", b"       ")


def marked_format(text: bytes) -> str | None:
    """The format that the file's marks show, or None for a plain table.

    The result is a graph format, "poses", "sdpa", "qubo", "lfs", or a key of `UNREAD`.
    """
    if binary := binary_format(text):
        return binary
    if model_format(text):
        return "qubo"
    head = text[:HEAD_BYTES]
    # Each pattern is tried only if the text has a certain word, which is far faster to search for.
    words = head.lower()
    for format, word, found in (
        ("graphml", b"<", XML.match),
        ("mtx", b"matrixmarket", matrix_market.BANNER.search),
        ("konect", b"%", konect.BANNER.match),
        ("poses", b'"posegraph', JSON.match),
        ("jsonl", b"}", JSON_LINES.match),
        ("json", b"", JSON.match),
        ("neo4j", b"_labels", neo4j.HEADER.match),
        ("dl", b"dl", ucinet.OPENING.match),
        ("qubo", b"qubo", QUBO.search),
        ("dot", b"graph", DOT.search),
        ("gml", b"graph", gml.OPENING.search),
        ("pajek", b"*vertices", pajek.VERTICES.search),
        ("dimacs", b"p", dimacs.PROBLEM.search),
        ("poses", b"", POSE_RECORD.search),
        ("gdf", b"def>", GDF.match),
        ("graph6", b"6<<", GRAPH6.match),
        ("lfs", b"oid sha256", LFS_POINTER.match),
        ("vna", b"*", VNA.match),
        ("gspan", b"v ", GSPAN.match),
        ("multiline", b"{", MULTILINE_LISTS.match),
        ("lgl", b"\n# ", _is_lgl),
        ("leda", b"leda.graph", LEDA.search),
        ("turtle", b"prefix", TURTLE.search),
        ("tgf", b"\n#\n", _is_tgf),
    ):
        if word in words and found(head):
            return format
    lines = [line for line in head.split(b"\n", 200)[:-1] if line.strip()]
    rows = [row for line in lines if (row := _leading_numbers(line))]
    if rows and all(len(row) == 14 for row in rows) and _hold_rotations(rows):
        return "poses"  # 1DSfM: two cameras, a rotation and a direction
    return "sdpa" if _is_sdpa(rows) else None


def model_format(text: bytes) -> str | None:
    """Return which of `MODEL_OPENINGS` the text starts with, or None."""
    head = text[:HEAD_BYTES]
    return next((name for name, opening in MODEL_OPENINGS.items() if opening.match(head)), None)


def _is_lgl(head: bytes) -> bool:
    """Whether the text is blocks of "# node" and "neighbour [weight]", and not commented edges."""
    owners = LGL_OWNER.findall(head)
    if len(owners) < 3 or not LGL_OWNER.match(head):
        return False
    blocks = [list(map(bytes.split, b.splitlines())) for b in LGL_OWNER.split(head)[2:-2:2]]
    rows = [row for block in blocks for row in block if row]
    if any(len(row) > 2 or not all(map(NUMBER.fullmatch, row[1:])) for row in rows):
        return False
    # No neighbour stands twice in a block or in its own, and some have blocks themselves.
    names = [[row[0] for row in block if row] for block in blocks]
    simple = all(len({owner, *block}) == len(block) + 1 for owner, block in zip(owners, names))
    return simple and not {row[0] for row in rows}.isdisjoint(owners)


def _is_tgf(head: bytes) -> bool:
    """Whether the text lists nodes, then a lone "#", and then edges between those nodes."""
    above, _, below = head.partition(b"\n#\n")
    ids = [line.split()[0] for line in above.splitlines() if line.strip()]
    ends = {end for line in below.splitlines()[:-1] for end in line.split()[:2]}
    return bool(ends) and len(set(ids)) == len(ids) and ends <= set(ids)


def _leading_numbers(line: bytes) -> list[bytes]:
    """The numbers before the first word of a line, up to 20 of them."""
    fields = line.translate(PUNCTUATION).split(None, 20)[:20]
    return fields[: next((k for k, f in enumerate(fields) if not NUMBER.fullmatch(f)), 20)]


def _hold_rotations(rows: list[list[bytes]]) -> bool:
    """Whether most rows have two ids and then nine numbers that form a rotation, roughly."""
    try:
        R = np.array([list(map(float, row[2:11])) for row in rows]).clip(-2, 2).reshape(-1, 3, 3)
    except ValueError:
        return False
    if np.isin(R, (0, 1)).all() and len(rows) == 14:
        return False  # an adjacency matrix of 14 nodes
    return bool(np.median(np.abs(R @ R.transpose(0, 2, 1) - np.eye(3)).max(axis=(1, 2))) < 0.1)


def _is_sdpa(rows: list[list[bytes]]) -> bool:
    """Whether there are two lone counts, and then as many block sizes as the second one says."""
    if len(rows) < 3 or not all(
        len(r) == 1 and r[0].isdigit() and len(r[0]) < 20 for r in rows[:2]
    ):
        return False
    entries = len(rows) <= 4 or any(len(row) in (5, 6) for row in rows[4:])
    return entries and len(rows[2]) == min(int(rows[1][0]), 20)
