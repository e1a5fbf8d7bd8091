"""The default cost of a pose graph, Σ κ‖Rⱼ − RᵢR̃‖² + τ‖tⱼ − tᵢ − Rᵢt̃‖², stated anew.

With sensor offsets, an edge compares two poses of the target's sensor: TⱼB, where B is the offset
on the target, and TᵢA, where A is the offset on the source followed by the measurement.
"""

from typing import Any, NamedTuple

import numpy as np

from graphsync.check.lagrangian import WIDE, Terms
from graphsync.check.poses.frames import WORLD, Slots
from graphsync.check.replay import Array


class Residuals(NamedTuple):
    """The length of each residual, that of its measurement, and its weight.

    Column 0 is for the rotations, and column 1 for the translations.
    """

    lengths: Array
    sizes: Array
    weights: Array


def residuals(edges: Any, poses: Array, rotations_only: bool) -> Residuals:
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
    sizes = lengths(A[:, :d]) + lengths(B[:, :d])
    return Residuals(lengths(misses), sizes, weights)


def terms(edges: Any, slots: Slots, rotations_only: bool) -> tuple[Terms, float]:
    """The cost in the unknowns of `slots`, and the weighted sum of its squared coefficients."""
    d = edges.dimension
    offsets = edges.filled("offsets")
    A = slots.frames(edges.source).then(offsets[:, 0]).then(edges.measurement)
    B = slots.frames(edges.target).then(offsets[:, 1])
    kappa = edges.rotation_weight
    tau = edges.translation_weight * (not rotations_only)
    weights = np.column_stack([*[kappa] * d, tau])
    turned = A.rotation_error + B.rotation_error
    errors = np.column_stack([*[turned] * d, A.translation_error + B.translation_error])
    squares = (A.matrices[:, :d] ** 2 + B.matrices[:, :d] ** 2).sum(axis=1)
    found = Terms(
        slots.slot[edges.source],
        slots.slot[edges.target],
        A.matrices.transpose(0, 2, 1),
        B.matrices.transpose(0, 2, 1),
        weights,
        errors,
    )
    return found, float((weights * squares).sum())
