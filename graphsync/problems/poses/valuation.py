"""The cost of an answer exactly as the user gets it.

The solver works on terms into which fixed poses and offsets have been folded, in a frame near the
origin. The poses that it returns have been moved to the user's frame, and rounded there. With stiff
weights or far coordinates that changes their cost. So every verdict is about a value that is
computed here, from the returned poses and the graph's own measurements.
"""

from typing import NamedTuple

import numpy as np

from graphsync.kernels.fixed_matrix import dot, identity_like, load
from graphsync.kernels.jit import Kernel, kernel, variants
from graphsync.kernels.types import f64_2d, f64_3d, f64_4d, i64_1d
from graphsync.problems.poses.certified.anchoring import PoseReduction
from graphsync.problems.poses.certified.last_digits import LastDigits
from graphsync.problems.poses.certified.terms import Terms
from graphsync.problems.poses.graph.information import SINGULAR
from graphsync.problems.poses.graph.lie_group import turned
from graphsync.problems.poses.least_squares.chi_squared import ChiSquared
from graphsync.problems.poses.least_squares.geometry import linear_part, translation
from graphsync.runtime.arrays import Array

NO_OFFSETS = np.empty((0, 0, 0, 0))


class Valuation(NamedTuple):
    """An answer's cost, and the cost that the input's last digits explain.

    `noise` is zero unless every measurement fits the answer to within those digits.
    """

    value: float
    noise: float


@variants(d=(2, 3))
def squared_residuals(d: int) -> Kernel:
    """The kernel for ‖Rⱼ − RᵢRᵢⱼ‖² and ‖tⱼ − tᵢ − Rᵢtᵢⱼ‖² between the sensors of each edge."""
    size = d + 1

    @kernel
    def evaluate(
        source: i64_1d,
        target: i64_1d,
        measurements: f64_3d,
        offsets: f64_4d,
        poses: f64_3d,
        out: f64_2d,
    ) -> None:
        for e in range(len(source)):
            Z = load(measurements, e, size, size)
            head = load(poses, target[e], size, size)
            tail = load(poses, source[e], size, size) if source[e] >= 0 else identity_like(Z)
            A = B = identity_like(Z)
            if len(offsets):
                A = load(offsets, 2 * e, size, size)
                B = load(offsets, 2 * e + 1, size, size)
            R = linear_part(tail) @ linear_part(A)
            turn = linear_part(head) @ linear_part(B) - R @ linear_part(Z)
            # Large coordinates are subtracted first, so that they do not round the small terms.
            shift = translation(head) - translation(tail) - R @ translation(Z)
            shift = shift + linear_part(head) @ translation(B) - linear_part(tail) @ translation(A)
            out[0, e] = dot(turn, turn)
            out[1, e] = dot(shift, shift)

    return evaluate


def chordal_valuation(reduction: PoseReduction, rows: Array, poses: Array) -> Valuation:
    """The chordal cost of these rows of the graph, at one pose for each of the graph's nodes."""
    edges, terms = reduction.graph.edges, reduction.terms
    if len(rows) < len(edges):
        edges, terms = edges.take(rows), terms.take(rows)
    squares = np.empty((2, len(edges)))
    squared_residuals(terms.d)(
        np.ascontiguousarray(edges.source, np.int64),
        np.ascontiguousarray(edges.target, np.int64),
        np.ascontiguousarray(edges.measurement),
        NO_OFFSETS if edges.offsets is None else np.ascontiguousarray(edges.offsets),
        np.ascontiguousarray(poses),
        squares,
    )
    if (ranges := terms.ranges()) is not None:
        tail = poses[edges.source[ranges.rows], :-1]
        head = poses[edges.target[ranges.rows], :-1]
        spans = head[:, :, -1] - tail[:, :, -1]
        if edges.offsets is not None:
            arms = edges.offsets[ranges.rows, :, :-1, -1]
            spans += turned(head[:, :, :-1], arms[:, 1]) - turned(tail[:, :, :-1], arms[:, 0])
        squares[1, ranges.rows] = (np.linalg.norm(spans, axis=1) - ranges.distance) ** 2
    weights = terms.rotation_weight, terms.position_weight
    costs = weights[0] * squares[0], weights[1] * squares[1]
    value = float(costs[0].sum() + costs[1].sum())
    digits, reach = _last_digits(terms, poses)
    if not digits.may_explain(value, *weights, reach):
        return Valuation(value, 0.0)
    return Valuation(value, digits.explained(costs, weights, reach))


def chi2_valuation(cost: ChiSquared, poses: Array, errors: Array, pulls: Array) -> Valuation:
    """χ² at these poses, from each measurement's error e there and its weighted error W·e."""
    d, W = cost.terms.d, cost.residuals.information
    value = float(np.einsum("ea,ea->e", errors, pulls).clip(0).sum())
    digits, reach = _last_digits(cost.terms, poses)
    diagonal = np.einsum("eaa->ae", W)
    if not digits.may_explain(value, diagonal[d:].sum(axis=0), diagonal[:d].sum(axis=0), reach):
        return Valuation(value, 0.0)
    # Each principal axis of the information is judged by itself, so a strong one excuses no other.
    costs, weights = [], []
    for block in slice(d, None), slice(d):
        strengths, axes = np.linalg.eigh(W[:, block, block])
        strengths[strengths < SINGULAR * strengths[:, -1:]] = 0
        weights.append(strengths.T)
        costs.append(strengths.T * np.einsum("eak,ea->ke", axes, errors[:, block]) ** 2)
    noise = digits.explained((costs[0], costs[1]), (weights[0], weights[1]), reach)
    return Valuation(value, noise)


def _last_digits(terms: Terms, poses: Array) -> tuple[LastDigits, float]:
    return LastDigits(terms.squares(), terms.distance), float(np.abs(poses[:, :-1, -1]).max())
