"""Every format gives the same graph, notices and errors under mpiexec as on one process.

The file is also the program that the ranks run.
"""

import gzip
import os
import runpy
import shutil
import subprocess
import sys
import warnings
from argparse import Namespace
from importlib.util import find_spec
from pathlib import Path

import networkx as nx
import numpy as np
import pytest

from graphsync import InputError
from graphsync.cli import graph_input
from graphsync.distributed.graph import graph_rows
from graphsync.io.graphs import on_ranks
from graphsync.relaxation.graph_rows import GraphRows
from graphsync.runtime.mpi import MPICommunicator

MPIEXEC = shutil.which("mpiexec", path=Path(sys.executable).parent) or shutil.which("mpiexec")
GRAPH_TESTS = Path(__file__).parents[1] / "io" / "graphs"
# These must be read in chunks, or the comparison would say nothing about that path.
SPLIT = {
    "gset",
    "mtx",
    "mtx general",
    "spaces",
    "both ways",
    "csv",
    "crlf",
    "sparse ids",
    "repeats",
}


def write_files(folder):
    formats = runpy.run_path(str(GRAPH_TESTS / "test_graph_formats.py"))
    G, rows = formats["random_graph"](0, nodes=60), formats["rows"]
    texts = {name: write(G) for name, write in formats["ALL_WRITERS"].items()}
    plain, both = rows(G, "{u} {v}"), texts["both ways"]
    texts |= {
        "petersen": "\n".join(
            " ".join(map(str, row)) for row in nx.to_numpy_array(nx.petersen_graph(), dtype=int)
        ),
        "crlf": "\ufeff" + texts["csv"].replace("\n", "\r\n"),
        "sparse ids": "# Nodes: 9 Edges: 999\n"
        + rows(G, "{v}00000000000000001 {u}00000000000000001"),
        "repeats": both + "59 60 1\n",
        "rounding": both + "1 1 2\n59 60 0.3\n60 59 0.30000000000000004\n",
        "users and items": "user item\n" + plain,
        "count line": f"70 {G.size()}\n" + plain,
        "from zero": "61 200\n" + "".join(f"{k % 60} {k // 4} 1\n" for k in range(200)),
        # Only its first rows, which form a star, leave the ends in doubt.
        "hub first": "".join(f"1 {k} {1000 + 37 * k % 900}\n" for k in range(2, 70))
        + "".join(f"{k % 60 + 2} {7 * k % 61 + 2} {1000 + 37 * k % 900}\n" for k in range(600)),
        "a late name": plain + "1 x\n",
        "a late weight": plain + "1 2 5\n",
        "a late fault": texts["gset"] + "1 2 nan\n",
        "cut off": texts["mtx"][:-200],
        "cycle in metis": "40 40\n"
        + "".join(f"{(k - 1) % 40 + 1} {(k + 1) % 40 + 1}\n" for k in range(40)),
    }
    for name, text in texts.items():
        (folder / name).write_bytes(text.encode())
    (folder / "packed").write_bytes(gzip.compress(both.encode()))


def outcome(path, comm):
    """The nodes, edge count, matrix and notices, or the error."""
    args = Namespace(
        file=str(path), format=None, weight="weight", ends=None, two_mode=False, comm=comm
    )
    with warnings.catch_warnings(record=True) as notes:
        warnings.simplefilter("always")
        try:
            graph = graph_input.read_graph_input(args)
        except InputError as error:
            return str(error), []
    if comm is None:
        rows = GraphRows.of(graph)
    else:
        rows = graph_rows(graph, "weight", MPICommunicator(comm)).gathered()
    matrix = rows.links.toarray() + np.diag(rows.loops)
    return (list(graph.nodes), graph.edge_count, matrix.tolist()), [str(n.message) for n in notes]


def compare_on_ranks(folder):
    from mpi4py import MPI

    comm, split = MPI.COMM_WORLD, set()
    paths = sorted([*folder.iterdir(), *(GRAPH_TESTS / "cases").iterdir()])
    for on_ranks.SPLIT_BYTES, on_ranks.HEAD_BYTES, on_ranks.PIECE_BYTES in [
        (1 << 23,) * 3,
        (0, 700, 900),
    ]:
        for path in paths:
            (expected, said), (found, notes) = outcome(path, None), outcome(path, comm)
            assert found == expected, path.name
            own = [note for note in notes if "read whole by rank 0" not in note]
            # Only one process can count the repeats, so the notices are compared by their ends.
            expected_ends = {note[-40:] for note in said if not comm.rank}
            assert {note[-40:] for note in own} == expected_ends, path.name
            if not on_ranks.SPLIT_BYTES and own == notes and not isinstance(found, str):
                split.add(path.name)
    assert comm.rank or split >= SPLIT, SPLIT - split
    print("passed")


@pytest.mark.parametrize("ranks", [1, 2])
def test_every_format_agrees_with_one_process(ranks, tmp_path):
    if not (MPIEXEC and find_spec("mpi4py")):
        pytest.skip("needs mpi4py and MPI")
    write_files(tmp_path)
    command = [MPIEXEC, "-n", str(ranks), sys.executable, "-m", "mpi4py", __file__, tmp_path]
    environment = {**os.environ, "PYTHONPATH": str(Path(__file__).parents[2])}
    done = subprocess.run(
        command, env=environment, input="", capture_output=True, text=True, timeout=600
    )
    assert (done.returncode, done.stdout.count("passed")) == (0, ranks), done.stderr


if __name__ == "__main__":
    compare_on_ranks(Path(sys.argv[1]))
