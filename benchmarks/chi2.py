"""The proven minimum of χ² on one thread, against GTSAM's Levenberg-Marquardt in the same run.

python benchmarks/chi2.py [--only NAME ...] [--city POSES]

Both sides start from a graph in memory, and use GTSAM's residual. GTSAM starts from the file's
vertices, and proves nothing. It gets the faster of its two sparse Cholesky solvers, and of two
initial dampings, among the settings that reach our χ² to 1e-4. `--city` solves one generated drive
with anisotropic information instead, and reports the time and the peak memory.
"""

import argparse
import resource
from functools import partial
from itertools import product
from statistics import geometric_mean

import gallery
import numpy as np
import units
from public import rows
from scipy.spatial.transform import Rotation
from threadpoolctl import threadpool_limits

import graphsync as gs

# The public files on which GTSAM reaches the global minimum.
FILES = "CSAIL", "intel", "manhattan", "kitti_00", "city10000", "sphere2500", "parking-garage"
SOLVERS = "MULTIFRONTAL_CHOLESKY", "SEQUENTIAL_CHOLESKY"
DAMPINGS = 1e-5, 1e-9


def anisotropic_city(poses, seed):
    """`gallery.city`, with standard deviations that differ threefold along random axes."""
    (source, target, *_), truth = gallery.city(poses, seed)
    rng, count = np.random.default_rng(seed), len(source)
    roots = np.zeros((count, 6, 6))
    for block, sigma in (slice(3), 0.05), (slice(3, 6), 0.01):
        axes = Rotation.random(count, rng).as_matrix()
        roots[:, block, block] = axes * sigma * np.array([1, 0.6, 1 / 3])
    errors = np.einsum("eab,eb->ea", roots, rng.normal(size=(count, 6)))
    noise = gallery.homogeneous(Rotation.from_rotvec(errors[:, 3:]).as_matrix(), errors[:, :3])
    steps = np.linalg.solve(truth[source], truth[target]) @ noise
    information = np.linalg.inv(roots @ roots.transpose(0, 2, 1))
    return gs.PoseGraph.from_arrays(source, target, steps, information=information, weights="gtsam")


def gtsam_seconds(path, d, chi2, repeats):
    """The least time in which any of the settings reaches this χ²."""
    import gtsam

    graph, start = gtsam.readG2o(str(path), d == 3)
    first = min(start.keys())
    noise = gtsam.noiseModel.Unit.Create(3 * d - 3)
    if d == 3:
        graph.add(gtsam.PriorFactorPose3(first, start.atPose3(first), noise))
    else:
        graph.add(gtsam.PriorFactorPose2(first, start.atPose2(first), noise))

    def solve(solver, damping):
        settings = gtsam.LevenbergMarquardtParams()
        settings.setLinearSolverType(solver)
        settings.setlambdaInitial(damping)
        return gtsam.LevenbergMarquardtOptimizer(graph, start, settings).optimize()

    times = {}
    for settings in product(SOLVERS, DAMPINGS):
        seconds, values = units.timed(partial(solve, *settings), 1)
        if 2 * graph.error(values) <= chi2 * (1 + 1e-4):
            times[settings] = seconds
    if not times:
        return np.inf, None
    best = min(times, key=times.get)
    default = times.get((SOLVERS[0], DAMPINGS[0]), np.nan)
    return min(times[best], units.best_time(partial(solve, *best), repeats)), default


def proven(graph):
    result = gs.optimize_poses(graph, cost="chi2", threads=1)
    assert result.optimal
    return result


def compare(only, repeats):
    paths = {row["path"].stem: row["path"] for row in rows("poses")}
    names = [name for name in only or FILES if name in paths]
    if not names:
        return at_scale(3000)
    has_gtsam = units.installed("gtsam")
    print(
        "| file | χ² | ms | times as fast as GTSAM, tuned | at its defaults |\n"
        + "| --- " * 5
        + "|"
    )
    ratios = []
    for name in names:
        graph = gs.read_pose_graph(paths[name], weights="gtsam")
        ours, result = units.timed(partial(proven, graph), repeats)
        theirs = np.nan, np.nan
        if has_gtsam:
            theirs = gtsam_seconds(paths[name], graph.dimension, result.value, repeats // 3)
        ratios.append(np.array(theirs, float) / ours)
        cells = f"{result.value:.7g}", f"{ours * 1e3:.1f}", *(f"{x:.1f}" for x in ratios[-1])
        print("|", name, "|", " | ".join(cells), "|", flush=True)
    if has_gtsam:
        for title, column in zip(("Tuned", "At its defaults"), np.transpose(ratios)):
            print(
                f"{title}: geometric mean {geometric_mean(column):.1f}×; worst {min(column):.1f}×."
            )


def at_scale(poses):
    proven(anisotropic_city(3000, 1))  # which loads the kernels
    graph = anisotropic_city(poses, 0)
    result = gs.optimize_poses(graph, cost="chi2", threads=1)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"{result}: gap {result.gap:.1e}, {result.seconds:.1f} s, {peak:.1f} GB at the peak")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", metavar="NAME")
    parser.add_argument("--city", type=int, metavar="POSES")
    parser.add_argument("--repeats", type=int, default=7, help="of our runs; the best counts")
    args = parser.parse_args()
    with threadpool_limits(1):
        if args.city:
            at_scale(args.city)
        else:
            compare(args.only, args.repeats)
