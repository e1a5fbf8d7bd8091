"""Synchronization beside eigsh, SCS and COLMAP, and a sparse SO(3) problem of a million edges.

    python benchmarks/synchronization.py [complete_graphs] [photographs] [million_edges]
                                         [long_paths]

The complete graphs and their peers are those of examples/orthogonal_synchronization.py. Our time
runs from the assembled matrix to the end of the proof, and leaves compilation out. `photographs`
compares with COLMAP where the pycolmap package is installed.
"""

import argparse
import runpy
import timeit
from functools import partial
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from public import present
from scipy.io import loadmat
from scipy.spatial.transform import Rotation
from threadpoolctl import threadpool_limits
from units import installed, timed

import graphsync as gs

EXAMPLE = runpy.run_path(str(Path(__file__).parents[1] / "examples/orthogonal_synchronization.py"))
MOST_FOR_SCS = 100  # nodes


def least_time(job, repeats=3):
    return min(timeit.repeat(job, number=1, repeat=repeats))


def complete_graphs(threads):
    def solve(C):
        return gs.solve(gs.Problem.from_matrix(C, block_size=3), threads=threads)

    print("nodes  matrix  rank  gap      ours, s  eigsh, s  ratio  SCS, s")
    for m, form in (100, "dense"), (300, "dense"), (1000, "dense"), (1000, "CSR"), (2000, "dense"):
        C = EXAMPLE["instance"](m, np.random.default_rng(m))[1]
        C = sp.csr_array(C) if form == "CSR" else C
        solution = solve(C)
        ours, spectral = (
            least_time(partial(job, C)) for job in (solve, EXAMPLE["by_eigenvectors"])
        )
        line = f"{m:<6} {form:<7} {solution.rank:<5} {solution.gap:.1e}  {ours:<8.3f} "
        line += f"{spectral:<9.3f} {ours / spectral:<6.1f}"
        if m <= MOST_FOR_SCS and installed("scs"):
            line += f" {least_time(partial(EXAMPLE['by_scs'], C), 1):.1f}"
        print(line, flush=True)


def angular_errors(Q, reference):
    """Degrees from the reference, in the one frame that makes their sum least."""
    turns = Rotation.from_matrix(Q.transpose(0, 2, 1) @ reference)
    frame = turns.mean()
    for _ in range(100):  # Weiszfeld's iteration for the median
        frame = turns.mean(1 / (turns * frame.inv()).magnitude().clip(1e-9))
    return np.degrees((turns * frame.inv()).magnitude())


def by_colmap(i, j, H, count, sigma, threads):
    """(seconds, rotations) of COLMAP's averaging, without the time to build its input."""
    import pycolmap

    pycolmap.logging.minloglevel = 2
    scene, graph = pycolmap.Reconstruction(), pycolmap.PoseGraph()
    camera = pycolmap.Camera(camera_id=1, model="SIMPLE_PINHOLE", params=[1, 0, 0])
    scene.add_camera_with_trivial_rig(camera)
    for k in range(count):
        scene.add_image_with_trivial_frame(pycolmap.Image(name=str(k), camera_id=1, image_id=k))
    for u, v, R in zip(i.tolist(), j.tolist(), H):
        motion = pycolmap.Rigid3d(pycolmap.Rotation3d(R), np.zeros(3))
        graph.add_edge(v, u, pycolmap.PoseGraphEdge(cam2_from_cam1=motion, num_matches=100))
    options = pycolmap.RotationEstimatorOptions(random_seed=0, irls_loss_parameter_sigma=sigma)
    options.max_rotation_error_deg = 0  # one pass, and no camera is dropped
    with threadpool_limits(threads):  # the import loaded more libraries
        seconds, _ = timed(lambda: pycolmap.run_rotation_averaging(options, graph, scene, []), 1)
    poses = [scene.image(k).cam_from_world() for k in range(count)]
    return seconds, np.array([pose.rotation.matrix() for pose in poses])


def photographs(threads):
    for path in present("robots/Ellis.mat"):
        data = loadmat(path)
        H, reference = (np.moveaxis(data[key], 2, 0) for key in ("RR", "Rgt"))
        j, i = data["I"].astype(int) - 1
        known = np.linalg.det(np.nan_to_num(reference)) > 0.5
        rows = {}
        for loss in "squared", "pseudo-huber", "geman-mcclure":
            seconds, result = timed(
                partial(gs.synchronize, (i, j, H), "SO", loss, threads=threads), 2
            )
            rows[loss] = seconds, result.elements.array
        for sigma in (5, 2) if installed("pycolmap") else ():  # its default, and a sharper one
            runs = [by_colmap(i, j, H, len(reference), sigma, threads) for _ in range(2)]
            rows[f"COLMAP, σ = {sigma}°"] = min(runs, key=lambda run: run[0])
        print(f"Ellis Island, {len(reference)} cameras and {len(H):,} edges: errors in degrees")
        print(f"{'':18}{'median':>8}{'mean':>8}{'seconds':>9}")
        for name, (seconds, Q) in rows.items():
            errors = angular_errors(Q[known], reference[known])
            print(f"{name:18}{np.median(errors):8.3f}{errors.mean():8.3f}{seconds:9.3f}")


def sparse_rotations(nodes, edges, noise=0.1):
    rng = np.random.default_rng(0)
    Q = Rotation.from_quat(rng.standard_normal((nodes, 4))).as_matrix()
    i = np.arange(edges) % nodes
    j = (i + rng.integers(1, nodes, size=edges)) % nodes
    return i, j, Q[i] @ Q[j].transpose(0, 2, 1) + noise * rng.standard_normal((edges, 3, 3))


def million_edges(threads):
    gs.synchronize(sparse_rotations(20_000, 100_000), "SO", threads=threads)  # compiles
    result = gs.synchronize(sparse_rotations(200_000, 1_000_000), "SO", threads=threads)
    proof = result.relaxation.certificate.method
    print(f"SO(3), a million edges: {result.seconds:.1f} s, gap {result.gap:.1e} by {proof}")
    print(result)


def path_with_chords(nodes, chords, noise):
    rng = np.random.default_rng(0)
    Q = Rotation.from_quat(rng.standard_normal((nodes, 4)))
    i = np.r_[np.arange(nodes - 1), rng.integers(nodes, size=chords)]
    j = np.r_[np.arange(1, nodes), rng.integers(nodes, size=chords)]
    errors = Rotation.from_rotvec(rng.normal(0, noise, (len(i), 3)))
    return i, j, (Q[i] * Q[j].inv() * errors).as_matrix()


def long_paths(threads):
    """The error of a loop grows with its length, so at one noise the longer path is the harder."""
    print("SO(3) on a path with 10 chords: noise in radians, nodes, seconds, gap")
    for noise in 0.001, 0.01:
        for nodes in 10_000, 100_000:
            edges = path_with_chords(nodes, 10, noise)
            seconds, result = timed(partial(gs.synchronize, edges, "SO", threads=threads), 2)
            print(f"{noise:<6} {nodes:<8,} {seconds:6.2f} {result.gap:.1e}", flush=True)


SECTIONS = {
    section.__name__: section
    for section in (complete_graphs, photographs, million_edges, long_paths)
}
if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", default=list(SECTIONS))
    parser.add_argument("--threads", type=int, default=1)
    args = parser.parse_args()
    with threadpool_limits(args.threads):
        for wanted in args.sections:
            SECTIONS[wanted](args.threads)
