"""The SLAM back end on one thread: false loops, a growing graph, and reading pose files.

Arguments pick sections: robust, scales, harm, aliasing, bicocca, gnc, beacons, growth, reading.
The peers need the gtsam package.
"""

import os
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import gallery
import judges
import numpy as np
from public import DATA, present
from units import installed, timed

import graphsync as gs
from graphsync.errors import InputWarning

ROBOTS = DATA / "robots"
TIMES, TRUTH = "B25b_timestamps.txt", "Bicocca_2009-02-25b-GT-extended.csv"
SEEDS = 10
CAUCHY_WIDTHS = 0.1, 0.3, 1, 3


def solved(edges, **options):
    return gs.optimize_poses(gs.PoseGraph.from_arrays(*edges), threads=1, **options)


def drives(*names):
    """(name, edges) of those files that are there, or else of a generated drive."""
    paths = present(*(f"poses/{name}.g2o" for name in names))
    yield from ((path.stem, judges.read_g2o(path)) for path in paths)
    if not paths:
        yield "generated", laps()


def laps(poses=900, lap=300):
    """A planar drive round a circle, on which every fifth pose closes a loop with the next lap."""
    rng, node, again = np.random.default_rng(0), np.arange(poses), np.arange(0, poses - lap, 5)
    angle = 2 * np.pi * node / lap
    truth = gallery.planar(angle, 50 * np.c_[np.sin(angle), -np.cos(angle)])
    i, j = np.r_[node[:-1], again], np.r_[node[1:], again + lap]
    noise = gallery.planar(rng.normal(0, 0.005, len(i)), rng.normal(0, 0.05, (len(i), 2)))
    weights = np.full(len(i), 0.5 / 0.005**2), np.full(len(i), 1 / 0.05**2)
    return judges.Edges(i, j, np.linalg.inv(truth[i]) @ truth[j] @ noise, *weights)


def robust():
    print(f"False loops: of {SEEDS} seeds, those within 1% of the clean optimum on the true edges")
    print(f"{'file':10}{'false':>6}{'within':>8}{'worst':>10}{'median s':>10}")
    for name, clean in drives("intel", "CSAIL", "MIT"):
        best = solved(clean).value
        for fraction in (0.5, 0.7, 0.9):
            spoilt = (gallery.with_false_loops(clean, fraction, seed) for seed in range(SEEDS))
            results = [solved(edges, robust=True) for edges in spoilt]
            ratios = np.array([judges.pose_cost(clean, r.poses) / best for r in results])
            within, seconds = (ratios <= 1.01).sum(), np.median([r.seconds for r in results])
            print(f"{name:10}{fraction:6.0%}{within:8}{ratios.max():10.3f}{seconds:10.2f}")


def scales():
    print("Wrong weights, and one false loop on each of 5 seeds: false loops kept, true ones lost")
    for name, clean in drives("kitti_00", "CSAIL"):
        count, loops = len(clean.source), np.sum(abs(clean.source - clean.target) > 1)
        for factor in None, 1e-8, 1e8:
            kept = lost = 0
            for seed in range(5):
                *edges, kappa, tau = gallery.with_false_loops(clean, 1 / (loops + 1), seed)
                weights = (factor * kappa, factor * tau) if factor else (1, 1)
                rejected = solved([*edges, *weights], robust=True).rejected
                kept, lost = kept + (count not in rejected), lost + np.sum(rejected < count)
            print(f"{name:10}{f'times {factor:g}' if factor else 'all 1':14}{kept:3}{lost:3}")


def harm():
    print("Files as they are: edges, those rejected, the plain and the robust cost, metres moved")
    names = "MIT", "manhattan", "M3500b", "ringCity", "sphere2500", "parking-garage", "dlr"
    for path in present("robots/victoriaPark.txt", *(f"poses/{name}.g2o" for name in names)):
        graph = gs.read_pose_graph(path)
        plain, robust = (gs.optimize_poses(graph, robust=on, threads=1) for on in (False, True))
        moved = np.linalg.norm((robust.poses.array - plain.poses.array)[:, :, -1], axis=1).max()
        counts = f"{len(graph.edges):7}{len(robust.outliers):5}"
        print(f"{path.stem:16}{counts}{plain.value:10.5g}{robust.value:10.5g}{moved:7.2f}")


