"""Max-Cut relaxations to 1e-6 against the Mixing method, and the block product against SciPy.

python benchmarks/staircase.py [relaxations] [products] [--mixing PROGRAM] [--release FOLDER]

PROGRAM is the Mixing method (github.com/locuslab/mixing), and FOLDER holds an earlier `graphsync`
package. Our time is from the matrix to a proof. The Mixing method's is what its own log gives for
the sweeps until its value is within 1e-6 of ours, at the best of its ranks; it proves nothing.
"""

import argparse
import os
import subprocess
from functools import partial
from pathlib import Path
from statistics import geometric_mean
from tempfile import TemporaryDirectory

import gallery
import judges
import numpy as np
import scipy.sparse as sp
import units
from public import rows
from units import timed

from graphsync.linalg.blockcsr import BlockCSR
from graphsync.linalg.kernels.products import product
from graphsync.runtime.arrays import aligned

TOL, SEEDS = 1e-6, 5
# The likely ranks come first, since the best so far limits the rest.
RANKS = 24, 16, 12, 8, 20, 14, 10, 7, 28, 32
PATIENCE = 30  # seconds, after which the Mixing method counts as not arriving

# Each version runs this in a process of its own.
WORKER = f"""
import scipy.sparse as sp, graphsync as gs
def prepare(path, seed):
    C = sp.csr_array(sp.load_npz(path))
    def job():
        problem = gs.Problem.from_matrix(C, maximize=True)
        solution = gs.solve(problem, tol={TOL}, threads=1, seed=seed)
        assert solution.status == "converged"
        return solution.value
    return job
"""


def cases():
    """(name, cost matrix) of SDPLIB's large Max-Cut files, or of generated graphs like them."""
    files = [row["path"] for row in rows("sdpa") if row["file"].startswith("maxG")]
    if files:
        return [(path.stem, judges.read_sdpa_cost(path)) for path in files]
    graphs = {"grid": gallery.spin_glass(30, 0), "random": gallery.random_graph(5000, 12_500, 0)}
    return [(name, judges.cut_cost(A)) for name, A in graphs.items()]


def mixing_seconds(program, path, rank, wanted, limit):
    """The logged time at which −⟨A, X⟩ + ΣA reaches `wanted`; infinite if not within `limit`."""
    command = [program, "-s", "maxcut", "-k", str(rank), "-e", "1e-12", "-t", "max", path]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            for words in (line.split() for line in process.stdout if line.startswith("iter")):
                seconds, value = float(words[3]), -float(words[5])
                if seconds > limit:
                    break
                if value >= wanted:
                    return seconds
        finally:
            process.kill()
    return np.inf


def best_mixing(program, folder, C, value):
    """(seconds, rank). The program maximises a quarter of the Laplacian of the weights −4C."""
    upper, path = sp.triu(C, 1).tocoo(), Path(folder, "graph")
    table = np.c_[upper.row + 1, upper.col + 1, -4 * upper.data]
    np.savetxt(path, table, "%d %d %.17g", header=f"{C.shape[0]} {upper.nnz}", comments="")
    wanted = value - TOL * abs(value) - C.sum()
    best = PATIENCE, RANKS[0]
    for rank in RANKS:
        best = min(best, (mixing_seconds(program, path, rank, wanted, best[0]), rank))
    again = [mixing_seconds(program, path, best[1], wanted, best[0]) for _ in range(best[0] < 1)]
    return min([best[0], *again]), best[1]


