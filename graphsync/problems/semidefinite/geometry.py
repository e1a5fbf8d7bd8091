"""The geometry of the feasible set: ranks, faces and uniqueness.

The feasible X form a convex set, and each X = Y Yᵀ lies inside exactly one of its faces. With Y of
full column rank, that face consists of the matrices Y(I + A)Yᵀ ⪰ 0, where A is symmetric and Y A Yᵀ
has zero diagonal blocks. We call such an A a direction of the face. Moving along one until I + A
turns singular lowers the rank. A point whose face has no directions is an extreme point.

This follows sections 2 to 4 of Boumal (2015, arXiv:1506.00575). As there, S = ∇f(X) − Λ is the
slack matrix, for the block-diagonal Lagrange multipliers Λ. The functions are numerical tools for
small problems, and prove nothing.
"""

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
from graphsync.relaxation.warm_start import checked_factor, factor_in_node_order, in_cost_order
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

# A solution is first refined to this gap, since only a very accurate factor identifies its face.
REFINED_GAP = 1e-13
# In such a factor, singular values under this fraction of the largest count as zero.
REFINED_CUTOFF = 1e-5
# In a factor that has not been refined, only singular values under this fraction count as zero.
UNREFINED_CUTOFF = 1e-10
# How far, relatively, a given factor may miss the constraints.
FEASIBILITY_TOLERANCE = 1e-6
# An eigenvalue of S counts as nonzero if it is this many times the error in S.
CLEARANCE = 1000
# The memory of a dense eigenvalue problem, with its workspace, for each entry of its matrix.
BYTES_PER_DENSE_ENTRY = 64.0


class RankBounds(NamedTuple):
    """What the paper proves about a problem with m blocks of size d.

    Attributes:
        extreme: No extreme point has a higher rank, so a linear cost has an optimum of at most this
            rank.
        strongly_concave: With this many columns, every second-order critical point of a strongly
            concave cost is a KKT point.
        concave: The same for every concave cost, linear ones included.
    """

    extreme: int
    strongly_concave: int
    concave: int


