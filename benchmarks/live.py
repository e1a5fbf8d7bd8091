"""Replay drives pose by pose on one thread, beside GTSAM's iSAM2 at its default settings.

A step adds the pose's edges, updates, and reads the newest pose. Both sides get the full
information matrices, and each has its measurements ready as its own objects. Arguments pick
sections: speed, covariance, false, bicocca, gps, marginals.
"""

import os
import resource
import sys
import warnings
from time import perf_counter
from typing import NamedTuple

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import gallery
import judges
import numpy as np
from public import present
from slam import TIMES, TRUTH, laps, trajectory_error
from units import installed, timed

import graphsync as gs
from graphsync.errors import InputWarning
from graphsync.problems.poses.graph.information import columns

FILES = "intel", "manhattan", "kitti_00", "M3500_3", "parking-garage", "sphere2500"
CAUCHY_WIDTHS = 0.3, 1, 3


class Drive(NamedTuple):
    source: np.ndarray
    target: np.ndarray
    measurement: np.ndarray
    information: np.ndarray

    @classmethod
    def of(cls, graph):
        edges, ids = graph.edges, np.array(graph.nodes)
        information = edges.information_or_weights(0.5)[:, columns(edges.freedom)]
        return cls(ids[edges.source], ids[edges.target], edges.measurement, information)

    def graph(self):
        return gs.PoseGraph.from_arrays(*self[:3], information=self.information, weights="gtsam")

    def steps(self):
        """For each pose but the first, the rows of its edges to earlier ones, the nearest first."""
        newer = np.maximum(self.source, self.target)
        rows = np.lexsort((abs(self.source - self.target), newer))
        return np.split(rows, np.flatnonzero(np.diff(newer[rows])) + 1)

    def with_false_loops(self, fraction, seed):
        """Random loops are added, each with the information of a true one."""
        rows = np.arange(len(self.source))  # these travel in place of the weights
        *edges, like, _ = gallery.with_false_loops(
            judges.Edges(*self[:3], rows, rows), fraction, seed
        )
        return Drive(*edges, self.information[like])


def drives(*names):
    """(name, drive) of those files that are there, or else of a generated drive."""
    paths = present(*(f"poses/{name}.g2o" for name in names))
    yield from ((path.stem, Drive.of(gs.read_pose_graph(path))) for path in paths)
    if not paths:
        yield "generated", Drive.of(gs.PoseGraph.from_arrays(*laps()))


def replay(drive, covariance=False, robust=False):
    """(the seconds of each step, the final poses)"""
    live, seconds = gs.IncrementalPoses(weights="gtsam", robust=robust, threads=1), []
    edges = list(zip(drive.source.tolist(), drive.target.tolist(), *drive[2:]))
    # The first measurement in a process loads the kernels. That is done before the clock runs.
    gs.IncrementalPoses().add_edge(*edges[0][:3])
    for rows in drive.steps():
        added = [edges[row] for row in rows]
        start = perf_counter()
        for u, v, measurement, information in added:
            live.add_edge(u, v, measurement, information=information)
        live.update()
        live.pose(max(u, v))
        if covariance:
            live.covariance(max(u, v))
        seconds.append(perf_counter() - start)
    return np.array(seconds), live.poses


def gtsam_parts(drive, cauchy=None):
    """(the factors, their measurements, a prior on the first pose)"""
    import gtsam

    d, models = drive.measurement.shape[1] - 1, gtsam.noiseModel
    kind, between = getattr(gtsam, f"Pose{d}"), getattr(gtsam, f"BetweenFactorPose{d}")
    factors, moves = [], []
    for i, j, T, information in zip(*drive):
        moves.append(kind(*T[:2, 2], np.arctan2(T[1, 0], T[0, 0])) if d == 2 else kind(T))
        # GTSAM lists a 3D pose's rotation first.
        noise = models.Gaussian.Information(np.roll(information, 3, (0, 1)))
        if cauchy and abs(i - j) > 1:
            noise = models.Robust.Create(models.mEstimator.Cauchy.Create(cauchy), noise)
        factors.append(between(i, j, moves[-1], noise))
    first, noise = int(drive.source.min()), models.Isotropic.Sigma(3 * d - 3, 1e-6)
    return factors, moves, getattr(gtsam, f"PriorFactorPose{d}")(first, kind(), noise)


