"""Correct the drift in scale of a single camera, by closing its loops in Sim(3)."""

import numpy as np
from scipy.linalg import expm

import graphsync as gs

LAP = 100  # keyframes
SIGMAS = np.repeat([0.01, 0.002, 0.015], [3, 3, 1])  # of translation, rotation and log scale


def similarity(x, y, z, roll, pitch, yaw, log_scale):
    """The matrix [sR t; 0 1] whose logarithm has these seven entries."""
    return expm(
        [
            [log_scale, -yaw, pitch, x],
            [yaw, log_scale, -roll, y],
            [-pitch, roll, log_scale, z],
            [0, 0, 0, 0],
        ]
    )


# The camera goes twice around a circle. On the second lap it recognises every tenth keyframe.
rng = np.random.default_rng(1)
step = similarity(1, 0, 0, 0, 0, 2 * np.pi / LAP, 0)
truth = np.array([np.linalg.matrix_power(step, k) for k in range(2 * LAP)])
pairs = [(k, k + 1) for k in range(2 * LAP - 1)] + [(k, k + LAP) for k in range(0, LAP, 10)]
# Each measurement is the true relative pose, times a small random similarity.
measured = [
    np.linalg.inv(truth[i]) @ truth[j] @ similarity(*rng.normal(0, SIGMAS)) for i, j in pairs
]

graph = gs.PoseGraph.from_arrays(
    *zip(*pairs), measured, information=np.diag(SIGMAS**-2), similarity=True
)
result = gs.optimize_poses(graph)

after_one_lap = np.linalg.multi_dot(measured[:LAP])
for name, pose in ("odometry alone", after_one_lap), ("with the loops", result.poses[LAP]):
    scale = np.cbrt(np.linalg.det(pose))
    print(f"{name}: one lap ends {np.linalg.norm(pose[:3, 3]):.2f} off, at scale {scale:.3f}")
print(f"χ² is {result.value:.1f}; rotations and scales alone prove at least {result.bound:.1f}")

gs.write_poses("trajectory.tum", graph, result)
