"""A stopwatch, and units of time: SciPy doing a fixed job, to which ratios are taken."""

import argparse
import json
import subprocess
import sys
import time
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from judges import data_matrix
from scipy.sparse.linalg import splu
from threadpoolctl import threadpool_limits

ROOT = Path(__file__).resolve().parent.parent
SERVE = """
import json, sys, time
for line in sys.stdin:
    job = prepare(*json.loads(line))
    start = time.perf_counter()
    result = job()
    print(json.dumps([time.perf_counter() - start, result]), flush=True)
"""


class Worker:
    """A process with the `graphsync` in that folder, so that two versions can take turns.

    The `source` defines `prepare(*arguments)`, which returns the job to time.
    """

    def __init__(self, folder, source):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        self.process = subprocess.Popen([sys.executable, "-c", source + SERVE], cwd=folder, **pipes)

    def time(self, *arguments):
        """(seconds, the job's result)"""
        print(json.dumps(arguments), file=self.process.stdin, flush=True)
        return json.loads(self.process.stdout.readline())

    def close(self):
        self.process.communicate()


def installed(package):
    """Whether a peer can be imported. If not, say that its columns are skipped."""
    if find_spec(package) is None:
        print(f"{package} is not installed, so the comparison with it is skipped.", file=sys.stderr)
        return False
    return True


def package_folder(text):
    """An argument that names the folder above a `graphsync` package."""
    if not Path(text, "graphsync", "__init__.py").exists():
        raise argparse.ArgumentTypeError(f"{text} holds no package graphsync")
    return Path(text).resolve()


def timed(job, repeats=3):
    """(the least seconds, the result) of `job`. With repeats, compiling drops out."""
    best = float("inf")
    for _ in range(repeats):
        start = time.perf_counter()
        result = job()
        best = min(best, time.perf_counter() - start)
    return best, result


def best_time(job, repeats):
    return timed(job, repeats)[0]


def product_unit(A):
    """Seconds for one product of A, less its diagonal, with 16 dense columns."""
    A = (A - sp.diags_array(A.diagonal())).tocsr()
    Y = np.ones((A.shape[0], 16))
    return best_time(lambda: A @ Y, 200 if A.nnz < 200_000 else 5)


def lu_unit(edges, repeats=5):
    """Seconds for one sparse LU of the pose graph's data matrix plus the identity."""
    M = data_matrix(edges)
    M = (M + sp.eye_array(M.shape[0])).tocsc()
    options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0}
    return best_time(lambda: splu(M, options={"SymmetricMode": True}, **options), repeats)


def eigh_unit():
    """Seconds for the eigenvectors of one fixed symmetric matrix of size 100, on one thread."""
    M = np.random.default_rng(0).normal(size=(100, 100))
    M = M + M.T
    with threadpool_limits(1):
        return best_time(lambda: np.linalg.eigh(M), 300)
