"""`graphsync qubo`, and the parts of it that `graphsync verify` shares."""

from argparse import ArgumentParser, Namespace
from functools import partial
from typing import Any

import numpy as np

from graphsync.cli.arguments import SOLUTION, add_common, solver_options
from graphsync.cli.partitions import add_search_flags
from graphsync.cli.report import Report, short_name
from graphsync.errors import InputError
from graphsync.io.labels import write_labels
from graphsync.io.qubo import FORMATS, read_qubo
from graphsync.problems.cuts import Qubo, solve_qubo

OUTPUTS = ".csv", ".npz"


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "file",
        metavar="FILE",
        help="a QPLIB, OPB, Biq Mac or qbsolv file, lines of i j coefficient, or a square matrix; "
        "it may be compressed, and - is standard input",
    )
    add_model_flags(parser)
    add_search_flags(parser)
    add_common(parser, f"FILE.csv for each variable's value, {SOLUTION}", None, FORMATS)


def add_model_flags(parser: ArgumentParser) -> None:
    """Add the flags that say what a model's file means."""
    add = parser.add_argument
    add("--maximize", action="store_true", help="seek the largest energy, not the least")
    add("--ising", action="store_true", help="the variables are spins, and i i h is a field")
    add("--offset", type=float, metavar="C", help="a constant to add to the energy")


def model_reading(args: Namespace) -> dict[str, Any]:
    """Return the keywords for `read_qubo`."""
    return {"format": args.format, "ising": args.ising}


def described(model: Qubo, maximize: bool) -> str:
    """Say how the file was read, and in which direction its energy is optimised."""
    return f"{model.convention}; {'maximised' if maximize else 'minimised'}"


def pair_count(model: Qubo) -> int:
    """Return the number of distinct pairs of variables that have a term."""
    pairs = np.sort(np.c_[model.i, model.j][model.i != model.j], axis=1)
    return len(np.unique(pairs @ [len(model.variables), 1]))


def run(args: Namespace) -> Report:
    if args.plot:
        raise InputError("qubo draws no picture. Drop --plot.")
    options = solver_options(args)
    model = read_qubo(args.file, **model_reading(args))
    maximize = args.maximize or model.maximize
    offset = args.offset or 0.0
    result = solve_qubo(model, maximize, args.effort, exact=args.exact, offset=offset, **options)
    return Report(
        subject=short_name(args.file),
        nodes=len(model.variables),
        edges=pair_count(model),
        quantity="energy",
        maximize=maximize,
        result=result,
        seconds=result.seconds,
        remarks={"read as": described(model, maximize)},
        extras={"convention": described(model, maximize)},
        reading=model_reading(args),
        write=partial(write_labels, nodes=result.nodes, labels=result.labels),
    )
