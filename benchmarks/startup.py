"""The time of compiling, of the command's first and later runs, and how well limits are kept.

python benchmarks/startup.py [first] [compile] [limits] [--release FOLDER] [--data FOLDER]

With --record it measures nothing, and instead renews graphsync/compiling/first_runs.json.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import gallery
import judges
import networkx as nx
import numpy as np
import scipy.sparse as sp
from scipy.spatial import Delaunay
from scipy.spatial.transform import Rotation
from units import ROOT, package_folder, timed

import graphsync as gs

# Public files whose first runs are timed, by their paths in the data folder.
PUBLIC = [
    ("poses", "poses/intel.g2o"),
    ("poses", "poses/sphere2500.g2o"),
    ("maxcut", "maxcut/G14"),
    ("communities", "graphs/email-Eu-core.txt"),
]
# Runs a command, and writes the kernels that it called, in their order, to the first argument.
RECORDER = """
import json, pathlib, sys
from graphsync.cli.main import main
from graphsync.compiling.catalogue import entries_of
from graphsync.kernels.compiler.dispatch import Kernel

called, compile = [], Kernel.compile
Kernel.compile = lambda kernel, signature: called.append(kernel) or compile(kernel, signature)
assert main(sys.argv[2:]) == 0
entries = {entry.kernel(): entry for entry in entries_of()}
used = [entries[kernel] for kernel in dict.fromkeys(called) if kernel in entries]
pathlib.Path(sys.argv[1]).write_text(json.dumps(used))
"""


def graph_text(A):
    edges = sp.triu(A, format="coo")
    return "".join(f"{i} {j} {w:g}\n" for i, j, w in zip(edges.row, edges.col, edges.data))


def pose_text(poses, d):
    """A drive through a city as g2o, in 3D or seen from above."""
    edges, truth = gallery.city(poses, 0)
    if d == 3:
        turns = Rotation.from_matrix(edges.measurement[:, :3, :3]).as_quat()
        tag, numbers = "EDGE_SE3:QUAT", np.c_[edges.measurement[:, :3, 3], turns]
    else:
        flat = gallery.planar(np.arctan2(truth[:, 1, 0], truth[:, 0, 0]), truth[:, :2, 3])
        steps = np.linalg.inv(flat[edges.source]) @ flat[edges.target]
        numbers = np.c_[steps[:, :2, 2], np.arctan2(steps[:, 1, 0], steps[:, 0, 0])]
        tag, numbers = "EDGE_SE2", np.random.default_rng(0).normal(numbers, 0.02)
    size = 3 * (d - 1)
    information = 100 * np.eye(size)[np.triu_indices(size)]
    rows = ([i, j, *row, *information] for i, j, row in zip(edges.source, edges.target, numbers))
    return "".join(f"{tag} {' '.join(map(str, row))}\n" for row in rows)


def triangulations(nodes):
    """Two planar triangulations laid over each other: sparse, and rich in short odd cycles."""
    G = nx.empty_graph(nodes)
    for points in np.random.default_rng(0).random((2, nodes, 2)):
        for triangle in Delaunay(points).simplices.tolist():
            nx.add_cycle(G, triangle)
    return G


def typical_runs():
    """For each plan of compiling ahead: a command, the text of its input, and its flags."""
    clustered = nx.to_scipy_sparse_array(triangulations(800))
    runs = {
        "maxcut": ("maxcut", graph_text(clustered)),
        "qubo": ("qubo", graph_text(gallery.random_graph(250, 3000, 0) * -1 + sp.eye(250) * 12)),
        "communities": ("communities", graph_text(gallery.towns(2000, 12_000, 0))),
    }
    for d in 2, 3:
        for cost in "chordal", "chi2":
            runs[f"poses {d}D {cost}"] = (
                "poses",
                pose_text(2500 if d == 3 else 1000, d),
                "--cost",
                cost,
            )
    return runs


def record():
    from graphsync.compiling.ahead import FIRST_RUNS

    plans = []
    with tempfile.TemporaryDirectory() as folder:
        problem, answer = Path(folder, "input"), Path(folder, "kernels")
        runs = {"demo": ("demo", None), **typical_runs()}
        for plan, (command, text, *flags) in runs.items():
            words = [command, *flags, "--threads", "1", "-q"]
            if text is not None:
                problem.write_text(text)
                words.append(problem)
            program = [sys.executable, "-c", RECORDER, answer, *words]
            subprocess.run(program, check=True, cwd=ROOT, stdout=subprocess.DEVNULL)
            lines = ",\n".join(f"  {json.dumps(each)}" for each in json.loads(answer.read_text()))
            plans.append(f'"{plan}": [\n{lines}\n]')
    FIRST_RUNS.write_text("{\n" + ",\n".join(plans) + "\n}\n")


def seconds(package, words, cache):
    """The time of the command `words`, with the graphsync in the folder `package`."""
    environment = {**os.environ, "NUMBA_CACHE_DIR": cache, "PYTHONPATH": str(package)}
    command = [sys.executable, "-P", "-m", "graphsync", *map(str, words)]
    options = {"env": environment, "check": True, "capture_output": True}
    return timed(lambda: subprocess.run(command, **options), 1)[0]


def first_and_later(package, words):
    with tempfile.TemporaryDirectory() as cache:
        return seconds(package, words, cache), seconds(package, words, cache)


def first_runs(data, release, repeats):
    """The two versions take turns, and the best time of each counts."""
    runs = [["demo"]]
    if data is None:
        runs += [["demo", kind] for kind in ("poses", "maxcut", "communities")]
    else:
        runs += [[command, data / path] for command, path in PUBLIC]
    print("| command | first run | later | the release: first, later | first run, times as fast |")
    print("| --- | --- | --- | --- | --- |")
    for words in runs:
        packages = [ROOT]
        if release is not None and (data is not None or words == ["demo"]):
            packages.append(release)
        times = [[first_and_later(package, words) for package in packages] for _ in range(repeats)]
        (first, later), *others = np.min(times, axis=0)
        comparison = " | "
        if others:
            old_first, old_later = others[0]
            comparison = f"{old_first:.1f} s, {old_later:.1f} s | {old_first / first:.2f}"
        name = " ".join(Path(word).name for word in words)
        print(f"| `{name}` | {first:.1f} s | {later:.1f} s | {comparison} |", flush=True)


def compiling():
    with tempfile.TemporaryDirectory() as cache:
        first = seconds(ROOT, ["compile"], cache)
        files = list(Path(cache).rglob("*.nbc"))
        size = sum(file.stat().st_size for file in files)
    print(f"\n`graphsync compile` takes {first:.0f} s for {len(files)} files, {size / 1e6:.0f} MB.")


def time_limits():
    A, (edges, _) = gallery.random_graph(200_000, 1_000_000, 0), gallery.city(200_000, 0)
    problem = gs.Problem.from_matrix(judges.cut_cost(A), maximize=True)
    jobs = {
        "solve": lambda **limit: gs.solve(problem, tol=1e-6, **limit),
        "max_cut": lambda **limit: gs.max_cut(A, effort=100, tol=1e-6, **limit),
        "detect_communities": lambda **limit: gs.detect_communities(A, effort=100, **limit),
        "optimize_poses": lambda **limit: gs.optimize_poses(
            gs.PoseGraph.from_arrays(*edges), **limit
        ),
    }
    print("\n| call | fraction of a 3 s limit used | gap then |\n| --- | --- | --- |")
    for name, job in jobs.items():
        used, result = timed(lambda job=job: job(time_limit=3, threads=1), 2)
        print(f"| `{name}` | {used / 3:.0%} | {result.gap:.2g} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["first", "compile", "limits"])
    parser.add_argument("--record", action="store_true")
    parser.add_argument("--repeats", type=int, default=3, help="of each first run")
    parser.add_argument("--release", type=package_folder, help="an earlier graphsync to compare")
    parser.add_argument("--data", type=Path, default=os.environ.get("GRAPHSYNC_DATA"))
    args = parser.parse_args()
    if args.record:
        record()
        sys.exit()
    if "first" in args.parts:
        first_runs(args.data and args.data.resolve(), args.release, args.repeats)
    if "compile" in args.parts:
        compiling()
    if "limits" in args.parts:
        time_limits()
