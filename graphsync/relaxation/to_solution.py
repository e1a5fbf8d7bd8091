"""Stating the outcome of the staircase as a `Solution`, in the problem's own order and units."""

from collections.abc import Hashable, Sequence
from contextlib import suppress

import numpy as np

from graphsync.linalg.exact_sums import exact_sum
from graphsync.linalg.kernels.patterns import gather_rows
from graphsync.results.solution import Certificate, Solution, relative_gap
from graphsync.runtime import memory
from graphsync.runtime.arrays import Array, inverse_permutation
from graphsync.runtime.communicator import Communicator
from graphsync.sdp.cost import Cost
from graphsync.sdp.staircase import Outcome

# A factor with more entries than this is reordered in place, which is slower but needs no copy.
LARGEST_COPIED = 1 << 24
# Eigenvalues of X above this fraction of the largest always count towards its rank.
ALWAYS_COUNTED = 1e-2
# Eigenvalues of X under this fraction of the largest never do.
NEVER_COUNTED = 1e-8


def numerical_rank(Y: Array, d: int, accuracy: float, comm: Communicator) -> int:
    """Return the rank of Y Yᵀ, where the cost of Y is optimal to the relative `accuracy`.

    An eigenvalue that should be zero is then about as large as `accuracy`, or as its square root if
    the optimum is degenerate. The cutoff lies between those two.
    """
    if Y.shape[1] == d:
        return d
    eigenvalues = np.linalg.eigvalsh(comm.gram(Y.conj(), Y))
    cutoff = min(max(accuracy ** (2 / 3), NEVER_COUNTED), ALWAYS_COUNTED)
    return max(d, int((eigenvalues > cutoff * eigenvalues[-1]).sum()))


def as_solution(outcome: Outcome, nodes: Sequence[Hashable]) -> Solution:
    """Convert the outcome, which must not be used again: its factor may be reordered in place."""
    point, certifier, status = outcome
    cost = certifier.cost
    run = certifier.run
    proof = certifier.best
    assert proof is not None
    value = cost.unit * point.value + 0.0  # adding 0.0 turns −0.0 into 0.0
    rounding = abs(cost.unit) * (cost.rounding(point) + certifier.error)
    noise = abs(cost.unit) * cost.noise(point)

    bound = None
    gap = None
    if cost.convex:
        offset = 0 if cost.comm.rank else proof.offset  # only the first MPI rank adds it
        terms = np.append(np.einsum("iaa->ia", proof.dual), offset)
        bound = cost.unit * exact_sum(terms, cost.comm, toward=-1) + 0.0
        gap = relative_gap(value, bound, noise)
        if status == "converged" and gap > certifier.tol:
            if certifier.is_zero(point):
                gap = 0.0  # a relative gap is undefined when the optimal value is zero
            else:
                status = "stalled"
    rank = numerical_rank(point.Y, cost.d, max(gap or 0, certifier.tol), cost.comm)

    Y, dual = _in_problem_order(cost, point.Y, cost.unit * proof.dual)
    if Y.shape[1] > cost.nodes * cost.d and not cost.comm.distributed:
        Y = np.ascontiguousarray(np.linalg.qr(Y.T)[1].T)  # the same X, from a square factor
    risk = certifier.lanczos.risk if proof.method == "lanczos" else 0.0
    run.progress.report(status, Y.shape[1], value, gap)
    return Solution(
        factor=Y,
        nodes=nodes,
        value=value,
        bound=bound,
        gap=gap,
        rank=rank,
        status=status,
        certificate=Certificate(proof.method, risk, dual),
        history=tuple(run.progress.history),
        seconds=run.clock.elapsed(),
        rounding=rounding,
        noise=noise,
    )


def _in_problem_order(cost: Cost, Y: Array, dual: Array) -> tuple[Array, Array]:
    """Undo the renumbering of the nodes that the cost has made for speed."""
    if cost.order is None:
        return Y, dual
    places = inverse_permutation(cost.order)
    slices = Y.reshape(cost.m, cost.d * Y.shape[1])
    dual = dual.take(places, axis=0)
    if Y.size <= LARGEST_COPIED and memory.fits(Y.nbytes):
        with suppress(MemoryError):
            return slices.take(places, axis=0).reshape(Y.shape), dual
    gather_rows(slices, places, np.ones(cost.m, bool))
    return Y, dual
