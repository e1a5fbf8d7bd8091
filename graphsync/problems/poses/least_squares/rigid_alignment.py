"""Placing the components of a graph that only partial measurements anchor to the world.

A partial measurement, such as GPS with no height or the direction of gravity, has no weight in the
chordal cost. So the chordal start may put a component anywhere, even upside down, and a descent on
χ² from there would bend the map instead of moving it. Here each such component is treated as one
rigid body, and is moved to fit its *anchoring edges*: those that join it to the world or to a fixed
node.

The anchoring edges may also leave some motions free, as gravity leaves the heading and the
position. The descent must hold those motions, or rounding would let the component drift along them.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from graphsync.linalg.components import components
from graphsync.problems.poses.certified.anchoring import PoseReduction
from graphsync.problems.poses.graph import lie_group
from graphsync.problems.poses.graph.lie_group import inverse, turned
from graphsync.problems.poses.least_squares.residuals import Residuals
from graphsync.runtime.arrays import Array

# A motion whose stiffness is below this fraction of the greatest is free, as far as rounding tells.
FREE = 1e-12
# A rigid fit is only a start. So it uses at most this many anchoring edges of each component, and
# ends after so many steps, or when a step promises to gain less than this fraction of χ².
SAMPLE = 100
FITTING_STEPS = 30
FITTING_TOLERANCE = 1e-3
# A χ² this small is zero, for the purpose of that test.
NEGLIGIBLE_CHI2 = 1e-12
# The damping of the fit at first, and the factors by which a good and a bad step change it.
FIRST_DAMPING = 1e-3
AFTER_SUCCESS = 0.3
AFTER_FAILURE = 10
# Positions with no height fit a nearly straight drive about as well upside down. So of the fits
# whose χ² is within this factor of the best, the one that turns the component least is taken.
AS_GOOD = 2.0


class Quadratic(NamedTuple):
    """For each rigid body, its χ², and Jᵀe and JᵀJ for a twist of its first pose."""

    value: Array
    gradient: Array
    hessian: Array


class RigidComponents:
    """The components that have a partial measurement among their anchoring edges.

    Attributes:
        slots: Each component's first node, as a node of the reduction.
        first: The same node, as an index into the graph's nodes.
        members: The graph's nodes that are in one of these components.
        component_of_member: The component of each of those.
        anchors: The anchoring edges, with their `residual` codes and `information` matrices.
        component_of_anchor: The component that each of those pulls on.
        target_moves: For each of them, whether its target is in the component, or else its source.
    """

    def __init__(self, reduction: PoseReduction, residuals: Residuals, partial: Array) -> None:
        assert reduction.slot is not None
        slot = np.append(reduction.slot, 0)  # The last entry is for the source of a prior.
        source = slot[residuals.edges.source]
        target = slot[residuals.edges.target]
        root = components(reduction.size, source, target, (source > 0) & (target > 0))
        is_anchor = (source > 0) != (target > 0)
        pulled = np.where(is_anchor, root[np.maximum(source, target)], 0)
        self.d = residuals.d
        self.slots = np.setdiff1d(pulled[partial], [0])
        self.first = np.unique(slot, return_index=True)[1][self.slots]
        self.members = np.flatnonzero(np.isin(root[reduction.slot], self.slots))
        self.component_of_member = np.searchsorted(self.slots, root[reduction.slot[self.members]])

        rows = np.flatnonzero(np.isin(pulled, self.slots))
        self.anchors = residuals.edges.take(rows)
        self.residual = residuals.residual[rows]
        self.information = residuals.roots[rows].transpose(0, 2, 1) @ residuals.roots[rows]
        self.component_of_anchor = np.searchsorted(self.slots, pulled[rows])
        self.target_moves = target[rows] > 0

    def fitted(self, poses: Array) -> Array:
        """The poses with each component moved rigidly to fit its anchoring edges.

        The fit has local minima, so it starts from several orientations, all solved at once.
        """
        d = self.d
        count = len(self.slots)
        home = poses[self.first]
        turns = _starting_turns(d)
        frames = np.tile(home, (len(turns), 1, 1))
        frames[:, :d, :d] = turns.repeat(count, axis=0) @ frames[:, :d, :d]
        sample = self._sample()
        rows = np.tile(sample, len(turns))
        body = self.component_of_anchor[rows] + count * np.arange(len(turns)).repeat(len(sample))
        values = self._fit(poses, frames, rows, body).reshape(len(turns), count)

        frames = frames.reshape(len(turns), *home.shape)
        nearness = np.einsum("spij,pij->sp", frames[:, :, :d, :d], home[:, :d, :d])
        is_good = values <= AS_GOOD * values.min(axis=0) + 1
        best = np.where(is_good, nearness, -np.inf).argmax(axis=0)
        return self._carried(poses, frames[best, np.arange(count)])

    def _sample(self) -> Array:
        """Up to `SAMPLE` anchoring edges of each component, the same in every run."""
        order = np.random.default_rng(0).permutation(len(self.anchors))
        order = order[np.argsort(self.component_of_anchor[order], kind="stable")]
        component = self.component_of_anchor[order]
        rank_in_component = np.arange(len(order)) - np.searchsorted(component, component)
        return order[rank_in_component < SAMPLE]

    def _fit(self, poses: Array, frames: Array, rows: Array, body: Array) -> Array:
        """Move the `frames` in place, by damped Gauss-Newton steps. Returns each one's χ²."""
        d = self.d
        information = self.information[rows]
        state = self._quadratic(poses, frames, rows, body, information)
        damping = np.full(len(frames), FIRST_DAMPING)
        for _ in range(FITTING_STEPS):
            # Only rotations are damped. A shift is linear, and may be as long as a UTM coordinate.
            hessian, scale = _balanced(state.hessian, d)
            hessian[:, d:, d:] += damping[:, None, None] * np.eye(hessian.shape[1] - d)
            pseudoinverse = np.linalg.pinv(hessian, FREE, hermitian=True)
            step = -scale * turned(pseudoinverse, scale * state.gradient)
            promised = -np.einsum("bk,bk->b", step, state.gradient)
            if (promised <= FITTING_TOLERANCE * state.value + NEGLIGIBLE_CHI2).all():
                break
            rotations = lie_group.from_rotation_vectors(step[:, d:])
            moved = frames @ lie_group.homogeneous(rotations, step[:, :d])
            trial = self._quadratic(poses, moved, rows, body, information)
            better = trial.value < state.value
            frames[better] = moved[better]
            for kept, found in zip(state, trial):
                kept[better] = found[better]
            damping *= np.where(better, AFTER_SUCCESS, AFTER_FAILURE)
        return state.value

    def levelled(self, poses: Array) -> list[Array]:
        """A further start, with each component's first pose level, as a robot's usually is.

        The list is empty if they are level already, or if no anchoring edge measures a position.
        """
        frames = poses[self.first]
        if self.d == 2 or np.allclose(frames[:, 2, 2], 1) or not self.information[:, :3].any():
            return []
        heading = lie_group.headings(frames[:, :2, :2])
        frames[:, :3, :3] = lie_group.from_angles(heading * [0, 0, 1])
        return [self._carried(poses, frames)]

    def free_twists(self, poses: Array) -> Array:
        """For each component, the projection onto the twists of its first pose that are free."""
        stiffness, scale = _balanced(self._stiffness(poses), self.d)
        basis = scale[:, :, None] * _null_space(stiffness)
        return basis @ np.linalg.pinv(basis)

    def shifted_back(self, poses: Array, home: Array) -> Array:
        """The poses with each component shifted towards `home`, along the axes that are free."""
        d = self.d
        axes = poses[self.first, :d, :d] @ _null_space(self._stiffness(poses)[:, :d, :d])
        away = (poses[self.first] - home[self.first])[:, :d, d]
        shift = turned(axes @ axes.transpose(0, 2, 1), away)
        poses = poses.copy()
        poses[self.members, :d, d] -= shift[self.component_of_member]
        return poses

    def _carried(self, poses: Array, frames: Array) -> Array:
        """The poses with each component moved rigidly, so that its first pose is in `frames`."""
        component = self.component_of_member
        local = inverse(poses[self.first])[component] @ poses[self.members]
        poses = poses.copy()
        poses[self.members] = frames[component] @ local
        return poses

    def _stiffness(self, poses: Array) -> Array:
        """JᵀJ if all anchoring edges were equally strong, so that a heavy one hides no other."""
        even, _ = _balanced(self.information, self.d)
        rows = np.arange(len(even))
        frames = poses[self.first]
        return self._quadratic(poses, frames, rows, self.component_of_anchor, even).hessian

    def _quadratic(
        self, poses: Array, frames: Array, rows: Array, body: Array, information: Array
    ) -> Quadratic:
        """The model of χ² for rigid bodies whose first poses are `frames`.

        Anchoring edge `rows[n]` pulls on `body[n]`, which has the shape that the edge's component
        has in `poses`.
        """
        anchors = self.anchors.take(rows)
        count = len(rows)
        own = np.arange(count)
        moving_end = self.target_moves[rows].astype(int)
        # Each edge gets its own copies of its ends: first all the sources, then all the targets.
        with_world = np.concatenate([poses, np.eye(self.d + 1)[None]])
        ends = with_world[np.r_[anchors.source, anchors.target]]
        moving = own + count * moving_end
        local = inverse(poses[self.first])[self.component_of_anchor[rows]] @ ends[moving]
        ends[moving] = frames[body] @ local

        apart = replace(anchors, source=own, target=own + count)
        unweighted = np.broadcast_to(np.eye(information.shape[1]), information.shape)
        errors, jacobians = Residuals(apart, self.residual[rows], unweighted).linearised(ends)
        slopes = jacobians[own, moving_end] @ lie_group.adjoint(inverse(local))
        pull = turned(information, errors)
        gradient = np.einsum("eij,ei->ej", slopes, pull)
        if self.d == 3:
            # Take the rotations' derivative at the measured orientation, and not at the present
            # one. Then a turn about gravity is exactly free, however large the error is.
            measured = ends[:count] @ anchors.filled("offsets")[:, 0] @ anchors.measurement
            sign = (2 * moving_end - 1)[:, None, None]
            slopes[:, 3:, 3:] = sign * measured[:, :3, :3].swapaxes(1, 2) @ frames[body, :3, :3]

        def summed(each: Array) -> Array:
            total = np.zeros((len(frames), *each.shape[1:]))
            np.add.at(total, body, each)
            return total

        value = np.einsum("ei,ei->e", errors, pull)
        hessian = slopes.swapaxes(1, 2) @ information @ slopes
        return Quadratic(summed(value), summed(gradient), summed(hessian))


def _starting_turns(d: int) -> Array:
    """The four quarter turns about z; in 3D, also the same upside down."""
    angles = np.array([[roll, 0, yaw / 2] for roll in range(d - 1) for yaw in range(4)]) * np.pi
    return lie_group.from_angles(angles if d == 3 else angles[:, 2:]).round()


def _balanced(matrices: Array, d: int) -> tuple[Array, Array]:
    """The matrices with both diagonal blocks scaled to a trace of one, and each row's scale."""
    traces = np.add.reduceat(np.einsum("eii->ei", matrices), [0, d], axis=1)
    scale = np.where(traces > 0, traces, 1).repeat([d, matrices.shape[1] - d], axis=1) ** -0.5
    return matrices * scale[:, :, None] * scale[:, None, :], scale


def _null_space(matrices: Array) -> Array:
    """For each matrix, orthonormal columns that span its null space, and zeros for the others."""
    values, vectors = np.linalg.eigh(matrices)
    return vectors * (values <= FREE * values[:, -1:])[:, None, :]
