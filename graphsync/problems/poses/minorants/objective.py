"""The sum of the minorants of all measurements, as an objective for the relaxation."""

from typing import NamedTuple

import numpy as np

from graphsync.linalg.exact_sums import exact_sum
from graphsync.problems.poses.certified.solve import PoseObjective
from graphsync.problems.poses.certified.terms import Ranges, Squares
from graphsync.problems.poses.graph.kinds import Residual
from graphsync.problems.poses.least_squares.chi_squared import ChiSquared
from graphsync.problems.poses.least_squares.residuals import Residuals
from graphsync.problems.poses.minorants import constants
from graphsync.problems.poses.minorants.design import Minorants, design
from graphsync.problems.poses.minorants.expansion import LARGEST_ANGLE, LARGEST_QUATERNION
from graphsync.problems.poses.minorants.folding import folding
from graphsync.runtime.arrays import Array

# A minorant touches at no more than this fraction of the largest angle that is allowed, so that
# rounding cannot take it over the limit.
INSIDE = 0.999
# The share of a range's weight that is given up to allow for rounding in the place of a fixed end.
RANGE_LOWERING = 1e-9


class LowerCost(NamedTuple):
    """An `objective` that is nowhere above χ², and the `minorants` that it is made of.

    `is_loose` marks the measurements whose minorant is only linear, or is zero.
    """

    objective: PoseObjective
    minorants: Minorants
    is_loose: Array


def plain_errors(residuals: Residuals, poses: Array) -> Array:
    """Each measurement's error e at these poses, before its information weighs it."""
    identities = np.tile(np.eye(residuals.k), (len(residuals.edges), 1, 1))
    return Residuals(residuals.edges, residuals.residual, identities).errors(poses)


def weighted(information: Array, errors: Array) -> Array:
    """W·e for each measurement."""
    pulls = np.empty(errors.shape)
    constants.weighted_errors(information, errors, pulls)
    return pulls


def proven_minorants(
    residual: Array, information: Array, measurement: Array, errors: Array
) -> tuple[Minorants, Array]:
    """A minorant of each measurement that touches χ² at its error if one can, and their constants.

    Where the test fails, the minorant touches at a perfect fit instead. Failing that, it is zero.
    """
    minorants, offsets = _attempt(residual, information, measurement, errors)
    failed = np.flatnonzero(offsets == -np.inf)
    if len(failed):
        at_zero = np.zeros((len(failed), errors.shape[1]))
        again = _attempt(residual[failed], information[failed], measurement[failed], at_zero)
        for array, replacement in zip((*minorants, offsets), (*again[0], again[1])):
            array[failed] = replacement
        _drop(minorants, offsets, offsets == -np.inf)
    return minorants, offsets


def _attempt(
    residual: Array, information: Array, measurement: Array, errors: Array
) -> tuple[Minorants, Array]:
    """Design minorants that touch at these errors, and prove their constants (−∞ if none)."""
    count, k = errors.shape
    d = measurement.shape[1] - 1
    touch = errors.copy()
    angles = np.sqrt(np.einsum("ea,ea->e", errors[:, d:], errors[:, d:]))
    if angles.max() > INSIDE * LARGEST_QUATERNION:
        is_quaternion = residual == Residual.TRANSLATION_QUATERNION
        largest = INSIDE * np.where(is_quaternion, LARGEST_QUATERNION, LARGEST_ANGLE)
        touch[:, d:] *= (largest / np.maximum(angles, largest))[:, None]
    minorants = Minorants(
        weights=np.zeros((count, 2)),
        tail=np.zeros((count, d, d + 1)),
        head=np.zeros((count, d, d + 1)),
        touch=touch,
        isotropic=np.zeros((count, 1 + k - d)),
        balances=np.ones((count, 3)),
    )
    given = residual, information, measurement, weighted(information, touch)
    design(d)(*given, minorants)
    offsets = np.empty(count)
    constants.proof(d)(*given, minorants, offsets)
    return minorants, offsets


def _drop(minorants: Minorants, offsets: Array, rows: Array) -> None:
    """Replace these minorants by zero."""
    for array in (*minorants, offsets):
        array[rows] = 0
    minorants.balances[rows] = 1


def lower_cost(cost: ChiSquared, errors: Array, linear: bool = True) -> LowerCost:
    """The minorants of `cost` that touch it at these errors.

    A singular translation has a minorant that is all but linear. It is replaced by zero unless
    `linear`, and also where it would let a part of the graph drift off to a cost of −∞.
    """
    residuals, terms = cost.residuals, cost.terms
    measurement = np.ascontiguousarray(cost.edges.measurement)
    minorants, offsets = proven_minorants(
        residuals.residual, residuals.information, measurement, errors
    )
    kappa, tau = minorants.weights.T
    is_linear = tau < 0
    if is_linear.any():
        root = cost.reduction.roots(terms, tau)
        is_free = root[terms.source] != root[terms.target]
        _drop(minorants, offsets, is_linear & is_free if linear else is_linear)
    is_loose = is_linear | ((kappa == 0) & (tau == 0) & (residuals.residual != Residual.DISTANCE))

    squares, losses = _folded(cost, minorants)
    ranges, range_loss = _lowered_ranges(cost)
    constant = exact_sum(np.concatenate([offsets, -losses, [-range_loss]]), toward=-1)
    analysis, centre = cost.equations.analysis, cost.reduction.centre
    objective = PoseObjective(analysis, terms, squares, ranges, constant, centre)
    return LowerCost(objective, minorants, is_loose)


def _folded(cost: ChiSquared, minorants: Minorants) -> tuple[Squares, Array]:
    """The minorants as terms between the reduction's nodes, and what each loses to rounding."""
    reduction, rows, terms = cost.reduction, cost.rows, cost.terms
    count, d = len(rows), terms.d
    chordal = terms._replace(lever=None).squares()
    squares = chordal._replace(
        tail=np.empty(chordal.tail.shape),
        head=np.empty(chordal.tail.shape),
        rotation_weight=np.empty(count),
        translation_weight=np.empty(count),
    )
    levers = np.empty((0, d)) if terms.lever is None else np.ascontiguousarray(terms.lever)
    rotations = np.empty((0, d, d))
    if reduction.head_rotation is not None:
        rotations = reduction.head_rotation[rows]
    errors = np.empty((0, 2))
    if reduction.folding is not None:
        errors = np.column_stack([reduction.folding.rotation, reduction.folding.translation])[rows]
    losses = np.empty(count)
    folding(d)(minorants, chordal.tail, levers, rotations, errors, squares, losses)
    return squares, losses


def _lowered_ranges(cost: ChiSquared) -> tuple[Ranges | None, float]:
    """The ranges, with weights and a constant loss that allow for rounding as in `folding.py`.

    They get no minorant here, because the relaxation chooses their springs itself.
    """
    ranges = cost.terms.ranges()
    if ranges is None or cost.reduction.folding is None:
        return ranges, 0.0
    errors = cost.reduction.folding.translation[cost.rows][ranges.rows]
    loss = 2 * float(ranges.weight @ errors**2) / RANGE_LOWERING
    return ranges._replace(weight=(1 - RANGE_LOWERING) * ranges.weight), loss
