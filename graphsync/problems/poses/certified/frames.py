"""The frame in which an answer is given.

Relative measurements do not change when a whole component of the graph moves. The functions here
choose where it stands. Their arguments `turns_with` and `shifts_with` give, for each node, the
lowest node of the component that it rotates with, and of the one that it translates with. The two
differ where an edge measures only a rotation.
"""

import numpy as np

from graphsync.errors import InputError
from graphsync.problems.poses.graph.lie_group import inverse
from graphsync.runtime.arrays import Array

FRAMES = ("origin", "input")


def checked_frame(frame: object) -> str:
    if not isinstance(frame, str) or frame not in FRAMES:
        raise InputError(f"frame={frame!r} is not known: use one of {', '.join(FRAMES)}")
    return frame


def at_origin(poses: Array, turns_with: Array, shifts_with: Array) -> Array:
    """New poses, with the first node of each component at the identity."""
    d = poses.shape[1] - 1
    if not shifts_with.any():
        # With one component, the same matrix multiplies every pose from the left. Written as one
        # product with the flattened poses, that is several times faster.
        eye = np.eye(d + 1)
        action = np.kron(np.linalg.inv(poses[0]).T, eye)
        poses = (poses.reshape(-1, eye.size) @ action).reshape(poses.shape)
        poses[0] = eye
        poses[:, d] = eye[d]
        return poses
    poses = poses.copy()
    poses[:, :d, d] -= poses[shifts_with, :d, d]
    poses[:, :d] = poses[turns_with, :d, :d].swapaxes(1, 2) @ poses[:, :d]
    poses[turns_with, :d, :d] = np.eye(d)
    return poses


def move_to_estimate(
    poses: Array,
    turns_with: Array,
    shifts_with: Array,
    estimate: Array,
    slot: Array,
    anchored: bool,
) -> None:
    """Move each component, in place, so that its first node with an `estimate` stands there.

    `estimate[v]` is for `poses[slot[v]]`, and is NaN where there is none. If the graph is
    `anchored`, the component of node 0 stays where it is.
    """
    d = poses.shape[1] - 1
    known = np.flatnonzero(~np.isnan(estimate[:, 0, 0]))

    def leaders(component: Array) -> tuple[Array, Array, Array]:
        """(the nodes that move, the node that leads each of them, that node's estimate)."""
        roots, first = np.unique(component[slot[known]], return_index=True)
        moving = np.flatnonzero(np.isin(component, roots[roots >= anchored]))
        leader = known[first[np.searchsorted(roots, component[moving])]]
        return moving, slot[leader], estimate[leader]

    moving, leader, wanted = leaders(turns_with)
    poses[moving, :d] = (wanted @ inverse(poses[leader]))[:, :d, :d] @ poses[moving, :d]
    moving, leader, wanted = leaders(shifts_with)
    poses[moving, :d, d] = (poses[moving, :d, d] - poses[leader, :d, d]) + wanted[:, :d, d]
