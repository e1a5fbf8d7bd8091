"""`graphsync verify`: detect what kind of problem and answer the files hold, and judge."""

from argparse import ArgumentParser, Namespace
from dataclasses import dataclass, field
from time import perf_counter
from typing import Any

from graphsync.cli.arguments import add_common, solver_options
from graphsync.cli.commands.communities import VALUE_NAMES, add_modularity_flags, modularity_options
from graphsync.cli.commands.poses import QUANTITIES, add_cost_flag
from graphsync.cli.commands.qubo import add_model_flags, described, model_reading, pair_count
from graphsync.cli.graph_input import add_graph_flags, graph_reading
from graphsync.cli.pose_input import POSE_FORMATS, add_pose_flags, left_out, pose_reading
from graphsync.cli.report import Report, short_name
from graphsync.errors import InputError
from graphsync.io.graphs.read import FORMATS
from graphsync.io.labels import read_label_texts, read_labels
from graphsync.io.poses.files import read_poses
from graphsync.io.problem_files import Kind, read_problem
from graphsync.io.qubo import FORMATS as MODEL_FORMATS
from graphsync.io.solution_file import is_solution_file, load_claims, load_solution, load_start
from graphsync.problems.cuts import Qubo
from graphsync.problems.poses import PoseGraph
from graphsync.problems.verify import verify
from graphsync.tables.decoding import display_name
from graphsync.tables.numerals import parse_numbers

OUTPUTS = ()
# "matrix" also names an adjacency matrix, so it does not imply a model.
QUBO_FORMATS = tuple(format for format in MODEL_FORMATS if format != "matrix")


@dataclass(frozen=True)
class Question:
    """What to ask `verify`, and how to report its verdict.

    `answer` and `options` are arguments of `verify`. The other fields are passed to the `Report`.
    """

    answer: Any
    quantity: str
    edges: int
    maximize: bool = True
    options: dict[str, Any] = field(default_factory=dict)
    caveats: dict[str, str] = field(default_factory=dict)
    extras: dict[str, Any] = field(default_factory=dict)


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="a graph, pose graph, QUBO or SDPA file")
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
    parser.add_argument(
        "--qubo",
        action="store_true",
        help="FILE is a QUBO; implied by the next three flags, and for QPLIB, OPB and qbsolv files",
    )
    add_model_flags(parser)
    add_graph_flags(parser)
    add_cost_flag(parser)
    add_pose_flags(parser)
    add_common(parser, None, None, (*FORMATS, "sdpa", "g2o", *QUBO_FORMATS))
    parser.set_defaults(default_of=parser.get_default)


def run(args: Namespace) -> Report:
    options: dict[str, Any] = {**solver_options(args)}
    _take_flags_from_saved_model(args)
    readings: dict[Kind, dict[str, Any]] = {
        "graph": graph_reading(args),
        "poses": pose_reading(args),
        "qubo": model_reading(args),
    }
    kind, problem = read_problem([args.file], readings, _named_kind(args))
    if kind != "poses" and args.answer is None:
        raise InputError(
            f"{display_name(args.file)} holds no answer of its own. Name one: "
            "graphsync verify FILE ANSWER"
        )
    if kind == "poses":
        question = _about_poses(args, problem)
    elif kind == "qubo":
        question = _about_model(args, problem)
    else:
        question = _about_graph(args, kind, problem)
    start = perf_counter()
    verdict = verify(problem, question.answer, **options, **question.options)
    return Report(
        subject=short_name(args.file),
        nodes=len(problem.variables if kind == "qubo" else problem.nodes),
        edges=question.edges,
        quantity=question.quantity,
        maximize=question.maximize,
        result=verdict,
        seconds=perf_counter() - start,
        caveats=question.caveats,
        extras=question.extras,
    )


def _take_flags_from_saved_model(args: Namespace) -> None:
    """If the answer is a saved QUBO or Ising result, fill in the flags that it was found with."""
    if args.answer is None or not is_solution_file(args.answer):
        return
    task = load_claims(args.answer)["task"]
    if task.get("kind") not in ("qubo", "ising"):
        return
    args.qubo = True
    args.ising = args.ising or task["kind"] == "ising"
    args.maximize = args.maximize or task.get("maximize", False)
    args.format = args.format or task.get("reading", {}).get("format")
    if args.offset is None:
        args.offset = task.get("offset")


def _named_kind(args: Namespace) -> Kind | None:
    """Return the kind of problem that the flags imply, or None if the file must show it."""
    format = args.format
    if args.qubo or args.ising or args.maximize or args.offset is not None:
        return "qubo"
    if format is None:
        return None
    if format.lower() in QUBO_FORMATS:
        return "qubo"
    if format.lower() in ("poses", *POSE_FORMATS):
        return "poses"
    return "sdpa" if format.lower() == "sdpa" else "graph"


def _about_poses(args: Namespace, graph: PoseGraph) -> Question:
    """Read the poses to judge. Without an answer file, they are the graph's own vertices."""
    if args.answer is not None and is_solution_file(args.answer):
        raise InputError(
            f"{args.answer} is a saved proof, which `graphsync check` verifies. To judge poses, "
            "give a g2o, TUM or KITTI file."
        )
    answer = None if args.answer is None else read_poses(args.answer, graph)
    options = {"rotations_only": args.rotations_only, "cost": args.cost}
    caveats, extras = left_out(graph, args.rotations_only or args.cost == "chi2")
    return Question(
        answer,
        quantity=QUANTITIES["chi2" if graph.similarity else args.cost],
        edges=len(graph.edges),
        maximize=False,
        options=options,
        caveats=caveats,
        extras=extras,
    )


def _about_model(args: Namespace, model: Qubo) -> Question:
    """Read an assignment for a QUBO or an Ising model, from a saved result or a file of labels."""
    answer: Any
    if is_solution_file(args.answer):
        answer = load_start(args.answer)
    else:
        texts = read_label_texts(args.answer, model.variables)
        numbers = parse_numbers(texts).tolist()
        # A label that is not an allowed value stays text, so that the error can quote it.
        answer = [x if x in model.domain else text for x, text in zip(numbers, texts)]
    maximize = args.maximize or model.maximize
    options = {"maximize": maximize, "offset": args.offset or 0.0}
    convention = described(model, maximize)
    caveats = {"read as": convention}
    extras = {"convention": convention}
    return Question(answer, "energy", pair_count(model), maximize, options, caveats, extras)


def _about_graph(args: Namespace, kind: Kind, problem: Any) -> Question:
    """Read an answer for a graph or an SDPA problem.

    Labels of a graph are judged as a cut, unless there are more than two different ones, or a flag
    asks for communities. `--resolution` alone does not ask for them.
    """
    if is_solution_file(args.answer):
        if args.communities or load_claims(args.answer)["task"].get("kind") == "modularity":
            raise InputError(
                f"{args.answer} is a saved proof, which `graphsync check` verifies. To judge "
                "communities, give a file of labels."
            )
        return Question(load_solution(args.answer), "value", problem.edge_count)
    labels = read_labels(args.answer, problem.nodes)
    if kind == "sdpa":
        return Question(labels, "value", problem.edge_count)
    options = modularity_options(args, problem.nodes)
    has_community_flag = any(
        getattr(args, name, None) != args.default_of(name)
        for name in options
        if name != "resolution"
    )
    if not (args.communities or has_community_flag or labels.max(initial=0) > 1):
        return Question(labels, "cut", problem.edge_count)
    options = {"objective": "modularity"} | options
    return Question(labels, VALUE_NAMES[options["objective"]], problem.edge_count, options=options)
