"""`graphsync verify`: detect what kind of problem and answer the files hold, and judge."""

from argparse import ArgumentParser, Namespace
from dataclasses import dataclass, field
from time import perf_counter
from typing import Any

from graphsync.cli.arguments import add_common, solver_options
from graphsync.cli.commands.communities import VALUE_NAMES, add_modularity_flags, modularity_options
from graphsync.cli.commands.poses import QUANTITIES, add_cost_flag
from graphsync.cli.graph_input import add_graph_flags, graph_reading
from graphsync.cli.pose_input import POSE_FORMATS, add_pose_flags, left_out, pose_reading
from graphsync.cli.report import Report, short_name
from graphsync.errors import InputError
from graphsync.io.graphs.read import FORMATS
from graphsync.io.labels import read_labels
from graphsync.io.poses.files import read_poses
from graphsync.io.problem_files import Kind, read_problem
from graphsync.io.solution_file import is_solution_file, load_solution
from graphsync.problems.poses import PoseGraph
from graphsync.problems.verify import verify
from graphsync.tables.decoding import display_name

OUTPUTS = ()


@dataclass(frozen=True)
class Question:
    """The answer to judge, the `options` for `verify`, and the other fields of the `Report`."""

    answer: Any
    quantity: str
    edges: int
    maximize: bool = True
    options: dict[str, Any] = field(default_factory=dict)
    caveats: dict[str, str] = field(default_factory=dict)
    extras: dict[str, Any] = field(default_factory=dict)


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="a graph, pose graph or SDPA file")
    parser.add_argument(
        "answer",
        metavar="ANSWER",
        nargs="?",
        help="labels (node,label), poses (g2o, TUM, KITTI) or a saved solution (.npz); "
        "a pose file's own vertices if left out",
    )
    parser.add_argument(
        "--communities",
        action="store_true",
        help="judge labels by modularity, not as a cut; implied by a limit on the groups, "
        "by --directed, or by more than two labels",
    )
    add_modularity_flags(parser)
    add_graph_flags(parser)
    add_cost_flag(parser)
    add_pose_flags(parser)
    add_common(parser, None, None, (*FORMATS, "sdpa", "g2o"))
    parser.set_defaults(default_of=parser.get_default)


def run(args: Namespace) -> Report:
    options: dict[str, Any] = {**solver_options(args)}
    readings: dict[Kind, dict[str, Any]] = {
        "graph": graph_reading(args),
        "poses": pose_reading(args),
    }
    kind, problem = read_problem([args.file], readings, _named_kind(args.format))
    if kind != "poses" and args.answer is None:
        raise InputError(
            f"{display_name(args.file)} holds no answer of its own. Name one: "
            "graphsync verify FILE ANSWER"
        )
    question = _about_poses(args, problem) if kind == "poses" else _about_graph(args, kind, problem)
    start = perf_counter()
    verdict = verify(problem, question.answer, **options, **question.options)
    return Report(
        subject=short_name(args.file),
        nodes=len(problem.nodes),
        edges=question.edges,
        quantity=question.quantity,
        maximize=question.maximize,
        result=verdict,
        seconds=perf_counter() - start,
        caveats=question.caveats,
        extras=question.extras,
    )


def _named_kind(format: str | None) -> Kind | None:
    """The kind of problem that `--format` implies."""
    if format is None:
        return None
    if format.lower() in ("poses", *POSE_FORMATS):
        return "poses"
    return "sdpa" if format.lower() == "sdpa" else "graph"


def _about_poses(args: Namespace, graph: PoseGraph) -> Question:
    if args.answer is not None and is_solution_file(args.answer):
        raise InputError(
            f"{args.answer} holds a relaxation, not poses. Give a g2o, TUM or KITTI file."
        )
    answer = None if args.answer is None else read_poses(args.answer, graph)
    options = {"rotations_only": args.rotations_only, "cost": args.cost}
    caveats, extras = left_out(graph, args.rotations_only or args.cost == "chi2")
    return Question(
        answer, QUANTITIES[args.cost], len(graph.edges), False, options, caveats, extras
    )


def _about_graph(args: Namespace, kind: Kind, problem: Any) -> Question:
    """For a graph or an SDPA problem. Labels are a cut unless they or the flags say otherwise."""
    if is_solution_file(args.answer):
        return Question(load_solution(args.answer), "value", problem.edge_count)
    labels = read_labels(args.answer, problem.nodes)
    if kind == "sdpa":
        return Question(labels, "value", problem.edge_count)
    options = modularity_options(args, problem.nodes)
    asked = any(
        getattr(args, name, None) != args.default_of(name)
        for name in options
        if name != "resolution"
    )
    if not (args.communities or asked or labels.max(initial=0) > 1):
        return Question(labels, "cut", problem.edge_count)
    options = {"objective": "modularity"} | options
    return Question(labels, VALUE_NAMES[options["objective"]], problem.edge_count, options=options)
