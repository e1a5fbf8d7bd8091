"""Close the loops of a drive, reject the false ones, and write a trajectory and a picture.

Name a g2o or TORO file to use it in place of the simulated drive.
"""

import sys

import numpy as np

import graphsync as gs


def planar(x, y, heading):
    cos = np.cos(heading)
    sin = np.sin(heading)
    return np.array([[cos, -sin, x], [sin, cos, y], [0, 0, 1]])


def figure_of_eight(lap=200, laps=3, turn=0.01, shift=0.05):
    """Noisy odometry, a loop closure at every second pose, and five false loop closures.

    `turn` and `shift` are the standard deviations of the noise in angle and in translation.
    """
    rng = np.random.default_rng(0)
    angles = np.arange(lap * laps) * 2 * np.pi / lap
    truth = [
        planar(40 * np.sin(a), 20 * np.sin(2 * a), np.arctan2(np.cos(2 * a), np.cos(a)))
        for a in angles
    ]
    pairs = [(i, i + 1) for i in range(len(truth) - 1)]
    pairs += [(i, i + lap) for i in range(0, len(truth) - lap, 2)]
    measured = [
        np.linalg.inv(truth[i]) @ truth[j] @ planar(*rng.normal(0, [shift, shift, turn]))
        for i, j in pairs
    ]
    pairs += [(20, 260), (75, 530), (140, 450), (170, 230), (310, 590)]
    measured += [np.eye(3)] * 5
    information = np.diag([shift**-2, shift**-2, turn**-2])
    return gs.PoseGraph.from_arrays(
        *zip(*pairs), measured, information=information, weights="gtsam"
    )


graph = gs.read_pose_graph(*sys.argv[1:]) if sys.argv[1:] else figure_of_eight()
slam = gs.optimize_poses(graph, robust=True, cost="chi2")
print(graph)
print(f"rejected {len(slam.outliers)} edges, among them {slam.outliers[:5]}")
print(f"chi-squared {slam.value:.4f} on the rest; no poses can have less than {slam.bound:.4f}")
print("certified optimal" if slam.optimal else f"within {slam.gap:.2%} of the optimum")

gs.write_poses("trajectory.tum", graph, slam)
gs.plot_poses("map.png", graph, slam)
print("wrote trajectory.tum and map.png")
