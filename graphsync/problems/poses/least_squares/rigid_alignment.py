"""The parts of a graph that hang from the world by measurements of part of a pose, as rigid bodies.

The certified cost leaves such measurements out, so it may put a part anywhere. Refinement must
first turn and shift the part to fit them, and then keep it from drifting where they leave it free.
"""

from dataclasses import replace

import numpy as np

from graphsync.linalg.components import components
from graphsync.problems.poses.certified.anchoring import Reduction
from graphsync.problems.poses.graph import lie_group as motions
from graphsync.problems.poses.least_squares.residuals import Residuals

# A motion whose stiffness is below this fraction of the greatest is free, as far as rounding tells.
FREE = 1e-12
# A rigid fit is only a start, so it needs few measurements a part, few steps and few digits.
SAMPLE, FITTING_STEPS, FITTED = 100, 30, 1e-3
# Positions with no height fit a nearly straight drive about as well upside down. Of the fits whose
# χ² is within this factor of the best, the one that turns the part least is taken.
AS_GOOD = 2.0


class Parts:
    """`ties` are the edges from these parts to the world or to a fixed node; `part` numbers them.

    `slots` has each part's first node in the reduction, and `first` has it in the graph.
    """

    def __init__(self, reduction: Reduction, residuals: Residuals) -> None:
        edges = residuals.edges
        assert reduction.slot is not None
        slot = np.append(reduction.slot, 0)  # the world is −1
        source, target = slot[edges.source], slot[edges.target]
        inner = (source > 0) & (target > 0)
        root = components(reduction.size, source[inner], target[inner])
        owner = np.where((source > 0) != (target > 0), root[np.maximum(source, target)], 0)
        self.slots = np.setdiff1d(owner[edges.partial()], [0])
        rows = np.flatnonzero(np.isin(owner, self.slots))
        self.ties, self.residual = edges.take(rows), residuals.residual[rows]
        self.information = residuals.roots[rows].transpose(0, 2, 1) @ residuals.roots[rows]
        self.part, self.target_moves = np.searchsorted(self.slots, owner[rows]), target[rows] > 0
        self.first = np.unique(slot, return_index=True)[1][self.slots]
        self.members = np.flatnonzero(np.isin(root[reduction.slot], self.slots))
        self.part_of_member = np.searchsorted(self.slots, root[reduction.slot[self.members]])
        self.d = edges.dimension

    def fitted(self, poses: np.ndarray) -> np.ndarray:
        """The poses with each part moved rigidly to fit its ties, by the best of several starts."""
        d, count, home = self.d, len(self.slots), poses[self.first]
        turns = _turns(d)
        order = np.random.default_rng(0).permutation(len(self.part))
        order = order[np.argsort(self.part[order], kind="stable")]
        place = np.arange(len(order)) - np.searchsorted(self.part[order], self.part[order])
        sample = order[place < SAMPLE]
        rows = np.tile(sample, len(turns))
        body = self.part[rows] + count * np.arange(len(turns)).repeat(len(sample))
        frames, information = np.tile(home, (len(turns), 1, 1)), self.information[rows]
        frames[:, :d, :d] = turns.repeat(count, axis=0) @ frames[:, :d, :d]
        state = self._quadratic(poses, frames, rows, body, information)
        damping = np.full(len(frames), FITTED)
        for _ in range(FITTING_STEPS):
            cost, gradient, hessian = state
            # Only turns are damped: a shift is linear, and may be as long as a UTM coordinate.
            hessian, scale = _balanced(hessian, d)
            hessian[:, d:, d:] += damping[:, None, None] * np.eye(hessian.shape[1] - d)
            inverse = np.linalg.pinv(hessian, FREE, hermitian=True)
            step = -scale * motions.turned(inverse, scale * gradient)
            if (-np.einsum("bk,bk->b", step, gradient) <= FITTED * cost + FREE).all():
                break
            move = motions.exponential(step * (np.arange(step.shape[1]) >= d), d)
            move[:, :d, d] = step[:, :d]
            trial = self._quadratic(poses, frames @ move, rows, body, information)
            better = trial[0] < cost
            frames[better] = (frames @ move)[better]
            for kept, found in zip(state, trial):
                kept[better] = found[better]
            damping *= np.where(better, 0.3, 10)
        costs, frames = state[0].reshape(-1, count), frames.reshape(-1, *home.shape)
        nearness = np.einsum("spij,pij->sp", frames[:, :, :d, :d], home[:, :d, :d])
        good = costs <= AS_GOOD * costs.min(axis=0) + 1
        chosen = frames[np.where(good, nearness, -np.inf).argmax(axis=0), np.arange(count)]
        return self._carried(poses, chosen)

    def levelled(self, poses: np.ndarray) -> list[np.ndarray]:
        """The poses with each part turned to start level, as robots do, if that is a new start."""
        frames = poses[self.first]
        if self.d == 2 or np.allclose(frames[:, 2, 2], 1) or not self.information[:, :3].any():
            return []
        heading = motions.headings(frames[:, :2, :2])
        frames[:, :3, :3] = motions.from_angles(heading * [0, 0, 1])
        return [self._carried(poses, frames)]

    def _carried(self, poses: np.ndarray, frames: np.ndarray) -> np.ndarray:
        """The poses with each part moved rigidly, so that `frames` has its first pose."""
        poses, part, undone = poses.copy(), self.part_of_member, motions.inverse(poses[self.first])
        poses[self.members] = frames[part] @ (undone[part] @ poses[self.members])
        return poses

    def free_twists(self, poses: np.ndarray) -> np.ndarray:
        """For each part, the projection onto the twists of its first pose that no tie feels."""
        stiffness, scale = _balanced(self._stiffness(poses), self.d)
        basis = scale[:, :, None] * _null_space(stiffness)
        return basis @ np.linalg.pinv(basis)

    def returned(self, poses: np.ndarray, home: np.ndarray) -> np.ndarray:
        """The poses with each part shifted back towards `home`, along the axes that are free."""
        d, poses = self.d, poses.copy()
        axes = poses[self.first, :d, :d] @ _null_space(self._stiffness(poses)[:, :d, :d])
        away = (poses[self.first] - home[self.first])[:, :d, d]
        shift = motions.turned(axes @ axes.transpose(0, 2, 1), away)
        poses[self.members, :d, d] -= shift[self.part_of_member]
        return poses

    def _stiffness(self, poses: np.ndarray) -> np.ndarray:
        """The Hessian if all ties were equally strong, so that a heavy one hides no other."""
        even, _ = _balanced(self.information, self.d)
        rows = np.arange(len(even))
        return self._quadratic(poses, poses[self.first], rows, self.part, even)[2]

    def _quadratic(
        self,
        poses: np.ndarray,
        frames: np.ndarray,
        rows: np.ndarray,
        body: np.ndarray,
        information: np.ndarray,
    ) -> list[np.ndarray]:
        """Each body's χ², gradient and Hessian, when `frames` has its first pose.

        Tie `rows[k]` pulls on `body[k]`, which has the shape that its part has in `poses`.
        """
        ties, count, k = self.ties.take(rows), len(rows), np.arange(len(rows))
        ends = np.concatenate([poses, np.eye(self.d + 1)[None]])[np.r_[ties.source, ties.target]]
        moving = k + count * self.target_moves[rows]
        local = motions.inverse(poses[self.first])[self.part[rows]] @ ends[moving]
        ends[moving] = frames[body] @ local
        unweighted = np.broadcast_to(np.eye(information.shape[1]), information.shape)
        apart = replace(ties, source=k, target=k + count)
        errors, jacobians = Residuals(apart, self.residual[rows], unweighted).linearised(ends)
        slopes = jacobians[k, moving // count] @ motions.adjoint(motions.inverse(local))
        pull = motions.turned(information, errors)
        gradient = np.einsum("eij,ei->ej", slopes, pull)
        if self.d == 3:  # these slopes leave a turn about gravity exactly free, whatever the error
            measured = ends[:count] @ ties.filled("offsets")[:, 0] @ ties.measurement
            sign = np.where(self.target_moves[rows], 1, -1)[:, None, None]
            slopes[:, 3:, 3:] = sign * measured[:, :3, :3].swapaxes(1, 2) @ frames[body, :3, :3]
        hessian, sums = slopes.swapaxes(1, 2) @ information @ slopes, []
        for each in np.einsum("ei,ei->e", errors, pull), gradient, hessian:
            sums.append(np.zeros((len(frames), *each.shape[1:])))
            np.add.at(sums[-1], body, each)
        return sums


def _turns(d: int) -> np.ndarray:
    """The four quarter turns about z; in 3D also upside down."""
    angles = np.array([[roll, 0, yaw / 2] for roll in range(d - 1) for yaw in range(4)]) * np.pi
    return motions.from_angles(angles if d == 3 else angles[:, 2:]).round()


def _balanced(matrices: np.ndarray, d: int) -> tuple[np.ndarray, np.ndarray]:
    """The matrices with both diagonal blocks scaled to a trace of one, and each row's scale."""
    traces = np.add.reduceat(np.einsum("eii->ei", matrices), [0, d], axis=1)
    scale = np.where(traces > 0, traces, 1).repeat([d, matrices.shape[1] - d], axis=1) ** -0.5
    return matrices * scale[:, :, None] * scale[:, None, :], scale


def _null_space(matrices: np.ndarray) -> np.ndarray:
    """Orthonormal columns that span it, and zeros for the other columns."""
    values, vectors = np.linalg.eigh(matrices)
    return vectors * (values <= FREE * values[:, -1:])[:, None, :]