def with_false_run(edges, poses, seed, length=10):
    """`edges` and a run of false loops that agree, as if one stretch of the drive were another."""
    rng = np.random.default_rng(seed)
    i, j = rng.choice(len(poses) - length, (2, 1), replace=False) + np.arange(length)
    measurement = np.linalg.inv(poses[i]) @ poses[i[0]] @ np.linalg.inv(poses[j[0]]) @ poses[j]
    like = rng.choice(np.flatnonzero(abs(edges.source - edges.target) > 1), length)
    false = i, j, measurement, edges.rotation_weight[like], edges.translation_weight[like]
    return [np.concatenate(pair) for pair in zip(edges, false)]


def aliasing():
    print("A run of ten false loops that agree: of 3 seeds, those within 1% of the clean optimum")
    for name, clean in drives("intel", "kitti_00", "manhattan", "sphere2500"):
        best = solved(clean)
        spoilt = (with_false_run(clean, best.poses.array, seed) for seed in range(3))
        costs = [judges.pose_cost(clean, solved(edges, robust=True).poses) for edges in spoilt]
        print(f"{name:12}{np.sum(np.array(costs) <= 1.01 * best.value)}")


def trajectory_error(poses):
    """Metres from Bicocca's ground truth: the root mean square after the best rigid alignment."""
    times = np.loadtxt(ROBOTS / TIMES)[: len(poses)]
    truth = np.loadtxt(ROBOTS / TRUTH, delimiter=",")
    true = np.interp(times, truth[:, 0], truth[:, 1] + 1j * truth[:, 2])
    found = np.array([complex(*poses[k][:2, 2]) for k in range(len(times))])
    true, found = true - true.mean(), found - found.mean()
    turn = np.exp(1j * np.angle(np.vdot(found, true)))
    return np.sqrt(np.mean(abs(turn * found - true) ** 2))


def gtsam_cauchy(path, width):
    """(seconds, poses) of Levenberg-Marquardt, with Cauchy's kernel on every loop."""
    import gtsam

    read, start = gtsam.readG2o(str(path))
    factors, models = gtsam.NonlinearFactorGraph(), gtsam.noiseModel
    factors.addPriorPose2(0, start.atPose2(0), models.Isotropic.Sigma(3, 1e-3))
    for factor in map(read.at, range(read.size())):
        (i, j), noise = factor.keys(), factor.noiseModel()
        if abs(i - j) > 1:
            noise = models.Robust.Create(models.mEstimator.Cauchy.Create(width), noise)
        factors.add(gtsam.BetweenFactorPose2(i, j, factor.measured(), noise))
    seconds, values = timed(lambda: gtsam.LevenbergMarquardtOptimizer(factors, start).optimize(), 1)
    return seconds, {node: values.atPose2(node).matrix() for node in range(values.size())}


def bicocca():
    print("Bicocca, with a front end's own false loops: metres from the ground truth, and seconds")
    if len(present(f"robots/{TIMES}", f"robots/{TRUTH}")) < 2:
        return
    for path in present("robots/B25b_0.000.g2o", "poses/B25b_0.500.g2o"):
        rows = {}
        for weights in "se-sync", "gtsam":
            graph = gs.read_pose_graph(path, weights=weights)
            seconds, result = timed(partial(gs.optimize_poses, graph, robust=True, threads=1), 2)
            rows[f"{weights} weights, {len(result.outliers)} rejected"] = seconds, result.poses
        for width in CAUCHY_WIDTHS if installed("gtsam") else ():
            rows[f"GTSAM, Cauchy of width {width}"] = gtsam_cauchy(path, width)
        for name, (seconds, poses) in rows.items():
            print(f"{path.stem:12}{name:32}{trajectory_error(poses):7.3f}{seconds:7.2f}")


def gtsam_gnc(gtsam, edges):
    """GncLMOptimizer on the same cost, starting from the odometry, as its known inliers."""
    factors, start, trusted = gtsam.NonlinearFactorGraph(), gtsam.Values(), [0]
    factors.addPriorPose2(0, gtsam.Pose2(), gtsam.noiseModel.Isotropic.Sigma(3, 1e-3))
    start.insert(0, gtsam.Pose2())
    for i, j, T, kappa, tau in zip(edges.source.tolist(), edges.target.tolist(), *edges[2:]):
        noise = gtsam.noiseModel.Diagonal.Precisions(np.array([tau, tau, 2 * kappa]))
        step = gtsam.Pose2(T[0, 2], T[1, 2], np.arctan2(T[1, 0], T[0, 0]))
        if abs(i - j) == 1:
            trusted.append(factors.size())
        if j == i + 1 and not start.exists(j):
            start.insert(j, start.atPose2(i).compose(step))
        factors.add(gtsam.BetweenFactorPose2(i, j, step, noise))
    parameters = gtsam.GncLMParams()
    parameters.setKnownInliers(trusted)
    seconds, values = timed(gtsam.GncLMOptimizer(factors, start, parameters).optimize, 1)
    return seconds, {node: values.atPose2(node).matrix() for node in range(values.size())}


