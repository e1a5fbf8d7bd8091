"""Runs one job on varied inputs and options: `python every_job.py JOB`.

`test_closed_kernels.py` runs it after `graphsync compile`. The inputs are chosen to reach the code
for large problems, unusual shapes and unusual arrays. The answers are judged by other tests.
"""

import json
import sys
import tempfile
import warnings
from pathlib import Path

import gallery
import judges
import networkx as nx
import numpy as np
import scipy.sparse as sp

import graphsync as gs
from graphsync.compiling.catalogue import entries_of
from graphsync.kernels.compiler.dispatch import Kernel

rng = np.random.default_rng(0)


def read_only(A):
    A = sp.csr_array(A, copy=True)
    for array in A.data, A.indices, A.indptr:
        array.flags.writeable = False
    return A


def weighted(A, weights):
    upper = sp.triu(A, 1, format="csr")
    upper.data = weights(upper.nnz) + 0.0
    return upper + upper.T


def graphs():
    small = gallery.random_graph(300, 1200, 0)
    yield nx.petersen_graph()
    yield nx.disjoint_union(nx.karate_club_graph(), nx.path_graph(40))
    yield nx.barabasi_albert_graph(1500, 3, seed=0)
    yield read_only(small)
    yield np.asfortranarray(gallery.random_graph(60, 900, 0).toarray().astype(np.float32))
    yield weighted(small, lambda count: rng.integers(1, 1000, count))
    yield weighted(small, lambda count: 10 ** rng.uniform(-6, 6, count))
    yield weighted(small, rng.standard_normal)
    yield gallery.spin_glass(25, 0)


def files(folder):
    """Large edge lists, of numbers and of names."""
    ends = rng.integers(30_000, size=(400_000, 2))
    for name, form in ("numbers.txt", "%d %d"), ("names.csv", "n%d,n%d"):
        np.savetxt(folder / name, ends, form)
        yield gs.read_graph(folder / name)


def maxcut(folder):
    for G in graphs():
        cut = gs.max_cut(G, samples=3)
        gs.verify(G, cut.labels)
        gs.max_cut(G, exact=True, init=cut, time_limit=2)
        gs.save_solution(folder / "cut.npz", cut)
        gs.check_proof(G, folder / "cut.npz")
    A = gallery.random_graph(3000, 12_000, 0)
    for options in {"max_rank": 1}, {"max_rank": 5}, {"max_rank": 13}, {"method": "rtr"}:
        gs.max_cut(A, effort=0.1, tol=1e-3, **options)
    gs.max_cut(A, effort=0.1, init=rng.normal(size=(3000, 11)), threads=2)
    for G in *files(folder), gallery.random_graph(150_000, 600_000, 0):
        gs.max_cut(G, effort=0.01, threads=2)


def qubo(folder):
    Q = rng.integers(-50, 50, (80, 80))
    one_hot = np.kron(np.eye(12), 1 - 2 * np.eye(12)) + np.kron(1 - 2 * np.eye(12), np.eye(12))
    penalties = 100 * (one_hot + np.eye(144)) + rng.integers(5, size=(144, 144))
    for model in Q, Q.T, Q / 7, Q * 10**9, sp.random(600, 600, 0.005, random_state=0), penalties:
        found = gs.solve_qubo(model, maximize=model is not penalties, samples=5)
        gs.solve_qubo(model, exact=True, init=found, time_limit=2)
    gs.solve_ising(rng.normal(size=400), sp.triu(gallery.spin_glass(20, 0)), offset=3)


def communities(folder):
    for G in graphs():
        found = gs.detect_communities(G)
        gs.verify(G, found.labels, objective="modularity")
        for options in {"k": 2}, {"k": 5}, {"max_size": 8}, {"min_size": 3}, {"min_groups": 9}:
            gs.detect_communities(G, effort=0.25, **options)
        gs.detect_communities(G, objective="cpm", resolution=0.05, bound=False)
    karate = nx.karate_club_graph()
    gs.detect_communities(karate, exact=True, fixed={0: "a", 33: "b"})
    gs.detect_communities(nx.gnp_random_graph(300, 0.03, 0, directed=True), directed=True)
    large = gallery.towns(80_000, 400_000, 0)
    gs.detect_communities(large, effort=0.25, threads=2)
    gs.detect_communities(gallery.towns(3000, 15_000, 0), resolution="auto")
    gs.community_hierarchy(gallery.towns(3000, 15_000, 0), 30)


def with_information(edges, noise=0.0):
    """A pose graph whose information matrices are not isotropic."""
    d = edges.measurement.shape[1] - 1
    root = np.eye(3 * d - 3) + 0.1 * rng.normal(size=(len(edges.source), 3 * d - 3, 3 * d - 3))
    measurement = edges.measurement.copy()
    turns = gallery.planar(noise * rng.normal(size=len(root)), np.zeros((len(root), 2)))[:, :2, :2]
    measurement[:, :d, :2] = measurement[:, :d, :2] @ turns
    information = 400 * root @ root.transpose(0, 2, 1)
    return gs.PoseGraph.from_arrays(*edges[:2], measurement, information=information)


