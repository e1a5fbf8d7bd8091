"""Range-aided SLAM with no initial guess on one thread, against CORA in the same run.

python benchmarks/ranges.py [--cora PROGRAM] [--only NAME ...]

Our time includes the proven bound. Reading a file is timed for nobody. PROGRAM is a build of CORA
(github.com/MarineRoboticsGroup/cora) that takes a PyFG file and the number of starting columns
beyond the dimension, and prints "CORA took T seconds, cost: F" as CORA's own experiments do. CORA
gets the fastest start that reaches our cost to 1e-4. A run that exceeds the limit counts as taking
the limit.
"""

import argparse
import os
import re
import subprocess
import warnings
from functools import partial
from pathlib import Path
from statistics import geometric_mean, median

import gallery
import numpy as np
import units
from public import rows
from threadpoolctl import threadpool_limits

import graphsync as gs

EXTRA_COLUMNS = 1, 2, 3  # the first is CORA's own setting
SEEDS = 3


def beacons_on_a_ring(poses, seed):
    """A generated case: one lap with no loop closure, and ranges to four beacons."""
    rng = np.random.default_rng(seed)
    edges = gallery.ring(poses, seed)
    graph = gs.PoseGraph.from_arrays(*(part[:-1] for part in edges))
    places = poses / (2 * np.pi) * np.exp(2j * np.pi * np.arange(poses) / poses)
    beacons = poses / 10 * (rng.normal(size=4) + 1j * rng.normal(size=4))
    heard = rng.integers(4, size=poses)
    distances = np.abs(np.abs(places - beacons[heard]) + rng.normal(0, 0.3, poses))
    return graph.with_ranges(range(poses), poses + heard, distances, 0.3**-2)


def cora_seconds(program, path, cost, limit):
    """The time in which CORA reaches this cost (twice its own): (at its best start, as shipped)."""
    single = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    times = []
    for columns in EXTRA_COLUMNS:
        times.append(min(times, default=limit))
        try:
            command = [program, path, str(columns)]
            done = subprocess.run(command, capture_output=True, env=single, timeout=times[-1])
        except subprocess.TimeoutExpired:
            continue
        found = re.search(rb"CORA took (\S+) seconds, cost: (\S+)", done.stdout)
        if found and 2 * float(found[2]) <= cost * (1 + 1e-4):
            times[-1] = float(found[1])
    return min(times), times[0]


def main(cora, only, limit):
    cases = [row for row in rows("ranges") if not only or row["path"].stem in only]
    titles = "file", "cost", "bound", "CORA's relaxation", "seconds"
    titles += "times as fast as CORA, tuned", "as shipped"
    print("|", " | ".join(titles), "|\n" + "| --- " * len(titles) + "|")
    ratios = []
    for row in cases or [{}]:
        path = row.get("path")
        graph = gs.read_pose_graph(path) if path else beacons_on_a_ring(500, 0)
        solve = partial(gs.optimize_poses, graph, threads=1)
        if not ratios:
            solve()  # which loads the kernels
        runs = [units.timed(partial(solve, seed=seed), 1) for seed in range(SEEDS)]
        seconds = median(seconds for seconds, _ in runs)
        cost = max(result.value for _, result in runs)
        bound = min(result.bound for _, result in runs)
        theirs = cora_seconds(cora, path, cost, limit) if cora and path else (np.nan, np.nan)
        ratios.append([time / seconds for time in theirs])
        cells = [f"{cost:.6g}", f"{bound:.6g}", row.get("cora_relaxation", ""), f"{seconds:.2f}"]
        cells += [f"{'over ' * (time == limit)}{time / seconds:.1f}" for time in theirs]
        print("|", path.stem if path else "ring", "|", " | ".join(cells), "|", flush=True)
    if cora and cases:
        for title, column in zip(("Tuned", "As shipped"), zip(*ratios)):
            print(
                f"{title}: geometric mean {geometric_mean(column):.1f}×; worst {min(column):.1f}×."
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cora", type=Path, metavar="PROGRAM")
    parser.add_argument("--only", nargs="+", metavar="NAME")
    parser.add_argument("--limit", type=float, default=45, help="seconds for one run of CORA")
    args = parser.parse_args()
    warnings.simplefilter("ignore")  # notices about ambiguous beacons
    with threadpool_limits(1):
        main(args.cora, args.only, args.limit)
