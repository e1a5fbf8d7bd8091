"""`graphsync qubo`."""

from argparse import ArgumentParser, Namespace
from functools import partial

import numpy as np

from graphsync.cli.arguments import SOLUTION, add_common, solver_options
from graphsync.cli.partitions import add_search_flags
from graphsync.cli.report import Report, short_name
from graphsync.errors import InputError
from graphsync.io.labels import write_labels
from graphsync.io.qubo import FORMATS, read_qubo
from graphsync.problems.cuts import solve_qubo

OUTPUTS = ".csv", ".npz"


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "file",
        metavar="FILE",
        help="a QPLIB, OPB, Biq Mac or qbsolv file, lines of i j coefficient, or a square matrix; "
        "it may be compressed, and - is standard input",
    )
    add("--maximize", action="store_true", help="seek the largest energy, not the least")
    add("--ising", action="store_true", help="the variables are spins, and i i h is a field")
    add_search_flags(parser)
    add("--offset", type=float, default=0.0, metavar="C", help="a constant to add to the energy")
    add_common(parser, f"FILE.csv for each variable's value, {SOLUTION}", None, FORMATS)


def run(args: Namespace) -> Report:
    if args.plot:
        raise InputError("qubo draws no picture. Drop --plot.")
    options, reading = solver_options(args), {"format": args.format, "ising": args.ising}
    model = read_qubo(args.file, **reading)
    maximize = args.maximize or model.maximize
    result = solve_qubo(
        model, maximize, args.effort, exact=args.exact, offset=args.offset, **options
    )
    convention = f"{model.convention}; {'maximised' if maximize else 'minimised'}"
    pairs = np.sort(np.c_[model.i, model.j][model.i != model.j], axis=1)
    return Report(
        subject=short_name(args.file),
        nodes=len(model.variables),
        edges=len(np.unique(pairs @ [len(model.variables), 1])),
        quantity="energy",
        maximize=maximize,
        result=result,
        seconds=result.seconds,
        remarks={"read as": convention},
        extras={"convention": convention},
        reading=reading,
        write=partial(write_labels, nodes=result.nodes, labels=result.labels),
    )
