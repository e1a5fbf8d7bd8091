"""The best partition of a small graph, by linear programs over the pairs of nodes.

HiGHS only proposes multipliers λ ≥ 0 for inequalities Ax ≤ limit. Whatever they are, with x* the
best partition so far and b the pairs' gains, every partition x has

    modularity(x) − modularity(x*) ≤ λ·(limit − Ax*) + (b − Aᵀλ)·(x − x*).

Each bound and each pruning comes from that, with the worst case of its rounding added. Since it is
a difference, a heavy edge that is plainly decided adds no error to the light ones.
"""

import heapq
import math
from collections.abc import Callable
from fractions import Fraction
from itertools import count

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from graphsync.linalg.exact_sums import exact_sum
from graphsync.problems.communities.bounds.inequalities import VIOLATION, Inequality, violated
from graphsync.problems.communities.limits import Limits
from graphsync.problems.communities.modularity import Modularity, rounded_up
from graphsync.results.partition import common_step
from graphsync.results.verdict import Goal
from graphsync.runtime.arrays import EPS, Array
from graphsync.runtime.run import Run, seconds_left

SCALE = 1e3  # all that could be gained, in the units of the linear programs
# A branch is a price on a pair, not a constraint. So every program is feasible and has a dual.
PENALTY = 100 * SCALE
MARGIN = 1e-9  # tilts the costs against x*, so that the dual leaves room for its own rounding
PATIENCE, PROGRESS = 6, 0.02  # branch when so many rounds close less than this fraction of the gap
IDLE = 2  # rounds after which an inequality that does not bind is dropped
MOST_PIVOTS = 3500  # once the simplex method needs more, the interior-point method is faster
MOST_TIES = 50  # branchings where only rounding stands between a bound and x*

Fixed = tuple[tuple[int, bool], ...]  # (the number of a pair, whether it is together)


