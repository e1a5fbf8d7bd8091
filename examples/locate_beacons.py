"""Find three radio beacons and two robots from odometry and ranges, with no initial guess.

The robots never see each other, and do not know where they start. Only the ranges tie them
together. Name a PyFG file to use it in place of the simulation.
"""

import sys

import numpy as np

import graphsync as gs


def planar(x, y, heading):
    cos = np.cos(heading)
    sin = np.sin(heading)
    return np.array([[cos, -sin, x], [sin, cos, y], [0, 0, 1]])


def simulation(steps=150, turn=0.01, shift=0.05, ranging=0.2):
    """Each robot drives a circle, and measures its distance to one beacon at each step.

    `turn`, `shift` and `ranging` are the standard deviations of the noise in the odometry's angle,
    in its translation, and in a distance.
    """
    rng = np.random.default_rng(0)
    beacons = {"north": (5, 30), "east": (35, -5), "south": (-10, -25)}
    truth = {}
    for robot, centre in ("a", -10), ("b", 15):
        for k, angle in enumerate(np.linspace(0, 2 * np.pi, steps)):
            truth[robot, k] = planar(centre + 12 * np.sin(angle), -12 * np.cos(angle), angle)

    pairs = [((robot, k), (robot, k + 1)) for robot in "ab" for k in range(steps - 1)]
    odometry = [
        np.linalg.solve(truth[u], truth[v]) @ planar(*rng.normal(0, [shift, shift, turn]))
        for u, v in pairs
    ]
    information = np.diag([shift**-2, shift**-2, turn**-2])
    graph = gs.PoseGraph.from_arrays(
        [u for u, _ in pairs], [v for _, v in pairs], odometry, information=information
    )
    heard = rng.choice(list(beacons), len(truth)).tolist()
    distances = [np.linalg.norm(T[:2, 2] - beacons[name]) for T, name in zip(truth.values(), heard)]
    return graph.with_ranges(list(truth), heard, rng.normal(distances, ranging), ranging**-2)


graph = gs.read_pose_graph(*sys.argv[1:]) if sys.argv[1:] else simulation()
slam = gs.optimize_poses(graph, cost="chi2")
print(graph)
for name, position in slam.landmarks.items():
    print(f"beacon {name} is at {position.round(1)}, seen from the first pose")
print(f"chi-squared {slam.value:.1f}; no answer can have less than {slam.bound:.1f}")

gs.plot_poses("beacons.png", graph, slam)
print("wrote beacons.png")