def replay_isam2(drive, covariance=False, cauchy=None):
    try:
        return replay_isam2_by("CHOLESKY", drive, covariance, cauchy)
    except RuntimeError:
        print("On the next drive iSAM2 finds its system indeterminate, so it runs with QR instead.")
        return replay_isam2_by("QR", drive, covariance, cauchy)


def replay_isam2_by(factorization, drive, covariance, cauchy):
    """The same as `replay`, with Cauchy's kernel of this width on the loops if one is given."""
    import gtsam

    factors, moves, prior = gtsam_parts(drive, cauchy)
    parameters = gtsam.ISAM2Params()
    parameters.setFactorization(factorization)
    isam, seconds = gtsam.ISAM2(parameters), []
    read = getattr(isam, f"calculateEstimate{type(moves[0]).__name__}")
    graph, values = gtsam.NonlinearFactorGraph(), gtsam.Values()
    graph.add(prior)
    values.insert(prior.keys()[0], prior.prior())
    isam.update(graph, values)
    for rows in drive.steps():
        i, j, move = int(drive.source[rows[0]]), int(drive.target[rows[0]]), moves[rows[0]]
        start = perf_counter()
        graph, values = gtsam.NonlinearFactorGraph(), gtsam.Values()
        for row in rows:
            graph.add(factors[row])
        values.insert(max(i, j), read(min(i, j)).compose(move if i < j else move.inverse()))
        isam.update(graph, values)
        read(max(i, j))
        if covariance:
            isam.marginalCovariance(max(i, j))
        seconds.append(perf_counter() - start)
    estimate = isam.calculateEstimate()
    at = getattr(estimate, f"at{type(moves[0]).__name__}")
    return np.array(seconds), {node: at(node).matrix() for node in list(estimate.keys())}


def row(*cells):
    print("|", " | ".join(cells), "|", flush=True)


def header(title, *cells):
    print(f"\n{title}")
    row(*cells)
    row(*["---"] * len(cells))


def milliseconds(seconds):
    figures = seconds.mean(), np.median(seconds), seconds.max()
    return " / ".join(f"{1e3 * figure:.3g}" for figure in figures)


def speed(covariance=False):
    title = "Milliseconds a step (mean / median / slowest), and the final χ² over its proven bound"
    header(title, "drive", "graphsync", "excess", "iSAM2", "excess", "times as fast")
    has_peer, ratios = installed("gtsam"), []
    for name, drive in drives(*FILES):
        graph = drive.graph()
        bound = gs.optimize_poses(graph, cost="chi2", threads=1).bound
        runs = [replay(drive, covariance)] + [
            replay_isam2(drive, covariance) for _ in [0] * has_peer
        ]
        cells = []
        for seconds, poses in runs:
            cells += [milliseconds(seconds), f"{gs.edge_chi2(graph, poses).sum() / bound - 1:.3%}"]
        if has_peer:
            ratios.append(runs[1][0].sum() / runs[0][0].sum())
            cells.append(f"{ratios[-1]:.1f}")
        row(name, *cells)
    if ratios:
        row("geometric mean", "", "", "", "", f"{np.exp(np.log(ratios).mean()):.1f}")


def covariance():
    print("\nWith the newest pose's covariance at every step:", end="")
    speed(covariance=True)


def false():
    title = "False loops: the furthest that a pose ends from the clean map, over the map's size"
    header(title, "drive", "false", "distance", "ms a step")
    for name, drive in drives("kitti_00", "intel", "manhattan"):
        clean = replay(drive)[1].array[:, :-1, -1]
        for fraction in 0.1, 0.3, 0.5:
            seconds, poses = replay(drive.with_false_loops(fraction, 0), robust=True)
            distance = np.linalg.norm(poses.array[:, :-1, -1] - clean, axis=1).max()
            share = distance / np.ptp(clean, axis=0).max()
            row(name, f"{fraction:.0%}", f"{share:.3%}", milliseconds(seconds))


