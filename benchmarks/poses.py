"""From arrays to the proven optimum of the chordal cost, on one thread.

python benchmarks/poses.py [--sesync MODULE] [--release FOLDER] [--only NAME ...]

MODULE is the file of SE-Sync's Python bindings (github.com/david-m-rosen/SE-Sync), and FOLDER holds
an earlier `graphsync` package. Reading a file is timed for nobody. SE-Sync gets the best of
`SETTINGS` for each file, among those with which it reports a global optimum within 1e-6 of ours.
"""

import argparse
import sys
from functools import partial
from pathlib import Path
from statistics import geometric_mean
from tempfile import TemporaryDirectory

import gallery
import judges
import numpy as np
import units
from public import rows
from threadpoolctl import threadpool_limits
from units import ROOT, Worker, timed

TOL = 1e-6
# SE-Sync's options, each with the values to try. They are tuned in turn, from the first of each.
# `r0` counts the columns beyond d, and `rel_func_decrease_tol` ends its descent.
SETTINGS = {
    "r0": [0, 1, 2],
    "reg_Chol_precon_max_cond": [1e9, 1e6, 1e12],
    "formulation": ["Simplified", "Explicit"],
    "rel_func_decrease_tol": [1e-6, 1e-4],
}

SOLVE = """
import numpy as np, graphsync as gs
def prepare(path):
    edges = list(np.load(path).values())
    def job():
        result = gs.optimize_poses(gs.PoseGraph.from_arrays(*edges), threads=1)
        assert result.optimal
        return result.value
    return job
"""


def cases():
    """(name, edges) of the public graphs on which SE-Sync is measured, or generated ones."""
    files = [row["path"] for row in rows("poses") if row["sesync_lu_units"]]
    generated = {"ring": gallery.ring(1000, 0), "city": gallery.city(3000, 0)[0]}
    return [(path.stem, judges.read_g2o(path)) for path in files] or list(generated.items())


def best_sesync(sesync, edges, value, repeats):
    """(seconds, settings). The time is infinite if no settings arrive."""
    _, ends = np.unique(np.r_[edges.source, edges.target], return_inverse=True)
    d, measurements = edges.measurement.shape[1] - 1, []
    for i, j, T, kappa, tau in zip(*ends.reshape(2, -1).tolist(), *edges[2:]):
        measurements.append(edge := sesync.RelativePoseMeasurement())
        edge.i, edge.j, edge.R, edge.t, edge.kappa, edge.tau = i, j, T[:d, :d], T[:d, d], kappa, tau

    def seconds(settings, limit):
        options = sesync.SESyncOpts()
        named = {"formulation": getattr(sesync.Formulation, settings["formulation"])}
        for name, setting in (settings | named | {"r0": d + settings["r0"]}).items():
            setattr(options, name, setting)
        options.num_threads, options.max_time = 1, limit
        # Its own clock leaves out the factorizations that set the problem up.
        setup, problem = timed(partial(sesync_problem, sesync, measurements, options), 1)
        result = sesync.SESync(problem, options)
        arrived = result.status == sesync.SESyncStatus.GlobalOpt
        exact = result.Fxhat <= value * (1 + TOL)
        return setup + result.total_computation_time if arrived and exact else np.inf

    chosen = {name: values[0] for name, values in SETTINGS.items()}
    best = seconds(chosen, 60)
    for name, values in SETTINGS.items():
        for trial in [chosen | {name: setting} for setting in values[1:]]:
            if (time := seconds(trial, min(best, 60))) < best:
                best, chosen = time, trial
    best = min([best, *(seconds(chosen, 60) for _ in range(repeats - 1))])
    return best, chosen | {"r0": d + chosen["r0"]}


def sesync_problem(sesync, measurements, options):
    kinds = options.formulation, options.projection_factorization, options.preconditioner
    return sesync.SESyncProblem(measurements, *kinds, options.reg_Chol_precon_max_cond)


def main(sesync, release, only, repeats):
    workers = [Worker(folder, SOLVE) for folder in [ROOT] + [release] * bool(release)]
    peers = ["the release"] * bool(release) + ["SE-Sync"] * bool(sesync)
    titles = ["file", "ms", *(f"times as fast as {peer}" for peer in peers)]
    titles += ["SE-Sync's ms", *SETTINGS] if sesync else [] if peers else ["LU units"]
    print("|", " | ".join(titles), "|\n" + "| --- " * len(titles) + "|")
    ratios = {peer: {} for peer in peers}
    with TemporaryDirectory() as folder:
        for name, edges in cases():
            if only and name not in only:
                continue
            np.savez(path := str(Path(folder, "edges.npz")), *edges)
            runs = np.array([[worker.time(path) for worker in workers] for _ in range(repeats)])
            (ours, *theirs), more = runs[..., 0].min(axis=0), []
            if sesync:
                seconds, settings = best_sesync(sesync, edges, runs[0, 0, 1], repeats)
                theirs.append(seconds)
                more = [f"{seconds * 1e3:.0f}"]
                more += [s if isinstance(s, str) else f"{s:g}" for s in settings.values()]
            if not peers:
                more = [f"{ours / units.lu_unit(edges):.2f}"]
            for peer, seconds in zip(peers, theirs):
                ratios[peer][name] = seconds / ours
            cells = [name, f"{ours * 1e3:.1f}", *(f"{ratios[peer][name]:.2f}" for peer in peers)]
            print("|", " | ".join(cells + more), "|", flush=True)
    for worker in workers:
        worker.close()
    for peer, table in ratios.items():
        worst, mean = min(table, key=table.get), geometric_mean(table.values())
        print(f"\nAgainst {peer}: geometric mean {mean:.2f}×; worst {worst}, {table[worst]:.2f}×.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sesync", type=Path, metavar="MODULE")
    parser.add_argument("--release", type=units.package_folder, metavar="FOLDER")
    parser.add_argument("--only", nargs="+", metavar="NAME")
    parser.add_argument("--repeats", type=int, default=7, help="of our runs; the best counts")
    args, bindings = parser.parse_args(), None
    if args.sesync:
        if not args.sesync.is_file():
            parser.error(f"{args.sesync} is no file; give the path of PySESync's library")
        sys.path.append(str(args.sesync.parent))
        import PySESync as bindings
    with threadpool_limits(1):
        main(bindings, args.release, args.only, args.repeats)
