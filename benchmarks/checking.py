"""The time of `check_proof` beside that of the solve, on one thread.

    python benchmarks/checking.py [GROUP ...]

Both times leave out reading the input. The check includes loading the saved file. A row ends with
any claim that was not confirmed.
"""

import argparse
import tempfile
import warnings
from contextlib import suppress
from functools import partial
from pathlib import Path

import gallery
import numpy as np
import public
import scipy.sparse as sp
from threadpoolctl import threadpool_limits
from units import timed

import graphsync as gs

REPEAT_UNDER = 0.5  # seconds. A quicker solve runs again, since the first may have loaded kernels


def files(folder, read, solve):
    for row in public.rows(folder):
        with suppress(gs.InputError):  # some SDPA files are there as examples of what is refused
            yield row["file"], read(row["path"]), solve


def noisy_poses(source, target):
    """A planar graph with these edges between random poses, and a noise of 0.01."""
    rng = np.random.default_rng(0)
    poses = max(source.max(), target.max()) + 1
    truth = gallery.planar(rng.uniform(-np.pi, np.pi, poses), rng.normal(size=(poses, 2)))
    noise = gallery.planar(rng.normal(0, 0.01, len(source)), rng.normal(0, 0.01, (len(source), 2)))
    measured = np.linalg.inv(truth[source]) @ truth[target] @ noise
    return gs.PoseGraph.from_arrays(source, target, measured)


def growth():
    """Shapes that are hard for a factorization, each at two sizes."""
    for count in 2000, 20_000:
        A = sp.kron(sp.eye_array(count), 1 - np.eye(5), format="csr")
        yield f"a cut of {count:,} small components", A, gs.max_cut
    for poses in 2000, 20_000:
        loops = np.random.default_rng(0).integers(poses, size=(2, poses // 5))
        chain = np.arange(poses - 1), np.arange(1, poses)
        graph = noisy_poses(*np.hstack([chain, loops]))
        yield f"{poses:,} poses with random loops", graph, gs.optimize_poses
    for poses in 10_000, 100_000:
        rim = np.arange(1, poses + 1)
        graph = noisy_poses(np.r_[0 * rim, rim[:-1]], np.r_[rim, rim[1:]])
        yield f"a hub of {poses:,} poses", graph, gs.optimize_poses
    for poses in 6000, 60_000:
        graph = gs.PoseGraph.from_arrays(*gallery.city(poses, 0)[0])
        yield f"a 3D drive of {poses:,} poses", graph, gs.optimize_poses


GROUPS = {
    "poses": files("poses", gs.read_pose_graph, gs.optimize_poses),
    "chi2": files("poses", gs.read_pose_graph, partial(gs.optimize_poses, cost="chi2")),
    "ranges": files("ranges", gs.read_pose_graph, gs.optimize_poses),
    "cuts": files("maxcut", gs.read_graph, gs.max_cut),
    "qubo": files("qubo", gs.read_qubo, gs.solve_qubo),
    "communities": files("graphs", gs.read_graph, gs.detect_communities),
    "sdpa": files("sdpa", gs.read_sdpa, gs.solve),
    "growth": growth(),
}


def measure(name, problem, solve, path):
    solving, result = timed(lambda: solve(problem, threads=1), 1)
    if solving < REPEAT_UNDER:
        solving, result = timed(lambda: solve(problem, threads=1), 1)
    gs.save_solution(path, result)
    checking, check = timed(lambda: gs.check_proof(problem, path), 1)
    times = f"solve {solving:6.2f} s, check {checking:6.2f} s, ratio {checking / solving:5.2f}"
    print(f"{name:36}{times}", check.failure or "; ".join(check.not_replayed), flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", metavar="GROUP", help=f"any of {', '.join(GROUPS)}")
    groups = parser.parse_args().groups or list(GROUPS)
    if unknown := set(groups) - set(GROUPS):
        parser.error(f"there is no group {min(unknown)}")
    warnings.simplefilter("ignore")
    with threadpool_limits(1), tempfile.TemporaryDirectory() as folder:
        for group in groups:
            print(f"\n{group}")
            for case in GROUPS[group]:
                measure(*case, Path(folder, "proof.npz"))
