"""The time for all marginal covariances as a graph with random long loops grows, on one thread.

    python benchmarks/covariances.py

Such loops fill the Cholesky factor, so its cost grows with the cube of their number. The inversion
needs twice the arithmetic of the factorization, and so the two are shown apart.
"""

import numpy as np
from gallery import planar
from threadpoolctl import threadpool_limits
from units import timed

import graphsync as gs
from graphsync.problems.poses.least_squares.covariances import Marginals


def chain_with_loops(poses, loops):
    """A planar chain of random poses with exact measurements, and those poses."""
    rng = np.random.default_rng(0)
    truth = planar(rng.uniform(-np.pi, np.pi, poses), rng.normal(size=(poses, 2)))
    source = np.r_[np.arange(poses - 1), rng.integers(poses, size=loops)]
    target = np.r_[np.arange(1, poses), rng.integers(poses, size=loops)]
    measured = np.linalg.inv(truth[source]) @ truth[target]
    return gs.PoseGraph.from_arrays(source, target, measured), truth


def measure(poses):
    graph, truth = chain_with_loops(poses, poses // 5)
    factoring, marginals = timed(lambda: Marginals(graph, truth), 2)
    inverting, _ = timed(lambda: marginals.of(None), 2)
    print(f"{poses:6,} poses: {factoring:.3f} s to order and factor, {inverting:.3f} s to invert")


if __name__ == "__main__":
    with threadpool_limits(1):
        measure(2000)
        measure(20_000)
