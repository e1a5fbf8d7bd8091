"""The feasible set: ranks, faces and uniqueness (arXiv:1506.00575, sections 2–4)."""

from dataclasses import replace
from math import floor, isqrt
from numbers import Integral
from typing import Any, NamedTuple, Unpack

import numpy as np
from scipy.linalg import eigh

from graphsync.errors import InputError
from graphsync.relaxation.embedding import Embedding, block_sizes
from graphsync.relaxation.problem import Problem
from graphsync.relaxation.relax import relax
from graphsync.relaxation.warm_start import checked_factor, in_cost_order
from graphsync.results.solution import OPTIMAL_GAP, Solution, relative_gap
from graphsync.runtime import memory
from graphsync.runtime.arrays import Array, inverse_permutation
from graphsync.runtime.communicator import ONE_PROCESS
from graphsync.runtime.options import Options, is_number
from graphsync.runtime.run import open_run
from graphsync.sdp import faces
from graphsync.sdp.cost import Cost, Point
from graphsync.sdp.manifold import leading_columns

__all__ = ["face_dimension", "is_unique", "rank_bounds", "reduce_rank", "round_to_rank"]

SHARP_GAP = 1e-13  # a face shows only in a factor that is far more accurate than usual
FLAT = 1e-5  # singular values under this fraction of the largest count as zero in such a factor
FEASIBLE = 1e-6  # how far, relatively, a given factor may miss the constraints
CLEARANCE = 1000  # an eigenvalue of S is not zero if it is this many times the error in S


class RankBounds(NamedTuple):
    """What the paper proves of m blocks of size d.

    Attributes:
        extreme: No extreme point has a higher rank, so a linear cost has an optimum within it.
        strongly_concave: With this many columns, every second-order critical point of a strongly
            concave cost is a KKT point.
        concave: The same for every concave cost, linear ones included.
    """

    extreme: int
    strongly_concave: int
    concave: int


