"""Bounds on the weight of any cut, from a dual solution and inequalities on cycles.

Write a cut as signs x. Its weight is xᵀLx/4, where L is the graph's Laplacian. If diag(y) − L/4 is
positive semidefinite, then that weight is at most Σy.

A cut crosses a cycle an even number of times. Give each step of a cycle a sign, with an odd number
k of them negative. Then Σ sign·[the step is cut] ≥ 1 − k. So for multipliers μ ≥ 0, no cut weighs
more than it does with μ·sign added to the weight of each step, plus Σ μ(k − 1).
"""

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from graphsync.check.duality import DualBound, dual_bound
from graphsync.check.replay import EPS, Array, Refuted, require, total

EXACT_UNDER = 2.0**53  # sums of whole numbers are exact in float64 while they stay under this


class EdgeList(NamedTuple):
    """Weighted pairs of distinct nodes from 0 to n − 1. A pair may repeat."""

    n: int
    i: Array
    j: Array
    weights: Array

    def by_node(self, values: Array) -> Array:
        """For each node, the sum of the `values` of its edges."""
        sums = np.bincount(self.i, values, self.n) + np.bincount(self.j, values, self.n)
        return sums.astype(float)  # without edges, NumPy gives integers


class Cycles(NamedTuple):
    """Cycle c takes the next `lengths[c]` steps. A step leads from its node to the next step's."""

    lengths: Array
    nodes: Array
    is_negative: Array
    multipliers: Array


def laplacian(edges: EdgeList) -> sp.csr_array:
    shape = edges.n, edges.n
    half = sp.csr_array((edges.weights, (edges.i, edges.j)), shape)
    return sp.csr_array(sp.diags_array(edges.by_node(edges.weights), shape=shape) - half - half.T)


def sum_error(edges: EdgeList) -> float:
    """The most by which rounding in the sums of `laplacian` can change the weight of a cut."""
    loads = edges.by_node(abs(edges.weights))
    last_digit = math.ulp(2 * loads.max(initial=0))
    if not (edges.weights % last_digit).any():  # then every partial sum is exact
        return 0.0
    return EPS * total(edges.by_node(np.ones(len(edges.i))) * loads)


def cycle_bound(edges: EdgeList, cycles: Cycles, dual: Array, can_factor: bool) -> DualBound:
    """The bound that a dual solution proves, after the cycles have changed the weights."""
    lengths, nodes, is_negative, multipliers = cycles
    lengths = lengths.astype(np.int64)
    ends = np.cumsum(lengths)
    cycle_of_step = np.repeat(np.arange(len(lengths)), lengths)
    negatives = np.bincount(cycle_of_step, is_negative, len(lengths))
    fits = len(nodes) == len(cycle_of_step) and len(multipliers) == len(lengths)
    require(fits and nodes.dtype.kind in "iu", "the arrays of the cycles do not fit together")
    valid = (negatives % 2 == 1).all() and (multipliers >= 0).all()
    require(valid, "a cycle's inequality is not valid")

    following = np.arange(1, len(nodes) + 1)
    following[ends - 1] = ends - lengths
    require((nodes != nodes[following]).all(), "a cycle steps from a node to itself")
    reweighted = EdgeList(
        edges.n,
        np.append(edges.i, nodes.astype(np.int64)),
        np.append(edges.j, nodes[following].astype(np.int64)),
        np.append(edges.weights, np.where(is_negative, -1.0, 1.0) * multipliers[cycle_of_step]),
    )
    blocks = dual.astype(float).reshape(edges.n, 1, 1)
    found = dual_bound(laplacian(reweighted) / 4, blocks, 1, can_factor=can_factor)
    constant = total(multipliers * (negatives - 1))
    margin = found.margin + sum_error(reweighted) + 4 * EPS * (constant + abs(found.bound))
    return DualBound(found.bound + constant, margin, found.how)


def triangle_bound(
    edges: EdgeList, triangles: Array, multipliers: Array, diagonal: Array
) -> Fraction:
    """A bound for a small graph with whole weights and multipliers, with no rounding left open.

    This is `cycle_bound` for the many leaves of a tree, on dense matrices and in exact sums. The
    *literal* 2v stands for the sign of node v, and 2v + 1 for its opposite. Of the three literals
    of a triangle two are equal, so their three products add up to at least −1.

    With the multipliers taken off the weights W to give V, a cut weighs at most
    (ΣW + 2Σμ − xᵀVx)/4, and −xᵀVx ≤ Σd if V + diag(d) is positive semidefinite.
    """
    n = edges.n
    fits = len(triangles) == len(multipliers) and len(diagonal) == n
    require(fits and (triangles < 2 * n).all(), "the arrays of the triangles do not fit together")
    valid = (multipliers >= 0).all() and (multipliers == np.rint(multipliers)).all()
    require(valid, "a triangle's multiplier is not a whole number from 0")
    size = abs(edges.weights).sum() + 3 * multipliers.sum()
    require(size < EXACT_UNDER / 2, "the multipliers of the triangles are too large")
    first = triangles.ravel()
    second = triangles[:, [1, 2, 0]].ravel()
    require((first >> 1 != second >> 1).all(), "a triangle has the same node twice")

    changes = np.repeat(multipliers, 3) * (1 - 2 * ((first ^ second) & 1))
    half = np.bincount(edges.i * n + edges.j, edges.weights, n * n)
    half = (half - np.bincount((first >> 1) * n + (second >> 1), changes, n * n)).reshape(n, n)
    # The diagonal is raised a little, in case this machine rounds otherwise than the solver's did.
    raised = diagonal * (1 + n * EPS)
    require_cholesky(half + half.T + np.diag(raised))
    # A Cholesky factor in float64 is exact for a matrix whose entries differ by at most
    # (n + 2)·eps/2·√(dᵢdⱼ) (Rump, 2006). That changes xᵀVx by at most n(n + 2)·eps/2·Σd.
    trace = Fraction(total(raised)) * (1 + Fraction((n + 2) ** 2 * EPS / 2))
    return (2 * int(edges.weights.sum()) + 2 * int(multipliers.sum()) + trace) / 4


def require_cholesky(S: Array) -> None:
    try:
        is_definite = np.isfinite(np.linalg.cholesky(S).trace())
    except np.linalg.LinAlgError:
        is_definite = False
    if not is_definite:
        raise Refuted("the dual of a subproblem is not feasible: its matrix is not semidefinite")
