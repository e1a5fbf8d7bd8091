"""One node of branch and bound: a cut problem with some nodes tied together, and its bound."""

import math
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from graphsync.problems.cuts.exact import kernels
from graphsync.problems.cuts.objective import Edges
from graphsync.runtime.arrays import EPS, Array, aligned

TOTAL_BITS = 47  # weights that sum to under 2⁴⁷ leave float64 room to add multipliers exactly
NODES_PER_PIECE, MOST_PIECES = 112, 4  # of Y. With triangles the rank is up to a third of the nodes
ITERATIONS = 10  # in a round
NEW_TRIANGLES, MOST_TRIANGLES = 5, 40  # for each node: in a round, and in all
LEAST_VIOLATION = 0.02
# A node's rate is RATE times its weights' norm, over its number of triangles plus CROWD. Twice
# this rate, or half this inertia, makes the multipliers of sparse graphs oscillate.
RATE, CROWD, INERTIA = 3.0, 10.0, 0.8
# Without a barrier, columns of Y die out before the triangles that need them arrive, and the dual
# stays far from feasible. These are the first and least weights of it, as fractions of a norm.
BARRIER, LEAST_BARRIER, BARRIER_DECAY = 0.03, 0.002, 0.7
DIRECT_WEIGHT = 3.0  # how much an edge between a pair adds to its worth as a branch


@dataclass(frozen=True, eq=False)
class Subproblem:
    """Node v of the graph is tied to `literals[v]`. No such cut weighs more than `bound`.

    The factor Y, the triangles and their multipliers are where work on it starts.
    """

    literals: Array
    Y: Array
    triangles: Array
    multipliers: Array
    bound: float

    def tied(self, a: int, others: Array, opposite: Array) -> "Subproblem":
        """With each of the `others` on the side of node a, or `opposite`."""
        kept = np.ones(len(self.Y), bool)
        kept[others] = False
        literals = 2 * np.cumsum(kept, dtype=np.int32) - 2
        literals[others] = literals[a] + opposite
        renamed, Y = np.column_stack([literals, literals ^ 1]).ravel(), self.Y[kept]
        together = self.Y[a] + (1 - 2 * opposite) @ self.Y[others]
        if (size := math.sqrt(together @ together)) > 0.01:
            Y[literals[a] >> 1] = together / size
        literals, triangles = renamed.take(self.literals), renamed.take(self.triangles)
        return Subproblem(literals, Y, triangles, self.multipliers, self.bound)


