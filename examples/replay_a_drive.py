"""Replay a drive pose by pose as a robot would, certify the end, and plot the time of each step.

Name a g2o file whose ids follow the drive to use it in place of the simulated one.
"""

import sys
from time import perf_counter

import numpy as np
from matplotlib.figure import Figure

import graphsync as gs


def planar(x, y, heading):
    """Return a stack of 3×3 poses, from arrays of positions and headings."""
    cos = np.cos(heading)
    sin = np.sin(heading)
    zero = np.zeros_like(x)
    return np.array([[cos, -sin, x], [sin, cos, y], [zero, zero, zero + 1]]).transpose(2, 0, 1)


def streets(poses=3000, side=30, turn=0.01, shift=0.05):
    """A random drive on a grid, which closes a loop wherever it has been before.

    `turn` and `shift` are the standard deviations of the noise in angle and in translation.
    """
    rng = np.random.default_rng(0)
    heading = np.cumsum(rng.choice([0, 0, 0, 0, 1, -1], poses)) * np.pi / 2
    xy = np.cumsum(np.rint([np.cos(heading), np.sin(heading)]), axis=1) % (2 * side)
    x, y = np.minimum(xy, 2 * side - xy)
    visits = np.lexsort([x, y])
    again = (np.diff(x[visits]) == 0) & (np.diff(y[visits]) == 0)
    # The odometry comes first, and then an edge between successive visits to each place.
    i = np.r_[: poses - 1, visits[:-1][again]]
    j = np.r_[1:poses, visits[1:][again]]
    truth = planar(x, y, heading)
    noise = planar(*rng.normal(0, [shift, shift, turn], (len(i), 3)).T)
    measured = np.linalg.inv(truth[i]) @ truth[j] @ noise
    return gs.PoseGraph.from_arrays(i, j, measured, 0.5 / turn**2, 1 / shift**2)


drive = gs.read_pose_graph(*sys.argv[1:]) if sys.argv[1:] else streets()
edges = drive.edges
# Group the edges into steps. An edge arrives in the step of its later pose.
newest = np.maximum(edges.source, edges.target)
order = np.lexsort([abs(edges.source - edges.target), newest])  # each pose's odometry first
steps = np.split(order, np.flatnonzero(np.diff(newest[order])) + 1)

live = gs.IncrementalPoses()
milliseconds = []
for rows in steps:
    start = perf_counter()
    for e in rows:
        weights = edges.rotation_weight[e], edges.translation_weight[e]
        live.add_edge(edges.source[e], edges.target[e], edges.measurement[e], *weights)
    live.update()
    here = live.pose(newest[rows[0]])
    milliseconds.append(1000 * (perf_counter() - start))

spread = np.sqrt(np.diag(live.covariance(newest.max()))[: drive.dimension])
print(f"the last pose is at {here[:-1, -1].round(2)} ± {spread.round(2)} along its own axes")
print(f"median step: {np.median(milliseconds):.2f} ms")
print(live.certify())

figure = Figure(layout="constrained")
axes = figure.add_subplot(xlabel="poses so far", ylabel="milliseconds a step", yscale="log")
closes = np.array([len(rows) > 1 for rows in steps])
for shown, label in (closes, "with a loop"), (~closes, "odometry alone"):
    axes.plot(np.flatnonzero(shown), np.compress(shown, milliseconds), ".", ms=2, label=label)
axes.legend(markerscale=4)
figure.savefig("replay.png")
print("wrote replay.png")
