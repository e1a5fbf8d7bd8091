"""The errors that full information matrices weigh, and their derivatives.

With sensors at A on the source and B on the target, an edge sees E = (TᵢA)⁻¹TⱼB. Its error is
log(Z⁻¹E), as in GTSAM. A plain error, as in g2o, is the translation of Z⁻¹E and its angle, which in
3D is twice the vector part of its quaternion. A position's error is the translation of E less that
of Z. A pose moves as T·exp(δ).
"""

from typing import NamedTuple

import numpy as np

from graphsync.errors import notice
from graphsync.problems.poses.graph import information as info
from graphsync.problems.poses.graph import lie_group as motions
from graphsync.problems.poses.graph.edges import Edges


def full_information(edges: Edges, convention: str) -> np.ndarray:
    """One positive semidefinite matrix for each edge, on errors whose rotation is an angle."""
    d = edges.dimension
    matrices = on_angles(edges, convention)
    coupled = np.flatnonzero(matrices[:, :d, d:].any(axis=(1, 2)))
    indefinite = coupled[~info.is_semidefinite(matrices[coupled])]
    if len(indefinite):
        matrices[indefinite, :d, d:] = matrices[indefinite, d:, :d] = 0
        notice(
            f"{len(indefinite)} information matrices are indefinite, so χ² has no minimum. "
            "For those, refinement leaves out the coupling of translation and rotation"
        )
    return matrices


def on_angles(edges: Edges, convention: str) -> np.ndarray:
    """Each edge's information on angles. Weights keep their meaning, κ‖R − I‖² ≈ 2κθ²."""
    d = edges.dimension
    scale = info.angle_scale(d, convention)
    packed = edges.information_or_weights(0.5 / scale[-1]) / scale
    return packed[:, info.columns(motions.freedom(d))]


class Curvature(NamedTuple):
    """What Gauss-Newton leaves out of an edge's Hessian: ½(b − a)ᵀ·own·(b − a) + aᵀ·cross·b.

    Here a and b are the twists of the source and the target, which `carriers` take to the sensor.
    """

    carriers: tuple[np.ndarray, np.ndarray]
    own: np.ndarray
    cross: np.ndarray


