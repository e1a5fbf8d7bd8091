"""χ² on the full information matrices, stated anew.

A measurement Z between two sensors, which are at Sᵢ and Sⱼ on their poses, has the misfit
(R, t) = Z⁻¹(TᵢSᵢ)⁻¹(TⱼSⱼ). Its error e = (ρ, φ) is one of several functions of the misfit, and its
χ² is eᵀWe.
"""

from typing import Any

import numpy as np

from graphsync.check.poses import rotations
from graphsync.check.poses.frames import WORLD
from graphsync.check.poses.rotations import dot, made_rigid, norm, times, transposed
from graphsync.check.replay import Array

# The kinds of error, under the names that the input gives them.
LOGARITHM = "LOGARITHM"  # GTSAM's: the logarithm of the misfit
ANGLE = "TRANSLATION_ANGLE"  # g2o's in the plane: t, and the rotation vector of R
QUATERNION = "TRANSLATION_QUATERNION"  # g2o's in space: t, and twice R's quaternion's vector part
POSITION = "TRANSLATION"  # t alone
POLAR = "POLAR"  # the errors of range and of arc length, along and across the measured ray
DISTANCE = "DISTANCE"  # the distance between the sensors, less the measured one


def errors(edges: Any, kind: Array, poses: Array) -> Array:
    """Each edge's error at these homogeneous matrices, in extended precision."""
    d = edges.dimension
    R, t = _misfits(edges, poses)
    omega = rotations.logarithm(R)
    rho = t.copy()
    phi = omega * np.isin(kind, (LOGARITHM, ANGLE, QUATERNION))[:, None]

    rows = kind == LOGARITHM
    rho[rows] = times(rotations.inverse_left_jacobian(omega[rows]), t[rows])
    rows = kind == QUATERNION
    phi[rows] *= rotations.series(1, dot(omega[rows], omega[rows]) / 4)[:, None]
    rows = kind == DISTANCE
    measured = edges.measurement[rows, :d, d]
    rho[rows] = 0
    rho[rows, 0] = norm(measured + t[rows]) - norm(measured)
    rows = kind == POLAR
    if rows.any():
        length, along, across = ray(edges.measurement[rows, :d, d])
        x = length + dot(t[rows], along)
        y = dot(t[rows], across)
        rho[rows] = (np.hypot(x, y) - length)[:, None] * along
        rho[rows] += (length * np.arctan2(y, x))[:, None] * across
    return np.hstack([rho, phi])


def ray(points: Array) -> tuple[Array, Array, Array]:
    """The length of each planar point, the unit vector along it, and the one to its left."""
    points = points.astype(np.longdouble)
    angle = np.arctan2(points[:, 1], points[:, 0])
    along = np.column_stack([np.cos(angle), np.sin(angle)])
    return norm(points), along, along[:, ::-1] * [-1, 1]


def _misfits(edges: Any, poses: Array) -> tuple[Array, Array]:
    d = edges.dimension
    offsets = edges.filled("offsets")
    expected = made_rigid(offsets[:, 0]) @ made_rigid(edges.measurement)
    sensor = made_rigid(offsets[:, 1])
    poses = made_rigid(np.r_[poses, [np.eye(d + 1)]])
    source = poses[edges.source]
    target = poses[edges.target]
    # A prior starts at the point that it measures, so that its two positions cancel first.
    priors = edges.source == WORLD
    source[priors, :d, d] = expected[priors, :d, d]
    expected[priors, :d, d] = 0
    target[:, :d, d] -= source[:, :d, d]
    seen = transposed(source[:, :d, :d]) @ target[:, :d] @ sensor
    seen[:, :, d] -= expected[:, :d, d]
    misfits = transposed(expected[:, :d, :d]) @ seen
    return misfits[:, :, :d], misfits[:, :, d]