def flat_city(poses):
    edges, truth = gallery.city(poses, 0)
    flat = gallery.planar(np.arctan2(truth[:, 1, 0], truth[:, 0, 0]), truth[:, :2, 3])
    count = len(edges.source)
    noise = gallery.planar(rng.normal(0, 0.02, count), rng.normal(0, 0.02, (count, 2)))
    return edges._replace(
        measurement=np.linalg.inv(flat[edges.source]) @ flat[edges.target] @ noise
    )


def poses(folder):
    for edges in flat_city(40), flat_city(6000), gallery.city(40, 0)[0], gallery.city(4000, 0)[0]:
        graph = with_information(edges)
        for options in {}, {"cost": "chi2"}, {"rotations_only": True}, {"refine": True}:
            result = gs.optimize_poses(graph, threads=2, **options)
        gs.pose_covariances(graph, result)
        gs.edge_chi2(graph, result.poses)
        gs.verify(graph, result.poses, cost="chi2")
        gs.write_poses(folder / "poses.g2o", graph, result)
        gs.optimize_poses(gs.read_pose_graph(folder / "poses.g2o"), init=result)
        ranged = graph.with_ranges([0, 3, 5], [20, 30, 25], [3.0, 2.0, 4.0])
        gs.optimize_poses(ranged, time_limit=3)
        gs.optimize_poses(graph.with_fixed([0, 9], [result.poses[0], result.poses[9]]))
    for edges in flat_city(300), gallery.city(300, 0)[0]:
        for options in {}, {"max_rank": 5}, {"max_rank": 7}, {"cost": "chi2"}, {"robust": True}:
            gs.optimize_poses(with_information(edges, noise=1.5), time_limit=3, **options)
        gs.optimize_poses(gs.PoseGraph.from_arrays(*edges[:3], similarity=True))
    false = gallery.with_false_loops(flat_city(1500), 0.3, 0)
    gs.optimize_poses(gs.PoseGraph.from_arrays(*false), robust=True)
    gs.optimize_poses(gs.PoseGraph.from_arrays(*gallery.corridor(50, 1000, 0.01, 0)))


def live(folder):
    for edges in flat_city(1500), gallery.city(1500, 0)[0]:
        for robust in False, True:
            estimate = gs.IncrementalPoses(robust=robust)
            for count, e in enumerate(np.argsort(edges.target, kind="stable")):
                i, j, measurement, kappa, tau = (column[e] for column in edges)
                estimate.add_edge(
                    int(i), int(j), measurement, rotation_weight=kappa, translation_weight=tau
                )
                estimate.update()
                if count % 500 == 0:
                    estimate.covariance(int(j))
            estimate.certify(cost="chi2")


def measurements(m, d, noise, reach):
    """A path, and edges that span up to `reach` nodes."""
    Q = np.linalg.qr(rng.normal(size=(m, d, d)))[0]
    i = np.r_[np.arange(m - 1), rng.integers(m, size=3 * m)]
    j = np.r_[np.arange(1, m), (i[m - 1 :] + rng.integers(1, reach, 3 * m)) % m]
    return i, j, Q[i] @ Q[j].transpose(0, 2, 1) + noise * rng.normal(size=(len(i), d, d))


def synchronize(folder):
    for d in *range(1, 10), 20:
        for m, noise, reach in (30, 1e-7, 30), (1500 // d, 0.05, 6), (2000 // d, 0.8, 100):
            gs.synchronize(measurements(m, d, noise, reach), time_limit=2)
        for group, loss in ("SO", "pseudo-huber"), ("permutation", "geman-mcclure"):
            gs.synchronize(measurements(100, d, 0.1, 100), group, loss, time_limit=1)
    i, j, H = measurements(500, 1, 0.5, 500)
    gs.synchronize((i, j, np.sign(H.ravel())), "sign")
    gs.synchronize((i, j, np.exp(3j * H.ravel())), "phase", tol=1e-3)
    gs.synchronize(measurements(30_000, 3, 0.1, 30_000), tol=1e-3, threads=2)


class Quadratic:
    convex = True

    def __init__(self, n):
        self.target = rng.normal(size=(n, n))

    def value(self, Y):
        return ((Y @ Y.T - self.target) ** 2).sum()

    def gradient(self, Y):
        return 2 * (Y @ Y.T - self.target)


def solve(folder):
    C = rng.normal(size=(120, 120))
    for d in 1, 2, 3, 6, 10:
        problem = gs.Problem.from_matrix(C + C.T, block_size=d)
        gs.verify(problem, gs.solve(problem).factor)
        gs.solve(problem, method="rtr", max_rank=d + 6)
    gs.solve(gs.Problem.from_cost(Quadratic(30), 15, 2))
    cut = gs.Problem.from_matrix(judges.cut_cost(gallery.random_graph(9000, 40_000, 0)))
    gs.solve(cut, init=rng.normal(size=(9000, 300)), time_limit=2)
    grid = read_only(judges.cut_cost(gallery.spin_glass(50, 0)))
    gs.solve(gs.Problem.from_matrix(grid, maximize=True), threads=2)


def main(job):
    """Runs the job, and prints the kernels that it called but that `compile JOB` leaves out."""
    called = set()
    compile = Kernel.compile
    Kernel.compile = lambda kernel, signature: called.add(kernel) or compile(kernel, signature)
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder:
        globals()[job](Path(folder))
    print(json.dumps(sorted(map(repr, called - {entry.kernel() for entry in entries_of(job)}))))


if __name__ == "__main__":
    main(sys.argv[1])
