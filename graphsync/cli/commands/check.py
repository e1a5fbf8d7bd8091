"""`graphsync check`."""

import json
from argparse import ArgumentParser, Namespace
from dataclasses import asdict, dataclass, field
from typing import Any

from graphsync.check.checker import Check, check_proof
from graphsync.cli.graph_input import add_graph_flags, graph_reading
from graphsync.cli.pose_input import add_pose_flags, left_out, pose_reading
from graphsync.cli.report import short_name
from graphsync.errors import InputError
from graphsync.io.graphs.read import parse_graph
from graphsync.io.poses.files import is_pose_graph, parse_pose_graph
from graphsync.io.recognise import marked_format
from graphsync.io.sdpa import parse_sdpa
from graphsync.io.solution_file import load_claims
from graphsync.tables.decoding import display_name, read_bytes

OUTPUTS = ()
REFUTED = 1
NOT_REPLAYED = 3


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("files", metavar="FILE", nargs="+", help="the input that was solved")
    add("proof", metavar="PROOF.npz", help="what -o saved; it says how the input was read")
    add("--format", metavar="F", help="this and the next flags serve a proof saved from Python")
    add_graph_flags(parser)
    add_pose_flags(parser)
    add("--strict", action="store_true", help="exit with 3 if a claim could not be replayed")
    add("--json", action="store_true", help="print the findings as one JSON object")
    add("-q", "--quiet", action="store_true", help="no notes on stderr")
    parser.epilog = "The exit status is 0 if the answer's value and bound hold, and 1 if not."
    parser.set_defaults(output=[], plot=None, distributed=False)


@dataclass(frozen=True)
class Findings:
    """Stands in for a `Report`."""

    subject: str
    check: Check
    caveats: dict[str, str] = field(default_factory=dict)
    extras: dict[str, Any] = field(default_factory=dict)
    strict: bool = False

    @property
    def status(self) -> int:
        if not self.check:
            return REFUTED
        return NOT_REPLAYED if self.strict and self.check.not_replayed else 0

    def as_json(self, notes: list[str]) -> str:
        return json.dumps(
            {"ok": self.check.ok, **asdict(self.check), **self.extras, "notes": notes}
        )

    def as_text(self) -> str:
        check = self.check
        lines = [("problem", check.problem)] if check.problem else []
        lines += [("holds", text) for text in check.confirmed]
        lines += [("not replayed", text) for text in check.not_replayed]
        lines += self.caveats.items()
        lines += [("FAILS", check.failure)] if check.failure else []
        ending = "what can be replayed holds" if check.not_replayed else "the proof holds"
        heading = f"{self.subject}: {ending if check else 'the proof does not hold'}"
        return "\n".join([heading, *(f"  {name:<14}{text}" for name, text in lines)])


def run(args: Namespace) -> Findings:
    task = load_claims(args.proof)["task"]
    subject = ", ".join(map(short_name, args.files))
    documents = [(display_name(path), read_bytes(path)) for path in args.files]
    name, text = documents[0]
    found = "poses" if is_pose_graph(text) else marked_format(text)
    kind = task.get("kind") or {"poses": "poses", "sdpa": "relaxation"}.get(found or "", "cut")
    if (found == "poses") != (kind in ("poses", "synchronization")):
        return Findings(
            subject, Check(failure=f"the proof is about another kind of input ({kind})")
        )
    problem: Any
    if found == "poses":
        problem = parse_pose_graph(documents, **(task.get("reading") or pose_reading(args)))
        uncovered = left_out(problem, kind != "poses" or bool(task.get("rotations_only")))
        return Findings(subject, check_proof(problem, args.proof), *uncovered, args.strict)
    if len(documents) > 1:
        raise InputError("only pose graphs come in several files. Give FILE and PROOF.npz.")
    elif kind in ("qubo", "ising"):
        from graphsync.io.qubo import parse_qubo

        reading = task.get("reading") or {"format": args.format, "ising": kind == "ising"}
        problem = parse_qubo(text, name, **reading)
    elif kind == "relaxation":
        problem = parse_sdpa(text, name)
    else:
        reading = {
            "directed": bool(task.get("directed")),
            **(task.get("reading") or graph_reading(args)),
        }
        problem = parse_graph(text, name, **reading)
    return Findings(subject, check_proof(problem, args.proof), strict=args.strict)