def rank_bounds(m: int, d: int = 1) -> RankBounds:
    """Return the paper's bounds on the rank, for m real blocks of size d.

    With n = md, and p* the solution of p(p + 1) = n(d + 1), they are ⌊p*⌋, ⌊p*⌋ + 1 and
    ⌊n(d + 1)/(d + 3)⌋ + 1. None is above n.

    Example:
        >>> rank_bounds(10)
        RankBounds(extreme=4, strongly_concave=5, concave=6)
    """
    if not all(is_number(size, Integral) and size >= 1 for size in (m, d)):
        raise InputError(f"m={m!r} and d={d!r} are out of range: give whole numbers from 1.")
    n = int(m * d)
    extreme = floor(faces.pataki_rank(m, d))
    return RankBounds(extreme, min(extreme + 1, n), min(int(n * (d + 1) // (d + 3)) + 1, n))


def face_dimension(factor: Any, block_size: Any = 1, tol: float = REFINED_CUTOFF) -> int:
    """Return the dimension of the face that has X = factor·factorᵀ in its interior.

    Args:
        factor: A `Solution`, or a real or complex factor.
        block_size: The size of every diagonal block, or a list with the size of each.
        tol: The relative accuracy of the factor. Smaller singular values count as zero.

    Returns:
        The dimension, which is 0 at an extreme point.

    Example:
        >>> face_dimension(np.eye(3)), face_dimension(np.ones((3, 1)))
        (3, 0)
    """
    if not is_number(tol, float) or not 1e-7 <= tol < 1:
        raise InputError(f"tol={tol!r} is out of range: give a number from 1e-7, under 1.")
    Y = _full_rank(checked_factor(getattr(factor, "factor", factor), "the factor", None), tol)
    return len(_face_directions(Y, block_sizes(block_size, len(Y)), tol))


def reduce_rank(problem: Problem, answer: Any) -> Array:
    """Lower the rank of an answer by moving inside its face, without raising the cost.

    Each step moves to the boundary of the present face (Proposition 3.17 of the paper).

    Args:
        problem: The problem that was solved.
        answer: A `Solution`, or a feasible factor.

    Returns:
        A factor. For a linear or concave cost it is an extreme point, and if `answer` is optimal,
        so is this.
    """
    Y = _accurate_factor(problem, answer)
    sizes = problem.node_rows
    cost = problem.build_cost()
    point = _point_at(problem, cost, Y)
    highest = point.value + cost.rounding(point)
    # Only the last `moving` columns are changed. With that many, a direction has more unknowns than
    # there are constraints, so one must exist. For k real columns it has k(k + 1)/2 unknowns, and
    # for complex ones k², so it is enough that k² exceeds `square`.
    square = int((sizes**2 if Y.dtype.kind == "c" else sizes * (sizes + 1)).sum())
    moving = isqrt(square) + 1
    while True:
        directions = _face_directions(Y[:, -moving:], sizes, REFINED_CUTOFF)
        if not len(directions):
            return Y
        # At the boundary, the first of the moving columns has become zero.
        ends = [
            np.hstack([Y[:, :-moving], faces.to_boundary(Y[:, -moving:], A)[:, 1:]])
            for A in (directions[0], -directions[0])
        ]
        lowest = min((_point_at(problem, cost, end) for end in ends), key=lambda end: end.value)
        if lowest.value > highest and not cost.concave:
            return Y
        feasible = problem.outer_factor(_in_node_order(lowest.Y, cost))
        Y = _full_rank(leading_columns(feasible, Y.shape[1] - 1), UNREFINED_CUTOFF)


def is_unique(problem: Problem, answer: Any) -> bool:
    """Test whether an answer is the only optimum of a convex cost.

    The range of every optimal X lies in the null space of S = ∇f(X) − Λ. The optimum is unique if
    only one matrix with such a range has the required diagonal blocks (Theorem 3.4 of the paper).
    That holds for an extreme X for which rank(X) + rank(S) = n. The test is numerical, and forms S
    as a dense matrix.

    Args:
        problem: The problem that was solved.
        answer: A `Solution`, or a feasible factor.

    Returns:
        True if the test shows uniqueness. False does not mean that a second optimum exists.
    """
    Y = _accurate_factor(problem, answer)
    cost = problem.build_cost()
    if not cost.convex:
        raise InputError("the test for uniqueness needs a convex cost, and this one is not.")
    n = len(cost.D)
    if not memory.fits(BYTES_PER_DENSE_ENTRY * n * n):
        raise InputError(f"not enough memory: the test forms S as a dense {n:,}×{n:,} matrix.")
    S, error = _scaled_slack_matrix(problem, cost, _point_at(problem, cost, Y))
    zero = CLEARANCE * max(error, REFINED_GAP)
    eigenvalues, null_space = eigh(S, subset_by_value=(-np.inf, zero))
    is_optimal = error <= REFINED_CUTOFF and len(eigenvalues) > 0 and eigenvalues[0] >= -zero
    if not is_optimal:
        return False
    unknowns = len(eigenvalues) * (len(eigenvalues) + 1) // 2
    if unknowns > (problem.node_rows**2).sum():  # more than the constraints could determine
        return False
    return not len(_face_directions(null_space, problem.node_rows, 1 / CLEARANCE))


def round_to_rank(
    problem: Problem, solution: Solution, q: int, **options: Unpack[Options]
) -> Solution:
    """Project a solution to rank q, and descend from there, usually to a local optimum.

    Args:
        problem: The problem that was solved.
        solution: What `solve` returned.
        q: The rank, which is at least the size of the largest block.
        **options: The common options. q takes the place of `max_rank`.

    Returns:
        A `Solution` with q columns. It keeps the bound of the full problem, so its `gap` tells how
        much the lower rank has cost.
    """
    if not isinstance(solution, Solution):
        raise InputError("round_to_rank starts from a Solution. Pass what solve returned.")
    Y = _given_factor(problem, solution)
    largest_block = int(problem.node_rows.max())
    if not is_number(q, Integral) or q < largest_block:
        raise InputError(
            f"q={q!r} is out of range: blocks of size {largest_block} need a rank from "
            f"{largest_block}."
        )
    options["max_rank"] = q * (problem.d // largest_block)  # a complex column is two real ones
    with open_run(**options) as run:
        start = leading_columns(Y, q, run.comm)
        rounded = relax(problem, run, OPTIMAL_GAP, init=start)
    if rounded.factor.shape[1] > q:
        rounded = _with_complex_rank(problem, rounded, q)
    if solution.bound is None or rounded.bound is None or rounded.status == "converged":
        return rounded
    if abs(rounded.value - rounded.bound) <= abs(rounded.value - solution.bound):
        return rounded
    gap = relative_gap(rounded.value, solution.bound, solution.noise)
    return replace(rounded, bound=solution.bound, gap=gap, certificate=solution.certificate)


def _scaled_slack_matrix(problem: Problem, cost: Cost, point: Point) -> tuple[Array, float]:
    """Return D^(−1/2) S D^(−1/2), and the relative size of the gradient S Y in the same scaling.

    D is the cost's diagonal matrix of node sizes. The result is in the user's order and variables.
    """
    root = np.sqrt(cost.D)[:, None]
    error = np.linalg.norm(point.slack(point.Y) / root) / np.linalg.norm(point.Y * root)
    S = point.slack(np.diag(1 / root.ravel())) / root
    # Convert the rows to the user's variables, and then the columns. This removes the padding and
    # restores complex entries. It ignores diagonal blocks Bᵢ other than identities, since they only
    # multiply each node's rows by an invertible matrix, which does not affect uniqueness.
    for _ in range(2):
        S = _in_node_order(S, cost)
        if problem.embedding is not None:
            S = Embedding.of(problem.node_rows, None, problem.embedding.is_complex).outer_factor(S)
        S = S.conj().T
    return S, float(error)


def _with_complex_rank(problem: Problem, solution: Solution, q: int) -> Solution:
    """Truncate a complex solution to q columns.

    The solver was limited to 2q real columns, but those can have a complex rank of up to 2q.
    """
    cost = problem.build_cost()
    point = _point_at(problem, cost, leading_columns(solution.factor, q))
    factor = problem.outer_factor(_in_node_order(point.Y, cost))
    value = cost.unit * point.value
    return replace(
        solution,
        factor=leading_columns(factor, q),
        value=value,
        gap=None if solution.bound is None else relative_gap(value, solution.bound, solution.noise),
        rank=min(solution.rank, q),
        status=solution.status if solution.rank <= q else "rank_limit",
    )


def _given_factor(problem: Problem, answer: Any) -> Array:
    if not isinstance(problem, Problem) or not len(problem.nodes):
        raise InputError("the first argument is not a Problem with nodes. Pass the one you solved.")
    return factor_in_node_order(answer, problem, "the factor")


def _accurate_factor(problem: Problem, answer: Any) -> Array:
    """Return a feasible factor of full column rank. A converged `Solution` is refined first."""
    Y = _given_factor(problem, answer)
    if isinstance(answer, Solution) and answer.status == "converged":
        with open_run(progress=False) as run:
            Y = relax(problem, run, REFINED_GAP, init=leading_columns(Y, answer.rank)).factor
        cutoff = REFINED_CUTOFF
    else:
        _check_feasible(problem, Y)
        cutoff = UNREFINED_CUTOFF
    if problem.embedding is not None and problem.embedding.is_complex:
        Y = Y.astype(complex)
    return _full_rank(Y, cutoff)


def _check_feasible(problem: Problem, Y: Array) -> None:
    d = problem.d
    sizes = problem.node_rows
    slices = problem.inner_factor(Y).reshape(len(sizes), d, -1)
    is_used = np.arange(d) < (sizes * (d // sizes.max()))[:, None]  # the rows that are not padding
    blocks = slices @ slices.transpose(0, 2, 1)
    errors = np.abs(blocks - np.eye(d) * is_used[:, None]).max(axis=(1, 2))
    if errors.max() > FEASIBILITY_TOLERANCE:
        i = int(np.argmax(errors > FEASIBILITY_TOLERANCE))
        raise InputError(
            f"the factor misses the diagonal block of node {problem.nodes[i]!r} by "
            f"{errors[i]:.2g}. Give a feasible one."
        )


def _full_rank(Y: Array, cutoff: float) -> Array:
    """Return a factor of the same X, without singular values under `cutoff` times the largest."""
    U, lengths, _ = np.linalg.svd(Y, full_matrices=False)
    if not lengths[0]:
        raise InputError("the factor is zero. Give a feasible one.")
    kept = lengths > cutoff * lengths[0]
    return U[:, kept] * lengths[kept]


def _face_directions(Y: Array, sizes: Array, tol: float) -> Array:
    """Return a basis of the directions of the face of Y Yᵀ, for blocks of these sizes."""
    d = int(sizes.max())
    p = Y.shape[1]
    unknowns = p * p if Y.dtype.kind == "c" else p * (p + 1) // 2
    if not memory.fits(BYTES_PER_DENSE_ENTRY * unknowns**2):
        raise InputError(f"not enough memory for the face of a factor of rank {p}.")
    slices = np.zeros((len(sizes), d, p), Y.dtype)
    slices[np.arange(d) < sizes[:, None]] = Y  # rows of zeros constrain nothing
    # Scaling a row does not change the directions. Rows that are only rounding noise stay small.
    lengths = np.linalg.norm(slices, axis=2, keepdims=True)
    slices /= np.maximum(lengths, tol * lengths.max())
    return faces.face_directions(slices.reshape(-1, p), d, ONE_PROCESS, tol**2)


def _point_at(problem: Problem, cost: Cost, Y: Array) -> Point:
    """Evaluate the cost at a factor in the user's variables."""
    rows = problem.inner_factor(Y)
    return cost.at(in_cost_order(rows, cost, max(rows.shape[1], cost.d)))


def _in_node_order(rows: Array, cost: Cost) -> Array:
    if cost.order is None:
        return rows
    return rows.reshape(cost.m, -1)[inverse_permutation(cost.order)].reshape(rows.shape)
