"""Reading a file that may hold any kind of problem, as `check` and `verify` must."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple

from graphsync.errors import InputError
from graphsync.io.graphs.read import parse_graph
from graphsync.io.poses.files import parse_pose_graph
from graphsync.io.qubo import parse_qubo
from graphsync.io.recognise import marked_format
from graphsync.io.sdpa import parse_sdpa
from graphsync.tables.decoding import PathLike, display_name, read_content, require_text

Kind = Literal["graph", "poses", "sdpa", "qubo"]

DESCRIPTIONS: dict[Kind, str] = {
    "graph": "a graph",
    "poses": "a pose graph",
    "sdpa": "an SDPA problem",
    "qubo": "a QUBO",
}


class WrongKind(InputError):
    """The file holds another kind of problem than the caller expected."""


class ProblemFile(NamedTuple):
    """`problem` is a `Graph`, `PoseGraph`, `Problem` or `Qubo`, according to `kind`."""

    kind: Kind
    problem: Any


def read_problem(
    paths: Sequence[PathLike],
    options: Mapping[Kind, Mapping[str, Any]],
    kind: Kind | None = None,
) -> ProblemFile:
    """Read the problem in `paths`, with the reader for its kind.

    Args:
        paths: One file, or several that hold one pose graph.
        options: For each kind, the keywords for its reader. Kinds without any may be left out.
        kind: The kind of problem, if the caller knows it from a flag or a saved proof. Otherwise
            it is detected from the content, and a file with no distinctive marks is a graph.

    Raises:
        WrongKind: If `kind` is given, and the file is a pose graph while `kind` is not, or the
            other way round.
    """
    documents = [(display_name(path), read_content(path)) for path in paths]
    name, text = documents[0]
    marked = marked_format(text)
    detected = next((kind for kind in DESCRIPTIONS if kind == marked), None)
    kind = kind or detected or "graph"
    keywords = options.get(kind, {})
    if kind != "graph":
        documents = [(name, require_text(content, name)) for name, content in documents]
    mismatch = f"{name} is not {DESCRIPTIONS[kind]}"
    if kind == "poses":
        try:
            return ProblemFile(kind, parse_pose_graph(documents, **keywords))
        except InputError as error:
            if detected == "poses":
                raise
            raise WrongKind(f"{mismatch} ({error})") from None
    if detected == "poses" and not keywords.get("format"):
        raise WrongKind(f"{mismatch} but a pose graph.")
    if len(documents) > 1:
        raise InputError("only pose graphs come in several files. Give one file.")
    if kind == "sdpa":
        return ProblemFile(kind, parse_sdpa(text, name))
    if kind == "qubo":
        return ProblemFile(kind, parse_qubo(text, name, **keywords))
    return ProblemFile(kind, parse_graph(text, name, **keywords))
