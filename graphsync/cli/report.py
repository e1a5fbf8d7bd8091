"""What a job found, as a few lines for a person or as JSON for a program."""

import json
import math
import os
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from typing import Any

from graphsync.errors import printable
from graphsync.results.result import solved_relaxation
from graphsync.results.solution import Solution
from graphsync.tables.decoding import display_name

DIGITS = 9  # of a value or a bound, in the text
# Exit statuses: for bad input or an output that could not be written, and for Ctrl-C.
FAILED = 2
INTERRUPTED = 130
STATUSES = {
    "converged": "converged",
    "time_limit": "stopped at the time limit",
    "rank_limit": "stopped at the rank limit",
    "stalled": "stalled",
    "interrupted": "interrupted",
}


@dataclass(frozen=True)
class Report:
    """Everything that a command prints or writes once it has solved a problem."""

    subject: str  # the heading, usually the input's name
    nodes: int
    edges: int
    quantity: str  # what the value is called, such as "cut"
    maximize: bool
    result: Any  # a `Result` or a `Verdict`
    seconds: float
    # Further lines of the text, by their labels. Caveats say what the verdict does not cover, and
    # follow it directly. Remarks come last.
    caveats: dict[str, str] = field(default_factory=dict)
    remarks: dict[str, str] = field(default_factory=dict)
    extras: dict[str, Any] = field(default_factory=dict)  # further fields of the JSON
    reading: dict[str, Any] = field(default_factory=dict)  # the keywords that read the input
    write: Callable[[str], None] | None = None  # writes the answer to a path
    draw: Callable[[str], None] | None = None  # draws its picture to a path

    @property
    def status(self) -> int:
        """The command's exit status."""
        relaxation = solved_relaxation(self.result)
        return INTERRUPTED if relaxation and relaxation.status == "interrupted" else 0

    def to_save(self) -> Any:
        """The result, whose task also says how the input was read."""
        task = self.result.task
        return replace(self.result, task={**task, "reading": self.reading}) if task else self.result

    def as_json(self, notes: list[str]) -> str:
        fields = {"nodes": self.nodes, "edges": self.edges, **_numbers(self.result)}
        fields |= {"optimal": bool(self.result.optimal), "seconds": self.seconds, **self.extras}
        proof = self.result.proof
        fields |= {"proof": proof and proof.proof, "reason": self.result.reason, "notes": notes}
        solution = self.result.relaxation
        fields["relaxation"] = _numbers(solution) | {
            "rank": int(solution.rank),
            "status": solution.status,
            "certificate": {
                "method": solution.certificate.method,
                "failure_probability": float(solution.certificate.failure_probability),
            },
        }
        return json.dumps(fields, default=str)

    def as_text(self) -> str:
        result = self.result
        bound = "none"
        if result.bound is not None:
            side = "above" if self.maximize else "below"
            bound = f"nothing {side} {outward(result.bound, self.maximize)} is possible"
            if result.proof.proof != "relaxation":
                bound += f", by {result.proof.proof}{_chance(result.proof.failure_probability)}"
        verdict = "proven optimal" if self.result.optimal else "not proven optimal"
        if result.reason:
            verdict += f": {result.reason}"
        if result.gap is not None:
            size = f"{result.gap:.2%}" if result.gap >= 1e-3 else f"{result.gap:.2g}"
            verdict = f"{size}, {verdict}"
        lines = {self.quantity: f"{result.value:.{DIGITS}g}", "bound": bound, "gap": verdict}
        lines |= {**self.caveats, "relaxation": _described(solved_relaxation(result))}
        lines |= {"time": f"{self.seconds:.3g} s", **self.remarks}
        heading = f"{self.subject}: {self.nodes:,} nodes, {self.edges:,} edges"
        return "\n".join([heading, *(f"  {name:<12}{text}" for name, text in lines.items())])


def short_name(path: str) -> str:
    """A file's name as reports and pictures show it."""
    return printable(os.fsencode(os.path.basename(display_name(path))).decode(errors="replace"))


def outward(bound: float, upper: bool, digits: int = DIGITS) -> str:
    """A bound in few digits, rounded so that what is printed is still a bound."""
    context = Context(digits, ROUND_CEILING if upper else ROUND_FLOOR)
    return f"{float(context.create_decimal_from_float(bound)):.{digits}g}"


def _numbers(result: Any) -> dict[str, Any]:
    numbers = {key: getattr(result, key) for key in ("value", "bound", "gap")}
    return {k: float(x) if x is not None and math.isfinite(x) else None for k, x in numbers.items()}


def _chance(probability: float) -> str:
    return f", wrong with a chance under {outward(probability, True, 2)}" if probability else ""


def _described(solution: Solution | None) -> str:
    if solution is None:
        return "not needed for the proof"
    if solution.status == "skipped":
        return "skipped"
    method = solution.certificate.method
    chance = solution.certificate.failure_probability
    proof = f"proof by {method.replace('lanczos', 'Lanczos')}{_chance(chance)}"
    gap = "" if solution.gap is None else f", gap {solution.gap:.2g}"
    status = STATUSES.get(solution.status, solution.status)
    return f"{status}{gap}, rank {solution.rank}, {proof}"
