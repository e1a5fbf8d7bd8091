"""The default cost of a pose graph, Σ κ‖Rⱼ − RᵢR̃‖² + τ‖tⱼ − tᵢ − Rᵢt̃‖², stated anew.

With sensor offsets, an edge compares two poses of the target's sensor: TⱼB, where B is the offset
on the target, and TᵢA, where A is the offset on the source followed by the measurement.
"""

from typing import Any, NamedTuple

import numpy as np

from graphsync.check.lagrangian import WIDE
from graphsync.check.poses.frames import WORLD
from graphsync.check.poses.rotations import norm, times
from graphsync.check.replay import Array


class Residuals(NamedTuple):
    """The length of each residual, that of its measurement, and its weight.

    Column 0 is for the rotations, and column 1 for the translations.
    """

    lengths: Array
    sizes: Array
    weights: Array


def residuals(edges: Any, poses: Array, rotations_only: bool | None) -> Residuals:
    """The residuals of the edges at these homogeneous matrices, in extended precision."""
    d = edges.dimension
    offsets = edges.filled("offsets").astype(WIDE)
    A = offsets[:, 0] @ edges.measurement
    B = offsets[:, 1]
    poses = np.r_[poses, [np.eye(d + 1)]].astype(WIDE)
    source = poses[edges.source, :d]
    target = poses[edges.target, :d]
    # A prior starts at the point that it measures, so that its two positions cancel first.
    priors = edges.source == WORLD
    source[priors, :, d] = A[priors, :d, d]
    A[priors, :d, d] = 0
    misses = target[:, :, :d] @ B[:, :d] - source[:, :, :d] @ A[:, :d]
    misses[:, :, d] += target[:, :, d] - source[:, :, d]

    def lengths(matrices: Array) -> Array:
        squares = (matrices**2).sum(axis=1)
        return np.sqrt(np.column_stack([squares[:, :d].sum(axis=1), squares[:, d]]))

    weights = np.column_stack([edges.rotation_weight, edges.translation_weight])
    weights[:, 1] *= not rotations_only
    found = Residuals(lengths(misses), lengths(A[:, :d]) + lengths(B[:, :d]), weights)

    # A range compares only the distance between the two sensors with what it measured.
    rows, distances, range_weights = edges.ranges()
    between = misses[rows, :, d] + times(
        source[rows, :, :d] @ offsets[rows, 0, :d, :d], edges.measurement[rows, :d, d]
    )
    found.lengths[rows, 1] = abs(norm(between) - distances)
    found.weights[rows, 1] = 0 if rotations_only else range_weights
    return found
