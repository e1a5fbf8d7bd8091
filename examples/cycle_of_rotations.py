"""The paper's appendix: on a cycle the relaxation is tight, and its solution has a closed form.

    python examples/cycle_of_rotations.py [--full]

With --full the cycles have up to 2,000 nodes. Writes cycle_of_rotations.png.
"""

import sys
from itertools import accumulate

import matplotlib.pyplot as plt
import numpy as np
from scipy.spatial.transform import Rotation

import graphsync as gs


def closed_form(H):
    """Return the optimal rotations and their cost.

    The product of the measurements around the cycle would be the identity without noise. At the
    optimum, every edge takes an equal part of the rotation by which it misses.
    """
    m = len(H)
    # tails[k] is the product H[k] H[k + 1] ... H[m − 1], so tails[0] goes around the whole cycle.
    from_the_end = list(accumulate(H[::-1], lambda tail, step: step @ tail))
    tails = np.array(from_the_end[::-1])
    turn = Rotation.from_matrix(tails[0]).as_rotvec()
    Q = tails @ Rotation.from_rotvec(np.outer(np.arange(m) / m, turn)).as_matrix()
    return Q @ Q[0].T, 8 * m * np.sin(np.linalg.norm(turn) / (2 * m)) ** 2


def main(full):
    rows = []
    sizes = [3, 10, 30, 100, 500, 2000] if full else [3, 10, 100]
    for m in sizes:
        H = Rotation.from_quat(np.random.default_rng(m).standard_normal((m, 4))).as_matrix()
        nodes = np.arange(m)
        result = gs.synchronize((nodes, (nodes + 1) % m, H), "SO")
        Q, value = closed_form(H)
        difference = np.abs(result.elements.array - Q).max()
        rows.append((m, value, result.value, difference))
        print(f"m={m:<5} closed form {value:.9g}, {result}, entries within {difference:.0e}")
        assert result.optimal and result.bound <= value

    m, exact, found, miss = zip(*rows)
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    left.loglog(m, exact, label="closed form")
    left.loglog(m, found, "o", label="staircase")
    left.set(xlabel="nodes m", ylabel="least cost")
    left.legend()
    right.loglog(m, miss, "C1o-")
    right.set(xlabel="nodes m", ylabel="largest difference in an entry")
    figure.suptitle("A cycle of random rotations")
    figure.savefig("cycle_of_rotations.png", dpi=120)


if __name__ == "__main__":
    main("--full" in sys.argv)
