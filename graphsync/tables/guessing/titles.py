"""What the titles in a table's header say about their columns."""

import re
from itertools import permutations

Ends = tuple[int, int]

# Titles that name the two ends of an edge and hardly anything else.
USUAL_ENDS = [
    *(("source", target) for target in ("target", "destination", "dest")),
    *(("src", target) for target in ("dst", "dest", "tgt", "trg")),
    *(("origin", target) for target in ("destination", "dest")),
    *(("sender", target) for target in ("receiver", "recipient")),
    ("from", "to"),
    ("subject", "object"),
    ("startid", "endid"),  # Neo4j
    ("level0", "level1"),  # a matrix that pandas has stacked
]
# Titles that often name the ends, but could also be coordinates, times or the nodes themselves.
LIKELY_ENDS = {"u v", "i j", "x y", "a b", "start end", "head tail", "parent child", "ego alter"}
# Last characters that make a pair of two otherwise equal titles, such as "node1" and "node2".
TWIN_SUFFIXES = ("12", "ab", "uv", "ij")
# Only this many titles are searched, because a matrix's header can have thousands.
MOST_TITLES_SEARCHED = 30

# The patterns below match titles in the form that `word` gives them.
WEIGHT = re.compile(r"edgeweights?|weight(?!.*id$).*|w|wt|gewicht|poids|peso")
# Columns that describe an edge, and so cannot be one of its ends.
NOT_NODES = re.compile(
    r"weight|(date|time)+(stamp)?|ts|day|year|layer|interaction|predicate"
    r"|(edge|rel)?type|rel(ation(ship)?)?(id|type)?"
)
# Columns that are never guessed to be the weights, even if they hold numbers.
NOT_WEIGHTS = re.compile(
    r".*(time|date|stamp|type|label|year|kind|class|category|layer|colou?r|name).*"
    r"|(edge|row)?(id|key|index)|t|ts|unixts|epoch|day|month|week|directed"
    r"|rel(ation)?|interaction|predicate|"
)
# Columns of ids. This pattern alone matches the title as written, to see where its words end.
IDENTIFIER = re.compile(
    r"(?!.*paid|bid).*(id|key|index|idx|code|[\W_]n[or]|:ignore)(\W*|:.*)|id[\W_].*|zip",
    re.IGNORECASE,
)
# Neo4j and Neptune append a role or a type to a title: "a:START_ID(Person)", "weight:float".
ROLE = re.compile(r":(START_ID|END_ID|ID|TYPE|LABEL)(?:\((.*)\))?(?:\{.*\})?$")
VALUE_TYPE = re.compile(r":(int|long|short|byte|float|double|string|boolean)$", re.IGNORECASE)


def word(title: str) -> str:
    """A title without case, blanks, punctuation or type. Of a title with a role, the role."""
    role = ROLE.search(title := title[:100])
    return re.sub(r"[\W_]", "", (role[1] if role else VALUE_TYPE.sub("", title)).lower())


def is_weight_title(title: str) -> bool:
    return WEIGHT.fullmatch(word(title)) is not None


def usual_ends(header: list[str]) -> Ends | None:
    """The columns with titles such as "source" and "target", or "FromNodeId" and "ToNodeId"."""
    words = [word(title) for title in header[:MOST_TITLES_SEARCHED]]
    stems = [re.sub(r"(node|vertex)?(id|name|label)?$", "", title) for title in words]
    for source, target in USUAL_ENDS:
        for titles in (stems, words):
            if source in titles and target in titles:
                return titles.index(source), titles.index(target)
    return None


def could_name_ends(first: str, second: str) -> bool:
    """Whether two titles form a pair, such as "u" and "v", or "SrcAddr" and "DstAddr"."""
    a, b = (re.sub(r"(?<=...)id$", "", word(title)) for title in (first, second))
    if len(a) > 1 and a[:-1] == b[:-1] and a[-1] + b[-1] in TWIN_SUFFIXES:
        return True
    # What the second title would be if the first starts with a usual title, such as "src".
    swapped = (target + a[len(source) :] for source, target in USUAL_ENDS if a.startswith(source))
    return f"{a} {b}" in LIKELY_ENDS or b in swapped


def named_ends(header: list[str]) -> Ends | None:
    """The columns with the usual titles of ends, or else the first whose titles form a pair."""
    words = [word(title) for title in header[:MOST_TITLES_SEARCHED]]
    pairs = (
        (k, m)
        for k, m in permutations(range(len(words)), 2)
        if could_name_ends(words[k], words[m])
        # Titles such as "V1, V2, V3" or "a, b, c" only count the columns.
        and not {words[k][:-1] + "3", words[k][:-1] + "c"}.intersection(words)
    )
    return usual_ends(header) or next(pairs, None)


def has_two_id_spaces(header: list[str] | None) -> bool:
    """Whether a Neo4j header declares that its two ends are ids of different kinds of node."""
    roles = filter(None, map(ROLE.search, header or []))
    return len({role[2] for role in roles if role[1] in ("START_ID", "END_ID") and role[2]}) > 1
