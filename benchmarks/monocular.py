"""Sim(3) with no initial guess, against GTSAM's Levenberg-Marquardt started from the truth.

    python benchmarks/monocular.py [POSES...]

Both run on one thread. Our time includes building the graph from arrays, and the bound. GTSAM's is
that of its optimizer alone, with the faster of its two orderings. Both χ² are GTSAM's own figures.
"""

import sys

import numpy as np
from scipy.linalg import expm
from scipy.spatial.transform import Rotation
from units import installed, timed

import graphsync as gs

SIGMAS = np.repeat([0.03, 0.01, 0.02], [3, 3, 1])  # of translation, rotation and log scale
LAPS = 3
LOOP_SPACING = 40


def camera(poses, seed):
    """A wobbling camera on a circle, whose scale drifts. Returns its edges and its true poses."""
    rng = np.random.default_rng(seed)
    lap = poses // LAPS
    heading = 2 * np.pi * np.arange(poses) / lap
    turns = Rotation.from_euler("z", heading[:, None]) * Rotation.from_rotvec(
        rng.normal(0, 0.1, (poses, 3))
    )
    drift = np.cumsum(rng.normal(1.5 / poses, 0.005, poses))
    truth = np.tile(np.eye(4), (poses, 1, 1))
    truth[:, :3, :3] = np.exp(drift)[:, None, None] * turns.as_matrix()
    truth[:, 0, 3] = lap / (2 * np.pi) * np.sin(heading)
    truth[:, 1, 3] = lap / (2 * np.pi) * (1 - np.cos(heading))

    pairs = [(k, k + ahead) for ahead in (1, 2) for k in range(poses - ahead)]
    pairs += [(k, k + lap) for k in range(0, poses - lap, LOOP_SPACING)]
    source, target = np.array(pairs).T
    noise = rng.normal(0, SIGMAS, (len(pairs), 7))
    generators = np.zeros((len(pairs), 4, 4))
    generators[:, :3, :3] = np.cross(np.eye(3), noise[:, None, 3:6])
    generators[:, :3, :3] += noise[:, 6, None, None] * np.eye(3)
    generators[:, :3, 3] = noise[:, :3]
    measured = np.linalg.inv(truth[source]) @ truth[target] @ expm(generators)
    return (source, target, measured), truth


def with_gtsam(edges, truth, result):
    """GTSAM's seconds and χ², and its χ² of our result."""
    import gtsam

    def similarity(T):
        scale = np.cbrt(np.linalg.det(T))
        return gtsam.Similarity3(T[:3, :3] / scale, T[:3, 3] / scale, scale)

    noise = gtsam.noiseModel.Diagonal.Sigmas(SIGMAS[[3, 4, 5, 0, 1, 2, 6]])
    factors, start = gtsam.NonlinearFactorGraph(), gtsam.Values()
    for i, j, Z in zip(*edges):
        factors.add(gtsam.BetweenFactorSimilarity3(i, j, similarity(Z), noise))
    for node, T in enumerate(truth):
        start.insert(node, similarity(T))
    runs = []
    for ordering in "COLAMD", "METIS":
        settings = gtsam.LevenbergMarquardtParams()
        settings.setOrderingType(ordering)
        optimizer = gtsam.LevenbergMarquardtOptimizer
        runs.append(timed(lambda s=settings, o=optimizer: o(factors, start, s).optimize(), 2))
    seconds, values = min(runs, key=lambda run: run[0])
    return seconds, 2 * factors.error(values), 2 * factors.error(result.to_gtsam())


def compare(edges, truth):
    def solve():
        graph = gs.PoseGraph.from_arrays(*edges, information=np.diag(SIGMAS**-2), similarity=True)
        return gs.optimize_poses(graph, threads=1)

    seconds, result = timed(solve, 4)
    line = f"{len(truth):6,} poses: {1e3 * seconds:7.1f} ms, χ² {result.value:.4f}"
    line += f", bound {result.bound / result.value:.0%} of that"
    if installed("gtsam"):
        theirs, their_value, our_value = with_gtsam(edges, truth, result)
        line += f"; GTSAM {1e3 * theirs:.1f} ms ({theirs / seconds:.1f}× ours)"
        line += f", χ² {their_value:.4f} against our {our_value:.4f}"
    print(line, flush=True)


if __name__ == "__main__":
    for count in map(int, sys.argv[1:] or [300, 3000]):
        compare(*camera(count, seed=0))
