"""Find three beacons and a robot's path from odometry and ranges, with no initial guess."""

import numpy as np

import graphsync as gs

BEACONS = {"door": (8.0, -3.0), "shelf": (-12.0, 6.0), "dock": (2.0, 25.0)}
ODOMETRY_SIGMAS = np.array([0.03, 0.03, 0.01])  # of x, y and the heading
RANGE_SIGMA = 0.1


def planar(x, y, heading):
    cos, sin = np.cos(heading), np.sin(heading)
    return np.array([[cos, -sin, x], [sin, cos, y], [0, 0, 1]])


# The robot drives one lap of a circle, and at each pose measures its distance to one of the
# beacons.
rng = np.random.default_rng(0)
step = planar(0.5, 0, 2 * np.pi / 120)
path = np.array([np.linalg.matrix_power(step, k)[:2, 2] for k in range(120)])
odometry = [step @ planar(*rng.normal(0, ODOMETRY_SIGMAS)) for _ in range(119)]
heard = list(BEACONS) * 40
distances = np.linalg.norm(path - [BEACONS[name] for name in heard], axis=1)
distances += rng.normal(0, RANGE_SIGMA, 120)

information = np.diag(ODOMETRY_SIGMAS**-2)
graph = gs.PoseGraph.from_arrays(range(119), range(1, 120), odometry, information=information)
graph = graph.with_ranges(range(120), heard, distances, weight=RANGE_SIGMA**-2)
result = gs.optimize_poses(graph, cost="chi2")

covariances = gs.pose_covariances(graph, result, BEACONS)
for name, position in result.landmarks.items():
    sigmas = np.sqrt(covariances[name].diagonal())
    print(f"{name}: found at {position.round(1)} ± {sigmas.round(1)}, truly at {BEACONS[name]}")
print(f"χ² is {result.value:.1f}, and no answer has less than {result.bound:.1f}")
