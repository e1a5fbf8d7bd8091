"""The command on several numbers of MPI ranks, from a Matrix Market file: its time and its memory.

python benchmarks/ranks.py [maxcut] [communities] [--nodes N] [--ranks R ...] [--repeats K]

`maxcut` solves the relaxation to a gap of 1e-2. `communities` runs with its defaults on
`gallery.towns`, with ten edges for each node, and starts with a row for one process without MPI.
Times include start-up. With one repeat they include compiling too, unless an earlier run did that.
"""

import argparse
import json
import shutil
import subprocess
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path

import gallery
import scipy.io
from units import timed

# The command, followed by each rank's peak memory. Unlike ru_maxrss, VmHWM starts anew at exec.
RANK = """
import sys
from graphsync.cli.main import main
assert main(sys.argv[1:]) == 0
words = open("/proc/self/status").read().split()
peak = int(words[words.index("VmHWM:") + 1])
if "--distributed" in sys.argv:
    from mpi4py import MPI
    peak = MPI.COMM_WORLD.reduce(peak, MPI.MAX)
if peak:
    print(peak)
"""
# For each command: its flags, its default number of nodes, and its graphs.
JOBS = {
    "maxcut": (
        ["--tol", "1e-2"],
        500_000,
        {
            "spin glass": lambda nodes: gallery.spin_glass(round(nodes**0.5), 0),
            "random": lambda nodes: gallery.random_graph(nodes, 5 * nodes, 0),
        },
    ),
    "communities": ([], 1_000_000, {"towns": lambda nodes: gallery.towns(nodes, 10 * nodes, 0)}),
}


def run(arguments, ranks, repeats):
    """The seconds in all, the command's report, and the peak GB of the largest rank."""
    command = [sys.executable, "-c", RANK, *arguments, "--threads", "1", "--json"]
    if ranks:
        mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
        command = [mpiexec, "-n", str(ranks), *command, "--distributed"]
    seconds, out = timed(lambda: subprocess.check_output(command, text=True), repeats)
    report, peak = map(json.loads, out.splitlines())
    assert report["relaxation"]["status"] == "converged"
    return seconds, report, peak * 1024 / 1e9


def main(jobs, nodes, ranks, repeats):
    titles = "graph", "edges", "ranks", "seconds", "of them solving", "value", "GB a rank"
    for job in jobs:
        flags, usual_nodes, graphs = JOBS[job]
        print(f"\n{job}\n|", " | ".join(titles), "|\n" + "| --- " * len(titles) + "|")
        for name, make in graphs.items():
            with tempfile.TemporaryDirectory() as folder:
                A = make(nodes or usual_nodes)
                path = f"{folder}/graph.mtx"
                scipy.io.mmwrite(path, A, symmetry="symmetric")
                for count in ranks or ([1, 2, 4] if job == "maxcut" else [0, 2, 4]):
                    whole, report, peak = run([job, path, *flags], count, repeats)
                    cells = f"{A.nnz // 2:,}", f"{count or 'no MPI'}", f"{whole:.1f}"
                    cells += f"{report['seconds']:.1f}", f"{report['value']:,.7g}", f"{peak:.2f}"
                    print(f"| {name} |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("jobs", nargs="*", metavar="COMMAND", default=list(JOBS))
    parser.add_argument("--nodes", type=int)
    parser.add_argument("--ranks", type=int, nargs="+", help="0 is one process without MPI")
    parser.add_argument("--repeats", type=int, default=2)
    args = parser.parse_args()
    if unknown := set(args.jobs) - set(JOBS):
        parser.error(f"{min(unknown)} is no command; choose from {', '.join(JOBS)}")
    if not find_spec("mpi4py"):
        parser.error('this needs MPI; run pip install ".[mpi]" mpich')
    main(**vars(args))