class Residuals:
    """The errors of a graph's edges, at one homogeneous matrix for each of its nodes.

    `plain` marks the edges whose error is g2o's.
    """

    def __init__(self, edges: Edges, plain: np.ndarray | None = None) -> None:
        self.edges, self.d = edges, edges.dimension
        self.undone = motions.inverse(self.edges.measurement)
        positional = edges.filled("positional")
        self.positional, self.polar = map(np.flatnonzero, (positional, edges.filled("polar")))
        self.plain = np.empty(0, int) if plain is None else np.flatnonzero(plain & ~positional)
        self.quaternion = self.plain[~edges.filled("euler")[self.plain]]

    def errors(self, poses: np.ndarray) -> np.ndarray:
        return self._errors(self._seen(self._relative(poses)))

    def linearised(self, poses: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The errors, and their Jacobians by the source's twist and by the target's."""
        relative = self._relative(poses)
        errors, by_target = self._with_slopes(self._seen(relative))
        if (offsets := self.edges.offsets) is not None:
            by_target = by_target @ motions.adjoint(motions.inverse(offsets[:, 1]))
        return errors, -by_target @ motions.adjoint(motions.inverse(relative)), by_target

    def curvature(self, poses: np.ndarray, pull: np.ndarray) -> Curvature:
        """The second derivatives of the errors, weighed by `pull`: information times error.

        E moves to E·exp(b − a − [a, b]/2 + …), and a twist (v, ω) shifts it by v + ω×v/2 + …
        The logarithm's own curvature is of second order in the error, and is left out.
        """
        d, relative = self.d, self._relative(poses)
        errors, slopes = self._with_slopes(self._seen(relative))
        force = np.einsum("eij,ei->ej", slopes, pull)
        swing = np.zeros(slopes.shape)  # of (v, ω) and (v′, ω′): the force times ω×v′
        if d == 2:
            swing[:, 2, 0], swing[:, 2, 1] = force[:, 1], -force[:, 0]
        else:
            swing[:, d:, :d] = -motions.skew(force[:, :d])
        own, cross = np.zeros(slopes.shape), (swing.transpose(0, 2, 1) - swing) / 2
        rows = np.r_[self.positional, self.plain]
        own[rows] = (swing[rows] + swing[rows].transpose(0, 2, 1)) / 2
        if d == 3:
            cross[:, d:, d:] = motions.skew(force[:, d:]) / 2
            work = np.einsum("ei,ei->e", errors[self.quaternion, d:], pull[self.quaternion, d:])
            own[self.quaternion, d:, d:] = -work[:, None, None] / 4 * np.eye(3)
        to_sensor = motions.adjoint(motions.inverse(self.edges.filled("offsets")[:, 1]))
        from_source = to_sensor @ motions.adjoint(motions.inverse(relative))
        return Curvature((from_source, to_sensor), own, cross)

    def _relative(self, poses: np.ndarray) -> np.ndarray:
        poses = np.concatenate([poses, np.eye(self.d + 1)[None]])  # the world is −1
        tail, head = poses[self.edges.source], poses[self.edges.target]
        head[:, :-1, -1] -= tail[:, :-1, -1]
        head[:, :-1] = tail[:, :-1, :-1].swapaxes(1, 2) @ head[:, :-1]
        return head

    def _seen(self, relative: np.ndarray) -> np.ndarray:
        if (offsets := self.edges.offsets) is None:
            return relative
        return motions.inverse(offsets[:, 0]) @ relative @ offsets[:, 1]

    def _errors(self, seen: np.ndarray) -> np.ndarray:
        d, difference = self.d, self.undone @ seen
        difference[self.positional, :d, :d] = np.eye(d)
        errors = motions.logarithm(difference)
        errors[self.plain, :d] = difference[self.plain, :d, d]
        if d == 3:
            angle = np.linalg.norm(errors[self.quaternion, d:], axis=1, keepdims=True)
            errors[self.quaternion, d:] *= np.sinc(angle / (2 * np.pi))
        if len(self.polar):
            errors[self.polar, :d] = self._polar(seen)[0]
        return errors

    def _with_slopes(self, seen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The errors, and their derivatives by a twist of the sensor on the target."""
        d, errors, rows = self.d, self._errors(seen), np.r_[self.positional, self.plain]
        slopes = motions.logarithm_slope(errors, d)
        slopes[rows, :d], slopes[self.positional] = 0, 0
        slopes[rows, :d, :d] = self.undone[rows, :d, :d] @ seen[rows, :d, :d]
        if d == 3:
            rows, vector = self.quaternion, errors[self.quaternion, d:] / 2
            scalar = np.sqrt((1 - np.einsum("ei,ei->e", vector, vector)).clip(0))
            slopes[rows, d:, d:] = scalar[:, None, None] * np.eye(3) + motions.skew(vector)
        if len(self.polar):
            slopes[self.polar, :d, :d] = self._polar(seen)[1] @ seen[self.polar, :d, :d]
        return errors, slopes

    def _polar(self, seen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The errors of range and of arc, along and across the measured ray, and their slopes."""
        points = seen[self.polar, :2, 2], self.edges.measurement[self.polar, :2, 2]
        found, measured = (point @ [1, 1j] for point in points)
        ray, sight = (motions.from_angles(np.angle(z)[:, None]) for z in (measured, found))
        near, arc = np.abs(found), np.abs(measured) * np.angle(found * measured.conj())
        stretch = np.abs(measured) / np.where(near > 0, near, 1)
        slopes = ray * np.column_stack([np.ones(len(near)), stretch])[:, None]
        errors = motions.turned(ray, np.column_stack([near - np.abs(measured), arc]))
        return errors, slopes @ sight.transpose(0, 2, 1)
