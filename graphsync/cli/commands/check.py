"""`graphsync check`: read the input as the solve read it, and replay the saved proof."""

import json
from argparse import ArgumentParser, Namespace
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

from graphsync.check.checker import Check, check_proof, listed
from graphsync.cli.graph_input import add_graph_flags, graph_reading
from graphsync.cli.pose_input import add_pose_flags, left_out, pose_reading
from graphsync.cli.report import short_name
from graphsync.errors import InputError, printable
from graphsync.io.problem_files import Kind, ProblemFile, WrongKind, read_problem
from graphsync.io.solution_file import load_claims

OUTPUTS = ()
REFUTED = 1
NOT_REPLAYED = 3
NOT_GIVEN = object()

# The kind of file that each kind of task is read from.
FILE_KINDS: dict[str, Kind] = {
    "cut": "graph",
    "modularity": "graph",
    "qubo": "qubo",
    "ising": "qubo",
    "poses": "poses",
    "synchronization": "poses",
    "relaxation": "sdpa",
}


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("files", metavar="FILE", nargs="+", help="the input that was solved")
    add("proof", metavar="PROOF.npz", help="what -o saved; it records how the input was read")
    add("--strict", action="store_true", help="exit with 3 if a claim could not be replayed")
    add("--format", metavar="F", help="this and the next flags override how the input is read")
    add_graph_flags(parser)
    add_pose_flags(parser)
    add("--json", action="store_true", help="print the findings as one JSON object")
    add("-q", "--quiet", action="store_true", help="no notes on stderr")
    parser.epilog = (
        "The exit status is 1 if a claim of the proof fails, 2 if a file cannot be read, 3 as "
        "--strict says, and otherwise 0."
    )
    parser.set_defaults(output=[], plot=None, distributed=False)
    # These have no default, so that giving even the usual value overrides the saved one.
    parser.set_defaults(weight=NOT_GIVEN, weights=NOT_GIVEN, default_of=parser.get_default)


@dataclass(frozen=True)
class CheckReport:
    """What `check` prints. It has the methods of a `Report` that the command needs."""

    subject: str
    check: Check
    strict: bool
    caveats: dict[str, str] = field(default_factory=dict)
    extras: dict[str, Any] = field(default_factory=dict)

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
        if check.failure:
            lines.append(("FAILS", check.failure))
            outcome = "the proof does not hold"
        elif check.not_replayed:
            outcome = "what can be replayed holds"
        else:
            outcome = "the proof holds"
        body = [f"  {name:<14}{printable(text)}" for name, text in lines]
        return "\n".join([f"{self.subject}: {outcome}", *body])


def run(args: Namespace) -> CheckReport:
    claims = load_claims(args.proof)
    task = claims["task"]
    subject = ", ".join(map(short_name, args.files))
    readings = _readings(args, task)
    try:
        kind, problem = _read(args, readings, FILE_KINDS.get(task.get("kind")))
    except WrongKind as error:
        failure = f"the proof is about another kind of input: {error}"
        return CheckReport(subject, Check(failure=failure), args.strict)
    check = check_proof(problem, args.proof)
    if check.problem and (reading := listed(readings[kind])):
        check.problem += f", read with {reading}"
    if kind != "poses":
        return CheckReport(subject, check, args.strict)
    rotations_only = task.get("kind") == "synchronization" or bool(task.get("rotations_only"))
    if args.rotations_only and not rotations_only:
        check = Check(failure="the proof is about whole poses, and not about rotations only")
    covers_partial = rotations_only or task.get("cost") == "chi2"
    return CheckReport(subject, check, args.strict, *left_out(problem, covers_partial))


def _readings(args: Namespace, task: Mapping[str, Any]) -> dict[Kind, dict[str, Any]]:
    """The keywords for each kind of reader: the saved ones, unless the user gave a flag."""
    readings: dict[Kind, dict[str, Any]] = {
        "graph": graph_reading(args) | {"directed": bool(task.get("directed"))},
        "poses": pose_reading(args),
        "qubo": {"format": args.format, "ising": task.get("kind") == "ising"},
        "sdpa": {},
    }
    if args.weight is NOT_GIVEN:
        del readings["graph"]["weight"]
    if args.weights is NOT_GIVEN:
        readings["poses"]["weights"] = "se-sync"
    if (kind := FILE_KINDS.get(task.get("kind", ""))) is not None:
        for name, saved in task.get("reading", {}).items():
            if getattr(args, name, None) == args.default_of(name):
                readings[kind][name] = saved
    return readings


def _read(args: Namespace, readings: dict[Kind, dict[str, Any]], kind: Kind | None) -> ProblemFile:
    try:
        return read_problem(args.files, readings, kind)
    except (TypeError, AttributeError) as error:
        raise InputError(
            f"{args.proof} is damaged: its options for reading the input are not valid ({error})"
        ) from None