class BranchAndCut:
    """`labels` is the best partition so far. `improve` climbs from any labels to feasible ones."""

    def __init__(
        self,
        modularity: Modularity,
        limits: Limits,
        labels: Array,
        improve: Callable[[Array], Array],
        goal: Goal,
        run: Run,
    ) -> None:
        self.modularity, self.limits, self.improve = modularity, limits, improve
        self.goal, self.run, self.labels, self.value = goal, run, labels, modularity(labels)
        self.pairs = np.triu_indices(n := len(labels), 1)
        self.number = np.zeros((n, n), np.int64)
        self.number[self.pairs] = self.number[self.pairs[::-1]] = np.arange(len(self.pairs[0]))
        self.gains, self.errors = (matrix[self.pairs] for matrix in modularity.dense())
        self.A = sp.csr_array((0, len(self.gains)))
        self.limit, self.idle = np.zeros(0), np.zeros(0)
        self.step, self.ties, self.hard = _step(modularity), 0, False

    def solve(self, bound: float) -> float:
        """Go on from a known bound until it is met or the run stops. Returns the bound then."""
        queue: list[tuple[float, int, Fixed]] = [(-bound, 0, ())]
        closed, tickets = -math.inf, count(1)
        while queue and not self.run.stopped():
            key, _, fixed = heapq.heappop(queue)
            others = max(closed, -queue[0][0]) if queue else closed
            bound, pair = self._tightened(-key, fixed, others, len(queue))
            if pair is None:
                closed = max(closed, bound)
                continue
            for together in False, True:
                heapq.heappush(queue, (-bound, -next(tickets), (*fixed, (pair, together))))
        return max(closed, rounded_up(self.value), *(-entry[0] for entry in queue))

    def _settles(self, bound: float) -> bool:
        return bound <= self.value or self.goal.is_met(float(self.value), bound)

    def _tightened(
        self, bound: float, fixed: Fixed, others: float, waiting: int
    ) -> tuple[float, int | None]:
        """(a bound for this branch, the pair to branch on or None). `others` bounds the rest."""
        history: list[float] = []
        while not self._settles(bound):
            self.run.progress.report_search(
                "exact", float(self.value), max(bound, others), waiting + 1
            )
            if self.run.stopped() or (solved := self._relaxed(fixed)) is None:
                break
            x, multipliers = solved
            X = x[self.number] * (1 - np.eye(len(self.number)))
            cuts = violated(X, (self.gains > 0)[self.number], self.limits, self.run.rng)
            history.append(bound)
            gap = bound - float(self.value)
            last = not cuts or (
                len(history) > PATIENCE and history[-PATIENCE] - bound < PROGRESS * gap
            )
            before = self.value
            if last:
                self._round(X)
            proven, regrets = self._proven(multipliers, fixed)
            self._renew(cuts, x, multipliers, drop=proven < bound)
            bound = min(bound, proven)
            if last and self.value == before and not self._settles(bound):
                return bound, self._pair(x, regrets, fixed, bool(cuts))
        return bound, None

    def _away(self) -> Array:
        """For each pair, the only way in which x can differ from x*: +1 or −1."""
        return np.where(self.labels[self.pairs[0]] == self.labels[self.pairs[1]], -1.0, 1.0)

    def _relaxed(self, fixed: Fixed) -> tuple[Array, Array] | None:
        """(x, λ) of the linear program, or None if HiGHS gave none."""
        from scipy.optimize import linprog  # importing it takes longer than most searches

        away = self._away()
        unit = float(np.maximum(away * self.gains + self.errors, 0).sum()) / SCALE or 1.0
        gains = np.clip(self.gains, -2 * SCALE * unit, 2 * SCALE * unit) / unit
        gains += MARGIN * self.goal.gap / 1e-6 * away * np.abs(gains)
        for pair, together in fixed:
            gains[pair] += PENALTY if together else -PENALTY
        x, used = (gains > 0) + 0.0, np.unique(self.A.indices)
        if not len(used):
            return x, np.zeros(0)
        program = {"c": -gains[used], "A_ub": self.A[:, used], "b_ub": self.limit, "bounds": (0, 1)}
        options = {"presolve": False, "dual_feasibility_tolerance": 1e-9}
        for method in ("highs-ipm", "highs-ds") if self.hard else ("highs-ds", "highs-ipm"):
            options["time_limit"] = min(max(seconds_left(self.run, None), 0), 1e9)
            if not (found := linprog(**program, method=method, options=options)).status:
                break
        else:
            return None
        self.hard |= found.nit > MOST_PIVOTS
        x[used] = np.clip(np.nan_to_num(found.x), 0, 1)
        multipliers = -np.nan_to_num(found.ineqlin.marginals, posinf=0, neginf=0)
        return x, np.maximum(multipliers, 0) * unit

    def _proven(self, multipliers: Array, fixed: Fixed) -> tuple[float, Array]:
        """(the bound that these multipliers prove for the branch, each pair's part of its gap)."""
        away, binding = self._away(), np.flatnonzero(multipliers)
        A, weights = self.A[binding], multipliers[binding]
        reduced = self.gains - weights @ A
        # An entry of Aᵀλ is a sum of so many exact terms, and two more roundings follow.
        terms = np.bincount(A.indices, minlength=len(away))
        errors = self.errors + EPS / 2 * ((terms + 1) * (weights @ abs(A)) + 3 * np.abs(reduced))
        changes = away * reduced + errors
        regrets = np.maximum(changes, 0)
        for pair, together in fixed:
            regrets[pair] = changes[pair] if together == (away[pair] > 0) else 0
        room = (1 + 2 * EPS) * weights * (self.limit[binding] - A @ (away < 0))
        regret = Fraction(exact_sum(np.append(regrets, room), toward=1))
        return rounded_up(
            self.value + (regret - regret % self.step if self.step else regret)
        ), regrets

    def _renew(self, cuts: list[Inequality], x: Array, multipliers: Array, drop: bool) -> None:
        """Add the cuts. Idle rows are dropped only after progress, so that no round repeats."""
        slack = (self.A @ x < self.limit - VIOLATION) & (multipliers == 0)
        self.idle = (self.idle + 1) * slack
        kept = np.flatnonzero(self.idle < (IDLE if drop else math.inf))
        ends = np.array([pair for cut in cuts for pair in cut.plus + cut.minus], int).reshape(-1, 2)
        counts = np.array([(len(cut.plus), len(cut.minus)) for cut in cuts], int).reshape(-1, 2)
        signs = np.repeat(np.tile([1.0, -1.0], len(cuts)), counts.ravel())
        indptr = np.append(0, np.cumsum(counts.sum(axis=1)))
        new = sp.csr_array((signs, self.number[*ends.T], indptr), (len(cuts), len(x)))
        self.A = sp.vstack([self.A[kept], new], format="csr")
        self.limit = np.append(self.limit[kept], [cut.limit for cut in cuts])
        self.idle = np.append(self.idle[kept], np.zeros(len(cuts)))

    def _round(self, X: Array) -> None:
        """Take the groups that X suggests, as they are or improved, if they beat the best."""
        rounded = connected_components(X > 0.5 + VIOLATION, directed=False)[1].astype(np.uint32)
        for labels in rounded, self.improve(rounded):
            if (
                not self.limits.broken_by(labels)
                and (value := self.modularity(labels)) > self.value
            ):
                self.labels, self.value = labels, value

    def _pair(self, x: Array, regrets: Array, fixed: Fixed, infeasible: bool) -> int | None:
        """An undecided pair that weighs much, or else the one that holds up the proof most."""
        doubt = np.minimum(x, 1 - x)
        if doubt.max() > VIOLATION:
            score = (doubt > VIOLATION) * doubt * (np.abs(self.gains) + self.errors.max())
        else:
            score, self.ties = regrets.copy(), self.ties + (not infeasible)
            if self.ties > MOST_TIES and not infeasible:
                return None
        score[[pair for pair, _ in fixed]] = -np.inf
        return int(score.argmax()) if len(fixed) < len(x) else None


def _step(modularity: Modularity) -> Fraction:
    """Any two modularities differ by a multiple of this. It is zero unless weights are whole."""
    unit = Fraction(common_step(np.append(modularity.arcs.links.data, modularity.arcs.loops)))
    terms = [term for term in modularity.terms if term.total]
    nulls = (Fraction(modularity.resolution) * unit / term.total for term in terms)
    return unit / modularity.total / math.lcm(*(null.denominator for null in nulls))
