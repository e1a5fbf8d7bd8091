"""The paper's section 5: orthogonal synchronization on complete graphs, d = 3, noise 0.3.

    python examples/orthogonal_synchronization.py [--full]

Times the staircase, proof included, beside the spectral method and, if it is installed, SCS.
With --full it goes up to 2,000 nodes. Writes orthogonal_synchronization.png.
"""

import sys
import time
from importlib.util import find_spec

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import eigsh

import graphsync as gs

D = 3
NOISE = 0.3


def nearest_orthogonal(M):
    U, _, Vt = np.linalg.svd(M)
    return U @ Vt


def instance(m, rng):
    """Return the true matrices, stacked, and the paper's cost matrix C = −H/(nm)."""
    truth = nearest_orthogonal(rng.standard_normal((m, D, D))).reshape(-1, D)
    node = np.arange(m * D) // D
    noise = NOISE * rng.standard_normal((m * D, m * D)) * (node[:, None] < node)
    return truth, (truth @ truth.T + noise + noise.T) / (-D * m * m)


def by_staircase(C):
    solution = gs.solve(gs.Problem.from_matrix(C, block_size=D))
    assert solution.status == "converged" and solution.rank == D
    return solution.factor


def by_eigenvectors(C):
    return eigsh(C, D, which="SA")[1]


def by_scs(C):
    """Give SCS the dual problem: maximise trace(Λ) over block-diagonal Λ with C − Λ ⪰ 0.

    X is the Lagrange multiplier of that constraint. SCS stores a symmetric matrix as one triangle,
    with the entries off the diagonal multiplied by √2.
    """
    import scs

    n = len(C)
    i, j = np.triu_indices(n)
    weight = np.where(i == j, 1, np.sqrt(2))
    fixed = np.flatnonzero(i // D == j // D)
    A = sp.csc_matrix((weight[fixed], (fixed, np.arange(len(fixed)))), (len(i), len(fixed)))
    problem = {"A": A, "b": C[i, j] * weight / abs(C).max(), "c": -1.0 * (i == j)[fixed]}
    found = scs.solve(problem, {"s": [n]}, eps_abs=1e-6, eps_rel=1e-6, verbose=False)
    X = np.zeros((n, n))
    X[i, j] = X[j, i] = found["y"] / weight
    return np.linalg.eigh(X)[1][:, -D:]


def error(Y, truth):
    """The mean squared error of the rounded factor, after aligning it with the truth."""
    leading = np.linalg.svd(Y, full_matrices=False)[0][:, :D]
    Q = nearest_orthogonal(leading.reshape(-1, D, D)).reshape(-1, D)
    return D * ((Q @ nearest_orthogonal(Q.T @ truth) - truth) ** 2).sum() / len(truth)


def main(full):
    sizes = [10, 20, 50, 100, 200, 500, 1000, 2000] if full else [10, 20, 50]
    # Each method is listed with the largest number of nodes on which it is run.
    methods = {"staircase": (by_staircase, np.inf), "eigsh": (by_eigenvectors, np.inf)}
    if find_spec("scs"):
        methods["SCS"] = by_scs, 100 if full else 20
    rows = {name: [] for name in methods}
    for m in sizes:
        truth, C = instance(m, np.random.default_rng(m))
        for name, (method, most) in methods.items():
            if m <= most:
                seconds = []
                for _ in range(2):  # the first run may compile
                    start = time.perf_counter()
                    Y = method(C)
                    seconds.append(time.perf_counter() - start)
                rows[name].append((m, min(seconds), error(Y, truth)))
                print(f"m={m:<5} {name:<10} {min(seconds):8.4f} s   error {error(Y, truth):.2e}")

    figure, panels = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    for (name, found), marker in zip(rows.items(), "ox+"):
        m, *columns = zip(*found)
        for panel, column in zip(panels, columns):
            panel.loglog(m, column, marker=marker, label=name)
    panels[0].set(xlabel="nodes m", ylabel="seconds")
    panels[1].set(xlabel="nodes m", ylabel="mean squared error")
    panels[0].legend()
    figure.suptitle(f"Orthogonal synchronization, d = {D}, noise {NOISE}")
    figure.savefig("orthogonal_synchronization.png", dpi=120)


if __name__ == "__main__":
    main("--full" in sys.argv)
