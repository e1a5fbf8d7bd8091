"""max_cut on one thread, against the best known cuts. Times leave compilation out.

    GRAPHSYNC_DATA=... python benchmarks/cuts.py PART [FILE ...] [--release FOLDER] [--seconds S]

search: beside D-Wave's annealing (pip install dwave-samplers), which gets three times our time.
bounds: the default bound and time, beside those of the `graphsync` package in FOLDER.
exact:  the bound after `exact=True` and 20 seconds.
long:   the cut after a search of 60 seconds.
"""

import argparse
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import gallery
import judges
import numpy as np
import scipy.sparse as sp
import units
from public import rows
from units import timed

import graphsync as gs

USUAL_SWEEPS = 1000  # the peer's default for one read
HIGH_EFFORT = 10
SEEDS = 5
BOUNDED = ["G11", "G32", "G57", "G67", "G81", "G14", "G35", "G51", "G1", "G22", "G55", "million"]
HARD = ["G22", "G35", "G55", "G63", "G67", "G70", "G81"]
WORKER = """
import scipy.sparse as sp, graphsync as gs
def prepare(path, seed):
    A = sp.csr_array(sp.load_npz(path))
    return lambda: gs.max_cut(A, threads=1, seed=seed).bound
"""


def cases(names):
    """(name, graph, best known cut). That of a million random edges is the one we find."""
    for row in rows("maxcut"):
        if not names or row["file"] in names:
            yield row["file"], judges.read_gset(row["path"]), float(row["best_cut"])
    if not names or "million" in names:
        A = gallery.random_graph(200_000, 1_000_000, seed=0)
        yield "million", A, gs.max_cut(A, threads=1).value


def checked_cut(A, effort=1, **options):
    cut = gs.max_cut(A, effort, threads=1, **options)
    assert np.isclose(cut.value, judges.cut_value(A, cut.labels))
    return cut


def dwave_cuts(A, seconds):
    """The peer's cuts in about `seconds` each: by one long anneal, and by many usual ones."""
    import dimod
    from dwave.samplers import SimulatedAnnealingSampler

    edges = sp.triu(A).tocoo()
    couplings = edges.row, edges.col, edges.data
    model = dimod.BQM.from_numpy_vectors(np.zeros(A.shape[0]), couplings, 0, "SPIN")

    def sample(reads, sweeps):
        found = SimulatedAnnealingSampler().sample(
            model, num_reads=reads, num_sweeps=sweeps, seed=0
        )
        best = found.first.sample
        side = np.array([best[node] for node in range(A.shape[0])])
        return judges.cut_value(A, side), found.info["timing"]["sampling_ns"] / 1e9

    reads = seconds / sample(1, USUAL_SWEEPS)[1]  # its set-up is not charged
    once = sample(1, max(1, round(reads * USUAL_SWEEPS)))[0]
    return once, sample(max(1, round(reads)), USUAL_SWEEPS)[0]


def search(args):
    has_peer = units.installed("dwave")
    columns = "default", "seconds", "D-Wave long", "D-Wave many", f"effort {HIGH_EFFORT}", "seconds"
    print(f"{'file':18}", *(f"{column:>12}" for column in columns))
    table, forms = [], [".3%", ".2f", ".3%", ".3%", ".3%", ".2f"]
    for name, A, best in cases(args.files or [row["file"] for row in rows("maxcut")] or None):
        seconds, cut = timed(partial(checked_cut, A), 2)
        long, many = dwave_cuts(A, 3 * seconds) if has_peer else (np.nan, np.nan)
        longer, more = timed(partial(checked_cut, A, HIGH_EFFORT), 1)
        table.append(
            [cut.value / best, seconds, long / best, many / best, more.value / best, longer]
        )
        print(f"{name:18}", *(f"{x:12{form}}" for x, form in zip(table[-1], forms)))
    print(f"{'mean':18}", *(f"{x:12{form}}" for x, form in zip(np.mean(table, axis=0), forms)))


def bounds(args):
    """Medians over the seeds, of runs that take turns."""
    workers = [units.Worker(folder, WORKER) for folder in (units.ROOT, args.release) if folder]
    print("file, bound above the best cut, seconds; the same for a release; the ratio of times")
    with TemporaryDirectory() as folder:
        for name, A, best in cases(args.files or BOUNDED):
            sp.save_npz(path := str(Path(folder, "graph.npz")), A, compressed=False)
            runs = [[worker.time(path, seed) for worker in workers] for seed in range(SEEDS)]
            medians = np.median(runs, axis=0)
            cells = [f"{bound / best - 1:8.4%} {seconds:7.3f}" for seconds, bound in medians]
            ratios = [f"{medians[0, 0] / seconds:6.2f}" for seconds in medians[1:, 0]]
            print(f"{name:8}", *cells, *ratios, flush=True)
    for worker in workers:
        worker.close()


def exact(args):
    for name, A, best in cases(args.files or BOUNDED):
        checked_cut(A)
        cut = checked_cut(A, exact=True, time_limit=args.seconds or 20)
        verdict = "proven optimal" if cut.optimal else f"{best - cut.value:g} under the best known"
        bound = f"bound {cut.bound / best - 1:.3%} above, by {cut.proof.proof}"
        print(f"{name:8} {cut.seconds:5.1f} s, {bound}; {verdict}", flush=True)


def long(args):
    for name, A, best in cases(args.files or HARD):
        checked_cut(A)
        cut = checked_cut(A, 1e6, time_limit=args.seconds or 60)
        print(f"{name:8} {cut.seconds:5.1f} s, {cut.value:g} of {best:g}", flush=True)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (search, bounds, exact, long)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("part", choices=parts, nargs="?", default="search")
    parser.add_argument("files", nargs="*", help='names from maxcut/reference.csv, or "million"')
    parser.add_argument("--release", type=units.package_folder, metavar="FOLDER")
    parser.add_argument("--seconds", type=float, help="the time limit of exact and long")
    arguments = parser.parse_args()
    parts[arguments.part](arguments)
