"""One node of branch and bound: a cut problem with some nodes tied together, and its bound.

The bound is the semidefinite relaxation with triangle inequalities. It is improved in rounds, each
of which adds violated triangles and then moves the factor Y and the triangles' multipliers by a
primal-dual iteration in float32. A small logarithmic barrier on YᵀY keeps all columns of Y in use.

All of that is heuristic, since any multipliers give a true bound. Only `certificate` is part of the
proof: it applies the multipliers exactly, and checks a dual solution by a Cholesky factorization.
"""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from graphsync.problems.cuts.exact import kernels
from graphsync.problems.cuts.integer_graph import lift
from graphsync.problems.cuts.objective import WeightedPairs
from graphsync.problems.cuts.proof_steps import ProofStep, Rule, step
from graphsync.runtime.arrays import EPS, Array, aligned

TOTAL_BITS = 47  # weights that sum to about 2⁴⁷ leave float64 room to add multipliers exactly

# Y has one piece of `kernels.WIDTH` columns for so many nodes, since with triangles the rank is up
# to a third of the nodes.
NODES_PER_PIECE = 112
MOST_PIECES = 4
ITERATIONS = 10  # in a round
NEW_TRIANGLES = 5  # for each node, in a round
MOST_TRIANGLES = 40  # for each node, in all
LEAST_VIOLATION = 0.02  # of a triangle that is added

# A node's step size is RATE times the norm of its weights, over its number of triangles plus CROWD.
# Twice this rate, or half this inertia, makes the multipliers of sparse graphs oscillate.
RATE = 3.0
CROWD = 10.0
INERTIA = 0.8
# Without a barrier, columns of Y die out before the triangles that need them arrive, and the dual
# stays far from feasible. Its weights are fractions of the median norm of a node's weights.
FIRST_BARRIER = 0.03
LEAST_BARRIER = 0.002
BARRIER_DECAY = 0.7

USED_SLACK = 0.99  # of the distance to the target, which a proof adds to the dual
LEAST_SLACK = 1.5  # in barrier gaps, for a bound that need not reach the target
LEAST_SHARE = 1e-3  # of the slack, for a node on which the barrier does not push
LAST_ADDITIONS = 2.0  # the most that a bound under 2⁵² loses in its last few additions

DIRECT_WEIGHT = 3.0  # how much an edge between a pair adds to its worth as a branch
DECIDED = 1.01  # a pair's worth is in proportion to this number less the size of its entry of X
SHORTEST_SUM = 0.01  # of the rows of Y that are tied together, for it to give their new direction


class ProvenBound(NamedTuple):
    """A proven bound on a subproblem, and the step from which the checker can prove it again."""

    bound: float
    step: ProofStep


@dataclass
class ProofNode:
    """What became of a subproblem: the `step` that led to its `children`, or a bound, or both."""

    step: ProofStep | None = None
    children: list["ProofNode"] = field(default_factory=list)
    certificate: ProvenBound | None = None

    @property
    def bytes(self) -> int:
        """The memory of this record alone. Python's own objects take about a kilobyte."""
        return 1000 + (0 if self.certificate is None else self.certificate.step.bytes)


@dataclass(frozen=True, eq=False)
class Subproblem:
    """The cuts in which each node v of the graph is tied to `literals[v]`.

    Attributes:
        Y, triangles, multipliers: Where work on its relaxation starts.
        bound: No such cut weighs more.
        width: An optimistic guess at the width of an elimination order. A tie takes off 1 at most.
    """

    literals: Array
    Y: Array
    triangles: Array
    multipliers: Array
    bound: float
    width: float
    record: ProofNode

    def tied(self, a: int, others: Array, opposite: Array) -> "Subproblem":
        """With each of the `others` on the side of node a, or on the `opposite` side."""
        kept = np.ones(len(self.Y), bool)
        kept[others] = False
        literals = 2 * np.cumsum(kept, dtype=np.int32) - 2
        literals[others] = literals[a] + opposite
        renamed = np.column_stack([literals, literals ^ 1]).ravel()
        Y = self.Y[kept]
        together = self.Y[a] + (1 - 2 * opposite) @ self.Y[others]
        length = math.sqrt(together @ together)
        if length > SHORTEST_SUM:
            Y[literals[a] >> 1] = together / length
        return replace(
            self,
            literals=renamed.take(self.literals),
            Y=Y,
            triangles=renamed.take(self.triangles),
            width=self.width - len(others),
            record=ProofNode(),
        )

    def with_forced_ties(self, a: int, others: Array, opposite: Array) -> "Subproblem":
        """As `tied`, for ties that keep the best cut. The record gets the child."""
        child = self.tied(a, others, opposite)
        self.record.step = step(Rule.TIE, others, np.full(len(others), a))
        self.record.children = [child.record]
        return child