class TriangleBound:
    """The relaxation of a subproblem with triangle inequalities, improved in rounds.

    The weights of `edges` are whole, and their sizes sum to about 2**TOTAL_BITS at most, so all
    their sums are exact. A cut of the subproblem weighs `constant` more than it does in W.
    """

    def __init__(self, edges: Edges, node: Subproblem) -> None:
        n, self.literals, self.rounds = len(node.Y), node.literals, 0
        self.W = np.zeros((n, -(-n // kernels.WIDTH) * kernels.WIDTH))
        self.constant = kernels.contract(*edges, node.literals, self.W)
        self.norms = np.sqrt(np.einsum("ij,ij->i", self.W, self.W)) + 1
        self.typical = float(np.sort(self.norms)[n // 2])
        self.barrier, self.signs = BARRIER * self.typical, np.ones(n)
        self.Y, self.R = aligned((2, *node.Y.shape), np.float32)
        self.Y[:], self.R[:], self.X = node.Y, node.Y, np.zeros(self.W.shape, np.float32)
        self.X[:, :n] = self.Y @ node.Y.T
        self.count = len(node.multipliers)
        size = max(self.count, MOST_TRIANGLES * n)
        self.triangles, self.multipliers = np.empty((size, 3), np.int32), np.empty(size, np.float32)
        self.triangles[: self.count] = node.triangles
        self.multipliers[: self.count] = node.multipliers

    @property
    def active(self) -> tuple[Array, Array]:
        return self.triangles[: self.count], self.multipliers[: self.count]

    @property
    def barrier_gap(self) -> float:
        """What the barrier adds to a proven bound, once the multipliers have settled."""
        return self.barrier * min(self.Y.shape) / 4

    def forced(self) -> tuple[int, Array, Array] | None:
        """Ties for `Subproblem.tied` that keep the best cut, if there are any.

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
        """One round. Returns an estimate of the bound, less `barrier_gap`."""
        lists, wanted = (self.triangles, self.multipliers), (NEW_TRIANGLES, LEAST_VIOLATION)
        self.count = kernels.separate(self.X, *lists, self.count, *wanted, self.rounds)
        self.rounds += 1
        crowds = np.bincount(self.active[0].ravel() >> 1, minlength=len(self.Y))
        rates, inertia = RATE * self.norms / (crowds + CROWD), INERTIA * self.norms
        matrices, steps = (self.W, self.Y, self.X, self.R), (rates, inertia, self.barrier)
        return self.constant + kernels.primal_dual(*matrices, *self.active, *steps, ITERATIONS)

    def rounded(self, pivot: int) -> tuple[float, Array]:
        """(the weight, the sides) of a good cut of the whole graph. It is kept in `signs`."""
        weight = self.constant + kernels.rounded(self.W, self.X, pivot, self.signs)
        return weight, self._lifted(self.signs < 0)

    def enumerated(self) -> tuple[float, Array]:
        """As `rounded`, for the best cut of the subproblem."""
        weight, side = best_of_all(self.W)
        return self.constant + float(weight), self._lifted(side)

    def proven(self, target: float, tries: int = 1, at_cut: bool = False) -> float:
        """A bound in the worst case of rounding; infinite if none was proven.

        The first try is for one just under `target`, and each further one is looser. The dual is
        that of Y, or `at_cut` that of `signs`, which has no gap where the relaxation is tight.

        For weights V with V + diag(d) ⪰ 0, no cut weighs more than (ΣV + Σd)/4. If Cholesky's
        method runs through on that matrix, it does so exactly for one whose entries differ by at
        most (n + 2)·eps·√(dᵢdⱼ) (Rump, 2006), which adds at most n(n + 2)·eps·Σd.
        """
        n, (triangles, multipliers) = len(self.Y), self.active
        V, Z = self.W[:, :n].copy(), self.signs[:, None] if at_cut else self.Y.astype(float)
        if at_cut:  # a triangle whose three literals agree has slack, and gets no multiplier
            sides = (self.signs < 0)[triangles >> 1] ^ (triangles & 1)
            multipliers = multipliers * (sides @ np.ones(3, np.int32) % 3 > 0)
        constant = self.constant + kernels.reweighted(V, triangles, multipliers)
        if not constant < math.inf:
            return math.inf
        d = -np.einsum("ij,ij->i", V @ Z, Z) / np.einsum("ij,ij->i", Z, Z)
        # The sum of V is exact. The last few additions lose less than 2 in a bound that matters.
        base, growth = constant + float(V.sum()) / 4 + 2, 1 + (n + 4) ** 2 * EPS
        room = 0.99 * ((target - base) / growth - float(d.sum()) / 4)
        if tries > 1:
            room = max(room, 1.5 * self.barrier_gap)
        # The room goes where the barrier pushes.
        shares = np.abs(np.einsum("ij,ij->i", self.Y, self.R), dtype=float) + 1e-3
        for _ in range(tries if room > 0 else 0):
            V.flat[:: n + 1] = diagonal = d + shares * (4 * room / shares.sum())
            bound = base + growth * float(diagonal.sum()) / 4
            with suppress(np.linalg.LinAlgError):
                if math.isfinite(bound) and np.isfinite(np.linalg.cholesky(V).trace()):
                    return bound
            room *= 2
        return math.inf

    def children(self, bound: float) -> list[Subproblem]:
        """The two halves, the more promising last.

        The pair to tie is the node that the relaxation gains most from, and a partner that gains
        much too and is still undecided against it.
        """
        (triangles, multipliers), n = self.active, len(self.Y)
        kept, W, X = multipliers > 0, self.W[:, :n], self.X[:, :n]
        parent = Subproblem(self.literals, self.Y, triangles[kept], multipliers[kept], bound)
        gains = np.abs(np.einsum("ij,ij->i", W, X)) + 1
        a = int(gains.argmax())
        worth = gains / gains.mean() + DIRECT_WEIGHT * np.abs(W[a]) / self.norms[a]
        worth *= 1.01 - np.abs(X[a])
        worth[a] = -math.inf
        b = worth.argmax(keepdims=True)
        likely = X[a, b] < 0
        return [parent.tied(a, b, ~likely), parent.tied(a, b, likely)]

    def _lifted(self, side: Array) -> Array:
        return side[self.literals >> 1] != (self.literals & 1)


def best_of_all(W: Array) -> tuple[Any, Array]:
    """(the weight, the sides) of the best cut. Each node in turn doubles a table of all weights."""
    n, values = len(W), np.zeros(1, W.dtype)
    for v in range(n - 1):
        gains = W[v].sum(keepdims=True)
        for u in range(v):
            gains = np.concatenate([gains, gains - 2 * W[u, v]])
        values = np.concatenate([values, values + gains])
    best = int(values.argmax())
    return values[best], best >> np.arange(n) & 1 > 0


def columns_for(n: int) -> int:
    """The width of the factor of a subproblem of n nodes."""
    return kernels.WIDTH * min(-(-n // NODES_PER_PIECE), MOST_PIECES)
