"""`graphsync verify`: detect what kind of problem and answer the files hold, and judge."""

from argparse import ArgumentParser, Namespace
from time import perf_counter
from typing import Any

from graphsync.cli.arguments import add_common, solver_options
from graphsync.cli.commands.communities import add_modularity_flags, modularity_options
from graphsync.cli.graph_input import add_graph_flags, parse_graph_input
from graphsync.cli.pose_input import POSE_FORMATS, add_pose_flags, left_out, pose_reading
from graphsync.cli.report import Report, short_name
from graphsync.errors import InputError
from graphsync.io.graphs.read import FORMATS
from graphsync.io.labels import read_labels
from graphsync.io.poses.files import is_pose_graph, parse_pose_graph, read_poses
from graphsync.io.recognise import marked_format
from graphsync.io.sdpa import parse_sdpa
from graphsync.io.solution_file import is_solution_file, load_solution
from graphsync.problems.verify import verify
from graphsync.tables.decoding import display_name, read_bytes

OUTPUTS = ()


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
    add_pose_flags(parser)
    add_common(parser, None, None, (*FORMATS, "sdpa", "g2o"))


def run(args: Namespace) -> Report:
    options: dict[str, Any] = {**solver_options(args)}
    name, text = display_name(args.file), read_bytes(args.file)
    kind = (args.format or marked_format(text) or ("poses" if is_pose_graph(text) else "")).lower()
    saved = args.answer is not None and is_solution_file(args.answer)
    problem: Any
    caveats, extras = dict[str, str](), dict[str, Any]()
    if kind in ("poses", *POSE_FORMATS):
        if saved:
            raise InputError(
                f"{args.answer} holds a relaxation, not poses. Give a g2o, TUM or KITTI file."
            )
        problem = parse_pose_graph([(name, text)], **pose_reading(args))
        answer: Any = None if args.answer is None else read_poses(args.answer, problem)
        quantity, edges = "cost", len(problem.edges)
        options["rotations_only"] = args.rotations_only
        caveats, extras = left_out(problem, args.rotations_only)
    elif args.answer is None:
        raise InputError(
            f"{name} holds no answer of its own. Name one: graphsync verify FILE ANSWER"
        )
    else:
        problem = parse_sdpa(text, name) if kind == "sdpa" else parse_graph_input(text, name, args)
        answer = load_solution(args.answer) if saved else read_labels(args.answer, problem.nodes)
        quantity, edges = "value" if saved or kind == "sdpa" else "cut", problem.edge_count
        limits = [v for name, v in modularity_options(args).items() if name != "resolution"]
        asked = any(limit is not None and limit is not False for limit in limits)
        if quantity == "cut" and (args.communities or asked or answer.max(initial=0) > 1):
            quantity = "modularity"
            options |= {"objective": quantity, **modularity_options(args)}
    start = perf_counter()
    verdict = verify(problem, answer, **options)
    return Report(
        subject=short_name(args.file),
        nodes=len(problem.nodes),
        edges=edges,
        quantity=quantity,
        maximize=quantity != "cost",
        result=verdict,
        seconds=perf_counter() - start,
        caveats=caveats,
        extras=extras,
    )
