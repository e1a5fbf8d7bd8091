"""Text readers against numpy.loadtxt, and other inputs against their own packages' tools.

python benchmarks/readers.py [EDGES]
"""

import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path
from timeit import repeat

import networkx as nx
import numpy as np
from scipy import sparse
from units import installed

import graphsync as gs
from graphsync.graphs.graph import as_graph


def best_time(job):
    job()  # compiles, and fills the page cache
    return min(repeat(job, number=1, repeat=3))


def compare(name, ours, theirs, peer):
    a, b = best_time(ours), best_time(theirs)
    print(f"{name:<28}{a:8.3f} s  {peer:<24}{b:8.3f} s  ratio {a / b:5.2f}")


def rows(pattern, *columns):
    return "".join(map((pattern + "\n").format, *(column.tolist() for column in columns)))


def files(n, i, j, rng):
    """Each file's name, its header, its rows, and what loadtxt needs to read those."""
    m, sign, real = len(i), rng.choice([-1, 1], len(i)), rng.normal(size=len(i))
    banner = "%%MatrixMarket matrix coordinate real symmetric"
    yield "edge list", "", rows("{} {}", i, j), {}
    yield "edge list, scattered ids", "", rows("{}\t{}", 1_000_003 * i, 1_000_003 * j), {}
    yield "CSV", "source,target,weight\n", rows("{},{},{:.4f}", i, j, real), {"delimiter": ","}
    yield "CSV, names", "from,to\n", rows("u{},u{}", i, j), {"delimiter": ",", "dtype": str}
    yield "Gset", f"{n} {m}\n", rows("{} {} {}", i, j, sign), {}
    yield "Matrix Market", f"{banner}\n{n} {n} {m}\n", rows("{} {} {}", j, i, real), {}
    yield "DIMACS", f"p edge {n} {m}\n", rows("e {} {}", i, j), {"usecols": (1, 2)}
    node = np.arange(1, n + 1)
    entries = rows("0 1 {} {} {}", i, j, sign / 4) + rows("{0} 1 {0} {0} 1.0", node)
    yield "SDPA", f"{n}\n1\n{n}\n{'1.0 ' * n}\n", entries, {}


def typed_tables(i, j, weights, folder):
    """Each peer goes from the same input to its own graph or sparse matrix."""
    columns = {"source": i, "target": j, "weight": weights}
    if installed("pyarrow"):
        import pyarrow.parquet

        def by_hand():
            table = pyarrow.parquet.read_table(folder / "edges", use_threads=False)
            u, v, w = (column.to_numpy() for column in table.columns)
            half = sparse.csr_array((w, (u, v)), shape=(v.max() + 1,) * 2)
            return half + half.T

        pyarrow.parquet.write_table(pyarrow.table(columns), folder / "edges")
        compare("Parquet", partial(gs.read_graph, folder / "edges"), by_hand, "pyarrow and SciPy")
    if installed("pandas") and installed("igraph"):
        import igraph
        import pandas

        frame = pandas.DataFrame(columns)
        peer = partial(igraph.Graph.DataFrame, frame, directed=False)
        compare("pandas", partial(as_graph, frame), peer, "igraph.Graph.DataFrame")


def main(edges):
    warnings.simplefilter("ignore")
    rng, n = np.random.default_rng(0), edges // 5
    pairs = np.sort(rng.integers(n, size=(edges, 2)), axis=1)
    i, j = rng.permutation(np.unique(pairs[pairs[:, 0] != pairs[:, 1]], axis=0)).T
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "graph")
        for name, header, body, options in files(n, i + 1, j + 1, rng):
            path.write_text(header + body)
            read = gs.read_sdpa if name == "SDPA" else gs.read_graph
            loadtxt = partial(np.loadtxt, path, skiprows=header.count("\n"), **options)
            compare(name, partial(read, path), loadtxt, "numpy.loadtxt")
        typed_tables(i, j, rng.random(len(i)), Path(folder))
    half = sparse.csr_array((rng.random(len(i)), (i.astype(np.int32), j.astype(np.int32))), (n, n))
    A, x = half + half.T, np.ones(n)
    compare("SciPy CSR", partial(as_graph, A), lambda: A @ x, "one product A @ x")
    G = nx.from_scipy_sparse_array(A)
    peer = partial(nx.to_scipy_sparse_array, G)
    compare("networkx", partial(as_graph, G), peer, "to_scipy_sparse_array")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 1_000_000)
