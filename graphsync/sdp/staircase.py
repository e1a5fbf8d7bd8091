"""The Riemannian staircase: Algorithm 1 of Boumal (2015, arXiv:1506.00575).

The task is to minimise f(X) over positive semidefinite matrices X whose diagonal blocks are
identities. Writing X = Y Yᵀ, with a factor Y of only p columns, turns that into a smooth problem on
a manifold. It is far smaller, but no longer convex. The staircase solves it locally, and then looks
at the matrix S = ∇f(X) − Λ (eq:S). If S is positive semidefinite, X is a global optimum. If not, an
eigenvector with a negative eigenvalue leads downhill from Y in one more column, and the search goes
on from there.

We differ from the paper in when to stop. It stops once Y has lost rank, which implies S ⪰ 0 at an
exact critical point. A computed point is never exact, so we prove a lower bound on the eigenvalues
of S instead, and stop when the duality gap that follows from it is small enough.
docs/internals/staircase.md describes each part.
"""

from typing import NamedTuple

from graphsync.runtime.arrays import Array
from graphsync.runtime.run import Run
from graphsync.sdp.certificate import Certifier
from graphsync.sdp.cost import Cost, Point
from graphsync.sdp.descent import Descent, curvature_inside
from graphsync.sdp.escape import escape, make_room


class Outcome(NamedTuple):
    """The last point, the `certifier` that holds the best proof, and why the solve ended."""

    point: Point
    certifier: Certifier
    status: str


def staircase(
    cost: Cost, Y: Array, tol: float, most: int, run: Run, earlier: Certifier | None = None
) -> Outcome:
    """Minimise the cost to a proven relative gap `tol`, with a factor of at most `most` columns.

    The start Y is overwritten. `earlier` is the certifier of a solve that this one continues.
    The line numbers in the comments are those of the paper's Algorithm 1.
    """
    certifier = Certifier(cost, run, tol, earlier)
    descent = Descent(certifier)
    while True:
        # Line 3: descend to a critical point of the present rank.
        point, status = descent.run_from(Y)
        Y = point.Y  # this frees the previous factor before the proof needs memory

        # Lines 4 and 5: stop if S is proven positive semidefinite, to within the tolerance.
        curvature = None
        if not status and not certifier.finished(point):
            curvature = certifier.attempt(point)
            status = "stalled" if certifier.out_of_memory else run.stopped()
        if status or certifier.finished(point):
            break

        escaped = None
        if curvature and descent.is_at_saddle(point, curvature.value):
            # Line 7: add columns of zeros.
            augmented = make_room(cost, Y, most)
            if augmented is None:
                status = "rank_limit"
                break
            # Lines 8 and 9: move along the directions in which S is negative.
            escaped = escape(cost, point, *augmented, curvature.directions(), run)
            del augmented

        # Without an escape, the proof failed because the descent had stopped too early.
        start = descent.next_start(point, escaped)
        if start is None:
            status = run.stopped() or "stalled"
            break
        Y = start
        del start, escaped

    if not certifier.finished(point):
        certifier.settle(point, curvature.value if curvature else curvature_inside(cost, point))
    status = "converged" if certifier.converged(point) else status or "stalled"
    return Outcome(point, certifier, status)