def rank_bounds(m: int, d: int = 1) -> RankBounds:
    """⌊p*⌋, ⌊p*⌋ + 1 and ⌊n(d + 1)/(d + 3)⌋ + 1, none above n = md."""
    if not all(is_number(size, Integral) and size >= 1 for size in (m, d)):
        raise InputError(f"m={m!r} and d={d!r} are out of range: give whole numbers from 1.")
    n, extreme = int(m * d), floor(faces.pataki_rank(m, d))
    return RankBounds(extreme, min(extreme + 1, n), min(int(n * (d + 1) // (d + 3)) + 1, n))


def face_dimension(factor: Any, block_size: Any = 1, tol: float = FLAT) -> int:
    """The dimension of the face that holds X = factor·factorᵀ inside it; 0 at an extreme point.

    `tol` is the relative accuracy of the factor: smaller singular values count as zero.
    """
    if not is_number(tol, float) or not 1e-7 <= tol < 1:
        raise InputError(f"tol={tol!r} is out of range: give a number from 1e-7, under 1.")
    Y = full_rank(checked_factor(getattr(factor, "factor", factor), "the factor", None), tol)
    return len(directions(Y, block_sizes(block_size, len(Y)), tol))


def reduce_rank(problem: Problem, answer: Any) -> Array:
    """A factor of lower rank in the same face as `answer`, a `Solution` or a feasible factor.

    It moves from boundary to boundary while the cost does not rise. For a linear or concave cost
    it ends at an extreme point, and from an optimum at an optimum.
    """
    Y, sizes = sharpened(problem, answer), problem.node_rows
    cost = problem.build_cost()
    point = point_at(problem, cost, Y)
    highest = point.value + cost.rounding(point)
    # With more unknowns than constraints, these few columns alone span a direction of the face.
    constraints = int((sizes**2 if Y.dtype.kind == "c" else sizes * (sizes + 1)).sum())
    enough = isqrt(constraints) + 1
    while True:
        rest, moving = Y[:, :-enough], Y[:, -enough:]
        found = directions(Y, sizes, FLAT, enough)[:1]
        ends = [
            np.hstack([rest, faces.to_boundary(moving, s * A)[:, 1:]])
            for A in found
            for s in (1, -1)
        ]
        points = [point_at(problem, cost, end) for end in ends]
        lowest = min(points, key=lambda end: end.value, default=None)
        if lowest is None or (lowest.value > highest and not cost.concave):
            return Y
        feasible = problem.outer_factor(in_node_order(lowest.Y, cost))
        Y = full_rank(leading_columns(feasible, Y.shape[1] - 1, ONE_PROCESS), FLAT**2)


def is_unique(problem: Problem, answer: Any) -> bool:
    """Whether `answer` is shown to be the only optimum (thm:fconvexglobaloptunique).

    Every optimum lies in the kernel of S, so there is only one if the constraints leave no freedom
    there. That holds for an extreme X with rank(X) + rank(S) = n. False means that this test
    fails, not that a second optimum exists. It is numerical, and forms S as a dense matrix.
    """
    Y = sharpened(problem, answer)
    cost = problem.build_cost()
    if not cost.convex:
        raise InputError("the test for uniqueness needs a convex cost, and this one is not.")
    n = len(cost.D)
    if not memory.fits(64.0 * n * n):
        raise InputError(f"not enough memory: the test forms S as a dense {n:,}×{n:,} matrix.")
    point, root = point_at(problem, cost, Y), np.sqrt(cost.D)[:, None]
    error = np.linalg.norm(point.slack(point.Y) / root) / np.linalg.norm(point.Y * root)
    S = point.slack(np.diag(1 / root.ravel())) / root
    for _ in range(2):  # both sides, back to the problem's rows but with identities as blocks
        S = in_node_order(S, cost)
        if problem.embedding is not None:
            S = Embedding.of(problem.node_rows, None, problem.embedding.is_complex).outer_factor(S)
        S = S.conj().T
    zero = CLEARANCE * max(float(error), 1e-13)
    values, kernel = eigh(S, subset_by_value=(-np.inf, zero))
    if error > FLAT or not len(values) or values[0] < -zero:
        return False
    crowded = len(values) * (len(values) + 1) > 2 * (problem.node_rows**2).sum()
    return not crowded and not len(directions(kernel, problem.node_rows, 1 / CLEARANCE))


def round_to_rank(
    problem: Problem, solution: Solution, q: int, **options: Unpack[Options]
) -> Solution:
    """Project a solution to rank q and descend there, to a local optimum as a rule.

    The bound stays that of the relaxation, so `gap` tells what the lower rank has cost.
    """
    if not isinstance(solution, Solution):
        raise InputError("round_to_rank starts from a Solution. Pass what solve returned.")
    Y = given_factor(problem, solution)
    least = int(problem.node_rows.max())
    if not is_number(q, Integral) or q < least:
        raise InputError(
            f"q={q!r} is out of range: blocks of size {least} need a rank from {least}."
        )
    options["max_rank"] = q * (problem.d // least)  # a complex column is two real ones
    with open_run(**options) as run:
        start = leading_columns(Y, q, run.comm)
        rounded = relax(problem, run, OPTIMAL_GAP, init=start)
    if rounded.factor.shape[1] > q:
        rounded = complex_rank(problem, rounded, q)
    if solution.bound is None or rounded.bound is None or rounded.status == "converged":
        return rounded
    if abs(rounded.value - rounded.bound) <= abs(rounded.value - solution.bound):
        return rounded
    gap = relative_gap(rounded.value, solution.bound, solution.noise)
    return replace(rounded, bound=solution.bound, gap=gap, certificate=solution.certificate)


def complex_rank(problem: Problem, solution: Solution, q: int) -> Solution:
    """2q real columns may hold more than q complex ones. This keeps q, and tells their value."""
    cost = problem.build_cost()
    point = point_at(problem, cost, leading_columns(solution.factor, q, cost.comm))
    factor = problem.outer_factor(in_node_order(point.Y, cost))
    value, bound = cost.unit * point.value, solution.bound
    return replace(
        solution,
        factor=leading_columns(factor, q, cost.comm),
        value=value,
        gap=None if bound is None else relative_gap(value, bound, solution.noise),
        rank=min(solution.rank, q),
        status=solution.status if solution.rank <= q else "rank_limit",
    )


def given_factor(problem: Any, answer: Any) -> Array:
    if not isinstance(problem, Problem) or not len(problem.nodes):
        raise InputError("the first argument is not a Problem with nodes. Pass the one you solved.")
    rows = int(problem.node_rows.sum())
    return checked_factor(getattr(answer, "factor", answer), "the factor", rows)


def sharpened(problem: Problem, answer: Any) -> Array:
    """A feasible factor of full rank. A converged `Solution` is first solved to the last digits."""
    Y, cutoff = given_factor(problem, answer), FLAT**2
    if isinstance(answer, Solution) and answer.status == "converged":
        with open_run(progress=False) as run:
            start = leading_columns(Y, answer.rank, run.comm)
            Y, cutoff = relax(problem, run, SHARP_GAP, init=start).factor, FLAT
    else:
        check_feasible(problem, Y)
    return full_rank(Y + 0j if problem.embedding and problem.embedding.is_complex else Y, cutoff)


def check_feasible(problem: Problem, Y: Array) -> None:
    d, sizes = problem.d, problem.node_rows
    slices = problem.inner_factor(Y).reshape(len(sizes), d, -1)
    true = np.arange(d) < (sizes * (d // sizes.max()))[:, None]
    miss = np.abs(slices @ slices.transpose(0, 2, 1) - np.eye(d) * true[:, None]).max(axis=(1, 2))
    for i in np.flatnonzero(miss > FEASIBLE).tolist():
        raise InputError(
            f"the factor misses the diagonal block of node {problem.nodes[i]!r} by {miss[i]:.2g}. "
            "Give a feasible one."
        )


def full_rank(Y: Array, cutoff: float) -> Array:
    """A factor of the same X, without the singular values under `cutoff` times the largest."""
    U, lengths, _ = np.linalg.svd(Y, full_matrices=False)
    if not lengths[0]:
        raise InputError("the factor is zero. Give a feasible one.")
    kept = lengths > cutoff * lengths[0]
    return U[:, kept] * lengths[kept]


def directions(Y: Array, sizes: Array, tol: float, last: int | None = None) -> Array:
    """The face's directions among the `last` columns, for any sizes and any diagonal blocks."""
    d, Y = int(sizes.max()), Y[:, -(last or Y.shape[1]) :]
    unknowns = Y.shape[1] ** 2 if Y.dtype.kind == "c" else Y.shape[1] * (Y.shape[1] + 1) // 2
    if not memory.fits(64.0 * unknowns**2):
        raise InputError(f"not enough memory for the face of a factor of rank {Y.shape[1]}.")
    slices = np.zeros((len(sizes), d, Y.shape[1]), Y.dtype)
    slices[np.arange(d) < sizes[:, None]] = Y  # rows of zeros constrain nothing
    # Scaling a row leaves the kernel as it is. Rows of rounding noise must not be blown up.
    lengths = np.linalg.norm(slices, axis=2, keepdims=True)
    slices /= np.maximum(lengths, tol * lengths.max())
    return faces.face_directions(slices.reshape(-1, Y.shape[1]), d, ONE_PROCESS, tol**2)


def point_at(problem: Problem, cost: Cost, Y: Array) -> Point:
    rows = problem.inner_factor(Y)
    return cost.at(in_cost_order(rows, cost, max(rows.shape[1], cost.d)))


def in_node_order(rows: Array, cost: Cost) -> Array:
    if cost.order is None:
        return rows
    return rows.reshape(cost.m, -1)[inverse_permutation(cost.order)].reshape(rows.shape)
