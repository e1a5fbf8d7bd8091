"""From the end of the staircase to a `Solution` in the problem's own order and units."""

from collections.abc import Hashable, Sequence

import numpy as np

from graphsync.linalg.exact_sums import exact_sum
from graphsync.linalg.kernels.patterns import gather_rows
from graphsync.results.solution import Certificate, Solution, relative_gap
from graphsync.runtime.arrays import Array, inverse_permutation
from graphsync.runtime.communicator import Communicator
from graphsync.sdp.staircase import Outcome

COPIED = 1 << 24  # entries; a larger factor is reordered in place


def numerical_rank(Y: Array, d: int, accuracy: float, comm: Communicator) -> int:
    """The rank of Y Yᵀ, without the eigenvalues that an error of `accuracy` in f could explain."""
    if Y.shape[1] == d:
        return d
    sizes = np.linalg.eigvalsh(comm.gram(Y.conj(), Y))
    cutoff = min(max(accuracy, 1e-12) ** (2 / 3), 1e-2)
    return max(d, int((sizes > cutoff * sizes[-1]).sum()))


def as_solution(outcome: Outcome, nodes: Sequence[Hashable]) -> Solution:
    """Uses up the outcome: its factor may be reordered in place."""
    point, certifier, status = outcome
    cost, run, proof, Y = certifier.cost, certifier.run, certifier.best, point.Y
    assert proof is not None
    value, unit, dual = cost.unit * point.value + 0.0, abs(cost.unit), cost.unit * proof.dual
    rounding, noise = unit * (cost.rounding(point) + certifier.error), unit * cost.noise(point)
    bound = gap = None
    if cost.convex:
        terms = np.append(np.einsum("iaa->ia", proof.dual), 0 if cost.comm.rank else proof.offset)
        bound = cost.unit * exact_sum(terms, cost.comm, toward=-1) + 0.0
        gap = relative_gap(value, bound, noise)
        if status == "converged" and gap > certifier.tol:
            # No gap is relative to a value that is zero as far as the input tells.
            gap, status = (0.0, status) if certifier.is_zero(point) else (gap, "stalled")
    rank = numerical_rank(Y, cost.d, max(gap or 0, certifier.tol), cost.comm)
    if cost.order is not None:
        place, slices = inverse_permutation(cost.order), Y.reshape(cost.m, cost.d * Y.shape[1])
        dual = dual.take(place, axis=0)
        if Y.size <= COPIED:
            Y = slices.take(place, axis=0).reshape(Y.shape)
        else:
            gather_rows(slices, place, np.ones(cost.m, bool))
    if Y.shape[1] > cost.nodes * cost.d and not cost.comm.distributed:
        Y = np.ascontiguousarray(np.linalg.qr(Y.T)[1].T)
    risk = certifier.lanczos.risk if proof.method == "lanczos" else 0.0
    run.progress.report(status, Y.shape[1], value, gap)
    certificate, history = Certificate(proof.method, risk, dual), tuple(run.progress.history)
    return Solution(
        Y,
        nodes,
        value,
        bound,
        gap,
        rank,
        status,
        certificate,
        history,
        run.clock.elapsed(),
        rounding,
        noise,
    )