class TriangleBound:
    """The relaxation of a subproblem with triangle inequalities, improved in rounds.

    The weights of `edges` are whole, and their sizes sum to about 2**TOTAL_BITS at most, so all
    their sums are exact. A cut of the subproblem weighs `constant` more than it does in W. X is
    YYᵀ, R is the gradient of the barrier, and `signs` is the last cut that was taken from X.
    """

    def __init__(self, edges: WeightedPairs, node: Subproblem) -> None:
        n = len(node.Y)
        self.literals = node.literals
        self.rounds = 0
        self.W = np.zeros((n, -(-n // kernels.WIDTH) * kernels.WIDTH))
        self.constant = kernels.contract(*edges, node.literals, self.W)
        self.norms = np.sqrt(np.einsum("ij,ij->i", self.W, self.W)) + 1
        self.typical = float(np.sort(self.norms)[n // 2])
        self.barrier = FIRST_BARRIER * self.typical
        self.signs = np.ones(n)

        self.Y, self.R = aligned((2, *node.Y.shape), np.float32)
        self.Y[:] = node.Y
        self.R[:] = node.Y
        self.X = np.zeros(self.W.shape, np.float32)
        self.X[:, :n] = self.Y @ node.Y.T

        self.count = len(node.multipliers)
        size = max(self.count, MOST_TRIANGLES * n)
        self.triangles = np.empty((size, 3), np.int32)
        self.multipliers = np.empty(size, np.float32)
        self.triangles[: self.count] = node.triangles
        self.multipliers[: self.count] = node.multipliers

    @property
    def active(self) -> tuple[Array, Array]:
        """The triangles that are in use, and their multipliers."""
        return self.triangles[: self.count], self.multipliers[: self.count]

    @property
    def barrier_gap(self) -> float:
        """What the barrier adds to a proven bound, once the multipliers have settled."""
        return self.barrier * min(self.Y.shape) / 4

    def forced(self) -> tuple[int, Array, Array] | None:
        """Arguments for `Subproblem.tied` that keep the best cut, if there are any.

        An edge that outweighs all others at a node can be satisfied at no loss. All such ties go
        to one partner, so that none undoes the reason for another.
        """
        sizes = np.abs(self.W)
        nodes = np.flatnonzero(2 * sizes.max(axis=1) >= sizes.sum(axis=1))
        if not len(nodes):
            return None
        partners = sizes[nodes].argmax(axis=1)
        a = int(np.bincount(partners).argmax())
        nodes = nodes[(partners == a) & (nodes != a)]
        return (a, nodes, self.W[a, nodes] > 0) if len(nodes) else None

    def lower_barrier(self) -> None:
        self.barrier = max(BARRIER_DECAY * self.barrier, LEAST_BARRIER * self.typical)

    def improve(self) -> float:
        """Run one round. Returns an estimate of the bound, less `barrier_gap`."""
        self.count = kernels.separate(
            *(self.X, self.triangles, self.multipliers, self.count),
            *(NEW_TRIANGLES, LEAST_VIOLATION, self.rounds),
        )
        self.rounds += 1
        crowds = np.bincount(self.active[0].ravel() >> 1, minlength=len(self.Y))
        rates = RATE * self.norms / (crowds + CROWD)
        value = kernels.primal_dual(
            *(self.W, self.Y, self.X, self.R, *self.active),
            *(rates, INERTIA * self.norms, self.barrier, ITERATIONS),
        )
        return self.constant + value

    def rounded(self, pivot: int) -> tuple[float, Array]:
        """(the weight, the sides) of a good cut of the whole graph, from row `pivot` of X."""
        weight = self.constant + kernels.rounded(self.W, self.X, pivot, self.signs)
        return weight, lift(self.signs < 0, self.literals)

    def certificate(
        self, target: float, tries: int = 1, at_cut: bool = False
    ) -> ProvenBound | None:
        """A bound that holds in the worst case of rounding, or None if none could be proven.

        The first try is for a bound just under `target`, and each further one is looser. The dual
        is that of Y, or with `at_cut` that of `signs`, which has no gap if the relaxation is tight.

        For weights V with V + diag(d) ⪰ 0, no cut weighs more than (ΣV + Σd)/4. If Cholesky's
        method runs through on that matrix, it does so exactly for one whose entries differ by at
        most (n + 2)·eps·√(dᵢdⱼ) (Rump, 2006), which adds at most n(n + 2)·eps·Σd.
        """
        n = len(self.Y)
        triangles, multipliers = self.active
        Z = self.Y.astype(float)
        if at_cut:
            Z = self.signs[:, None]
            # A triangle whose three literals agree has slack at the cut, and gets no multiplier.
            sides = (self.signs < 0)[triangles >> 1] ^ (triangles & 1)
            multipliers = multipliers * (sides @ np.ones(3, np.int32) % 3 > 0)
        V = self.W[:, :n].copy()
        constant = self.constant + kernels.reweighted(V, triangles, multipliers)
        if not constant < math.inf:
            return None
        d = -np.einsum("ij,ij->i", V @ Z, Z) / np.einsum("ij,ij->i", Z, Z)
        base = constant + float(V.sum()) / 4 + LAST_ADDITIONS  # the sum of V is exact
        growth = 1 + (n + 4) ** 2 * EPS
        slack = USED_SLACK * ((target - base) / growth - float(d.sum()) / 4)
        if tries > 1:
            slack = max(slack, LEAST_SLACK * self.barrier_gap)
        if not slack > 0:
            return None

        # The slack goes to the nodes on which the barrier pushes.
        shares = np.abs(np.einsum("ij,ij->i", self.Y, self.R), dtype=float) + LEAST_SHARE
        for _ in range(tries):
            diagonal = d + shares * (4 * slack / shares.sum())
            V.flat[:: n + 1] = diagonal
            bound = base + growth * float(diagonal.sum()) / 4
            if math.isfinite(bound) and _has_cholesky_factor(V):
                used = multipliers >= 1
                reals = np.append(diagonal, np.floor(multipliers[used]))
                return ProvenBound(bound, step(Rule.TRIANGLES, triangles[used], reals=reals))
            slack *= 2
        return None

    def children(self, record: ProofNode, bound: float, width: float) -> list[Subproblem]:
        """The two halves of the subproblem, the more promising last. They are added to `record`.

        The pair to tie is the node that the relaxation gains most from, and a partner that gains
        much too and is still undecided against it.
        """
        n = len(self.Y)
        W = self.W[:, :n]
        X = self.X[:, :n]
        gains = np.abs(np.einsum("ij,ij->i", W, X)) + 1
        a = int(gains.argmax())
        worth = gains / gains.mean() + DIRECT_WEIGHT * np.abs(W[a]) / self.norms[a]
        worth *= DECIDED - np.abs(X[a])
        worth[a] = -math.inf
        b = worth.argmax(keepdims=True)

        triangles, multipliers = self.active
        kept = multipliers > 0
        parent = Subproblem(
            self.literals, self.Y, triangles[kept], multipliers[kept], bound, width, record
        )
        together = parent.tied(a, b, np.array([False]))
        apart = parent.tied(a, b, np.array([True]))
        record.step = step(Rule.BRANCH, a, b)
        record.children = [together.record, apart.record]
        return [together, apart] if X[a, b] < 0 else [apart, together]


def columns_for(n: int) -> int:
    """The width of the factor of a subproblem of n nodes."""
    return kernels.WIDTH * min(-(-n // NODES_PER_PIECE), MOST_PIECES)


def _has_cholesky_factor(S: Array) -> bool:
    try:
        return bool(np.isfinite(np.linalg.cholesky(S).trace()))
    except np.linalg.LinAlgError:
        return False