def relaxations(mixing, release, only):
    """Our times are medians over the seeds, of the better of two runs."""
    folders = [units.ROOT] + [release] * bool(release)
    workers = [units.Worker(folder, WORKER) for folder in folders]
    peers = ["the release"] * bool(release) + ["Mixing"] * bool(mixing)
    titles = ["file", "ms", "product units", *(f"times as fast as {peer}" for peer in peers)]
    titles += ["its ms", "its best setting"] * bool(mixing)
    print("|", " | ".join(titles), "|\n" + "| --- " * len(titles) + "|")
    ratios = {peer: {} for peer in peers}
    with TemporaryDirectory() as folder:
        for name, C in cases():
            if only and name not in only:
                continue
            sp.save_npz(path := f"{folder}/cost.npz", C)
            runs = [[w.time(path, k % SEEDS) for w in workers] for k in range(2 * SEEDS)]
            runs, settings = np.reshape(runs, (2, SEEDS, len(workers), 2)), []
            ours, *theirs = np.median(runs[..., 0].min(axis=0), axis=0)
            if mixing:
                seconds, rank = best_mixing(mixing, folder, C, runs[..., 1].max())
                theirs.append(seconds)
                settings = [f"{seconds * 1e3:.0f}", f"`-k {rank}`"]
                settings[1] = settings[1] if seconds < PATIENCE else "none arrived"
            for peer, seconds in zip(peers, theirs):
                ratios[peer][name] = seconds / ours
            cells = [name, f"{ours * 1e3:.1f}", f"{ours / units.product_unit(C):.0f}"]
            cells += [f"{ratios[peer][name]:.1f}" for peer in peers] + settings
            print("|", " | ".join(cells), "|", flush=True)
    for worker in workers:
        worker.close()
    for peer, table in ratios.items():
        worst, mean = min(table, key=table.get), geometric_mean(table.values())
        print(f"\nAgainst {peer}: geometric mean {mean:.1f}×; worst {worst}, {table[worst]:.1f}×.")


def products():
    """SciPy gets the graph as it comes, and we get it in the solver's order.

    Traffic counts a row of Y at each use.
    """
    big = np.ones(1 << 25)
    bandwidth = big.nbytes / timed(big.sum, 5)[0]
    print(f"One core reads memory in order at {bandwidth / 1e9:.1f} GB/s.\n")
    print("| nodes | edges | d | p | float64 | float32 | GB/s |\n" + "| --- " * 7 + "|")
    rng = np.random.default_rng(0)
    sizes = [(2_000, 20_000), (10_000, 40_000), (200_000, 1_000_000), (2_000_000, 10_000_000)]
    for (nodes, edges), d, p in [(s, 1, 16) for s in sizes] + [(s, 3, 4) for s in sizes[:3]]:
        source, target = rng.integers(nodes, size=(2, edges))
        given = BlockCSR.from_edges(nodes, source, target, rng.normal(size=(edges, d, d)))
        A, Y = sp.csr_array(given.to_scipy()), rng.normal(size=(nodes, d, p))
        repeats, order = 200 if edges < 100_000 else 5, given.coloured()[0]
        theirs, expected = timed(partial(A.dot, Y.reshape(-1, p)), repeats)
        matrix, seconds = given.renumbered(order, 1.0)[0], []
        for dtype in np.float64, np.float32:
            V, out = aligned(Y.shape, dtype), aligned(Y.shape, dtype)
            V[:] = Y[order]
            arrays = matrix.indptr, matrix.indices, matrix.blocks.astype(dtype), V, out
            seconds.append(timed(partial(product(d, p), 0, nodes, *arrays, 0), repeats)[0])
            assert np.allclose(out, expected.reshape(Y.shape)[order], atol=1e-4)
        traffic = len(matrix.blocks) * (4 + 8 * d * (d + p)) + Y.nbytes
        ratios = " | ".join(f"{theirs / ours:.1f}×" for ours in seconds)
        print(
            f"| {nodes:,} | {edges:,} | {d} | {p} | {ratios} | {traffic / seconds[0] / 1e9:.0f} |"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["relaxations", "products"])
    parser.add_argument("--mixing", type=os.path.abspath, metavar="PROGRAM")
    parser.add_argument("--release", type=units.package_folder, metavar="FOLDER")
    parser.add_argument("--only", nargs="+", metavar="NAME", help="of the relaxations")
    args = parser.parse_args()
    if unknown := set(args.parts) - {"relaxations", "products"}:
        parser.error(f"{min(unknown)} is no part; choose from relaxations, products")
    if "relaxations" in args.parts:
        relaxations(args.mixing, args.release, args.only)
    if "products" in args.parts:
        products()
