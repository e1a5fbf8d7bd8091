"""`graphsync solve`."""

from argparse import ArgumentParser, Namespace
from functools import partial

import numpy as np

from graphsync.cli.arguments import add_common, check_format, solver_options
from graphsync.cli.distributed import together
from graphsync.cli.report import Report, short_name
from graphsync.io.sdpa import read_sdpa
from graphsync.plot.history import plot_history
from graphsync.problems.semidefinite.solve import solve
from graphsync.relaxation.problem import Problem
from graphsync.results.verdict import Bound, Goal

OUTPUTS = (".npz",)


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="an SDPA sparse file (.dat-s)")
    add_common(parser, "FILE.npz for the solution and its proof", "the convergence", None)


def check_distributed(args: Namespace) -> None:
    """Nothing is refused. Rank 0 reads the file, and the solve spreads it."""


def run(args: Namespace) -> Report:
    options = solver_options(args)
    name = short_name(args.file)
    with together(args.comm):
        check_format(args, ("sdpa",))
        reads = args.comm is None or not args.comm.rank
        problem = read_sdpa(args.file) if reads else Problem.from_matrix(np.zeros((0, 0)))
    solution = solve(problem, **options)
    goal = Goal(True, args.tol, noise=solution.noise)
    return Report(
        subject=name,
        nodes=len(problem.nodes),
        edges=problem.edge_count,
        quantity="value",
        maximize=True,
        result=goal.judge(solution.value, Bound.of(solution), solution),
        seconds=solution.seconds,
        draw=partial(plot_history, solution=solution, title=name),
    )
