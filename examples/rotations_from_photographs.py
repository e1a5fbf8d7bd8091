"""Camera rotations from pairwise estimates, many of them wrong, by a plain and a robust loss.

    python examples/rotations_from_photographs.py [EGs.txt]

The file is one of 1DSfM's (Wilson and Snavely, 2014). Without one, the estimates are simulated.
Writes rotations_from_photographs.png.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
from scipy.spatial.transform import Rotation

import graphsync as gs


def simulated(cameras=60, pairs=600, wrong=0.3):
    rng = np.random.default_rng(0)
    R = Rotation.from_quat(rng.standard_normal((cameras, 4)))
    i = rng.integers(cameras, size=pairs)
    j = (i + rng.integers(1, cameras, size=pairs)) % cameras
    noise = rng.standard_normal((pairs, 3)) * np.where(rng.random((pairs, 1)) < wrong, 2, 0.01)
    return i, j, (Rotation.from_rotvec(noise) * R[i] * R[j].inv()).as_matrix()


def main(path=None):
    if path:
        table = np.loadtxt(path)
        i = table[:, 0].astype(int)
        j = table[:, 1].astype(int)
        H = table[:, 2:11].reshape(-1, 3, 3)
    else:
        i, j, H = simulated()
    figure, panel = plt.subplots(figsize=(6, 4), layout="constrained")
    for loss in "squared", "pseudo-huber":
        result = gs.synchronize((i, j, H), "SO", loss)
        Qi = np.array([result.elements[camera] for camera in i])
        Qj = np.array([result.elements[camera] for camera in j])
        degrees = np.degrees(Rotation.from_matrix(Qi.transpose(0, 2, 1) @ H @ Qj).magnitude())
        print(f"{loss}: median error {np.median(degrees):.2f}°, {result}")
        panel.semilogx(np.sort(degrees), np.linspace(0, 1, len(degrees)), label=loss)
    panel.set(
        xlabel="error of an edge, degrees", ylabel="fraction of edges within it", xlim=(0.1, 180)
    )
    panel.legend()
    figure.savefig("rotations_from_photographs.png", dpi=120)


if __name__ == "__main__":
    main(*sys.argv[1:2])