def bicocca():
    header("Bicocca, with its front end's false loops", "file", "method", "error", "ms a step")
    if len(present(f"robots/{TIMES}", f"robots/{TRUTH}")) < 2:
        return
    for path in present("robots/B25b_0.000.g2o", "poses/B25b_0.500.g2o"):
        drive = Drive.of(gs.read_pose_graph(path))
        runs = {"graphsync": replay(drive, robust=True)}
        for width in CAUCHY_WIDTHS if installed("gtsam") else ():
            runs[f"iSAM2, Cauchy of width {width}"] = replay_isam2(drive, cauchy=width)
        for method, (seconds, poses) in runs.items():
            row(path.stem, method, f"{trajectory_error(poses):.2f} m", milliseconds(seconds))


def gps(poses=100_000):
    """A winding 3D drive with a fix of 1.5 m at every pose. Run it alone, for the memory."""
    rng, live = np.random.default_rng(0), gs.IncrementalPoses(threads=1)
    odometry = np.diag([0.03**-2] * 3 + [0.003**-2] * 3)
    here, seconds, first_memory = np.eye(4), [], 0.0
    header("A drive with GPS", "poses", "ms a step since the last row", "more memory, MB")
    for k in range(poses):
        if k % 50 == 0:
            step = np.eye(4)
            turn = rng.choice([0, 0, 0.03, -0.03], 1)
            step[:2, :2] = gallery.planar(turn, np.zeros((1, 2)))[0, :2, :2]
            step[0, 3] = 1
        here = here @ step
        noise = rng.normal(0, 0.0015, (3, 3))
        noise = (noise - noise.T) / np.sqrt(2)  # Cayley's map makes a rotation of twice this angle
        error = np.eye(4)
        error[:3, :3] = np.linalg.solve(np.eye(3) - noise, np.eye(3) + noise)
        error[:3, 3] = rng.normal(0, 0.03, 3)
        measured, fix = step @ error, here[:3, 3] + rng.normal(0, 1.5, 3)
        start = perf_counter()
        live.add_edge(k, k + 1, measured, information=odometry)
        live.add_position(k + 1, fix, 1.5**-2)
        live.update()
        live.pose(k + 1)
        seconds.append(perf_counter() - start)
        memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        if k == 0:  # the first step loads the kernels
            seconds, first_memory = [], memory
        if k + 1 in (poses // 100, poses // 10, poses // 2, poses):
            row(f"{k + 1:,}", milliseconds(np.array(seconds)), f"{memory - first_memory:.0f}")
            seconds = []


def marginals():
    """All covariances of a finished map, beside GTSAM's `Marginals`."""
    if not installed("gtsam"):
        return
    import gtsam

    name, drive = next(drives("sphere2500"))
    factors, _, prior = gtsam_parts(drive)
    graph, theirs = drive.graph(), gtsam.NonlinearFactorGraph()
    for factor in [*factors, prior]:
        theirs.add(factor)
    result = gs.optimize_poses(graph, cost="chi2", threads=1)
    values, later = result.to_gtsam(), graph.nodes[1:]

    def peer():
        found = gtsam.Marginals(theirs, values)
        return [found.marginalCovariance(node) for node in later]

    seconds, ours = timed(lambda: gs.pose_covariances(graph, result))
    peer_seconds, wanted = timed(peer, 1)
    wanted = np.roll(wanted, 3, (1, 2))
    miss = np.linalg.norm([ours[node] for node in later] - wanted, axis=(1, 2))
    worst = (miss / np.linalg.norm(wanted, axis=(1, 2))).max()
    print(f"\nAll covariances of {name}: {seconds:.3g} s, and GTSAM's {peer_seconds:.3g} s.")
    print(f"They agree to {worst:.2%}.")


SECTIONS = {
    section.__name__: section for section in (gps, speed, covariance, false, bicocca, marginals)
}
if __name__ == "__main__":
    warnings.simplefilter("ignore", InputWarning)
    for wanted in sys.argv[1:] or SECTIONS:
        SECTIONS[wanted]()