def gnc():
    if not installed("gtsam"):
        return
    import gtsam

    print("Half the loops false: seconds, and the true edges' cost over the clean optimum")
    for name, clean in drives("CSAIL", "intel"):
        edges, best = gallery.with_false_loops(clean, 0.5, 0), solved(clean).value
        ours, result = timed(lambda edges=edges: solved(edges, robust=True))
        theirs, poses = gtsam_gnc(gtsam, edges)
        costs = [judges.pose_cost(clean, found) / best for found in (result.poses, poses)]
        print(
            f"{name:10}graphsync {ours:.3f} s, {costs[0]:.3f}   GncLMOptimizer {theirs:.2f} s, "
            f"{costs[1]:.3f}   {theirs / ours:.0f}× faster (target 10×)"
        )


def beacons():
    print("Each pose sights 4 of 20 beacons: poses, false sightings, those misjudged, and seconds")
    for share in 0, 0.02:
        for poses in 500, 5000, 50_000:
            rng, drive = np.random.default_rng(0), laps(poses)
            graph = gs.PoseGraph.from_arrays(*(column[: poses - 1] for column in drive))
            angle = 2 * np.pi * np.arange(poses) / 300
            truth = gallery.planar(angle, 50 * np.c_[np.sin(angle), -np.cos(angle)])
            places = np.c_[rng.uniform(-60, 60, (20, 2)), np.ones(20)]
            seer = np.arange(poses).repeat(4)
            seen = np.argsort(rng.random((poses, 20)))[:, :4].ravel()
            points = np.einsum("eab,eb->ea", np.linalg.inv(truth)[seer, :2], places[seen])
            points += rng.normal(0, 0.1, points.shape)
            false = np.flatnonzero(rng.random(len(seer)) < share)
            points[false] = rng.uniform(-60, 60, (len(false), 2))
            graph = graph.with_landmarks(seer, seen + poses, points, 100)
            job = partial(gs.optimize_poses, graph, robust=True, threads=1)
            seconds, result = timed(job, 2 if poses < 10_000 else 1)
            wrong = np.setxor1d(result.rejected, poses - 1 + false)
            print(f"{poses:8}{len(false):6}{len(wrong):4}{seconds:8.2f}", flush=True)


def growth():
    name, edges = next(drives("city10000"))
    newer = np.maximum(edges.source, edges.target)
    early = newer <= newer.max() - 20
    before = solved([column[early] for column in edges])
    afresh, _ = timed(lambda: solved(edges), 7)
    grown, result = timed(lambda: solved(edges, init=before), 7)
    print(
        f"{name}, the last 20 poses: {1000 * afresh:.0f} ms afresh, {1000 * grown:.0f} ms with "
        f"init, {afresh / grown:.2f}× faster (target 1.3×), optimal={result.optimal}"
    )


def reading():
    print("Reading ten copies of a file's edges, over numpy.loadtxt (target: at most 2)")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "edges.g2o"
        for source in present("poses/city10000.g2o", "poses/torus3D.g2o"):
            lines = source.read_text().splitlines(keepends=True)
            edges = [line for line in lines if line.startswith("EDGE")]
            path.write_text("".join(edges * 10))
            columns = range(1, len(edges[0].split()))
            plain, _ = timed(lambda columns=columns: np.loadtxt(path, usecols=columns))
            ours, _ = timed(lambda: gs.read_pose_graph(path))
            print(f"{source.stem:10}{ours:.3f} s, {ours / plain:.2f}")


SECTIONS = {
    section.__name__: section
    for section in (robust, scales, harm, aliasing, bicocca, gnc, beacons, growth, reading)
}
if __name__ == "__main__":
    warnings.simplefilter("ignore", InputWarning)
    for wanted in sys.argv[1:] or SECTIONS:
        SECTIONS[wanted]()
