"""The best partition of a small graph, by linear programs with a variable for each pair of nodes.

The variable xᵢⱼ is 1 if i and j share a group. Inequalities A x ≤ limit that hold for all allowed
partitions are added as they are violated (Grötschel and Wakabayashi, 1989). When they stop lowering
the bound, the search branches on one pair: apart, or together.

Let b be the gains of the pairs, and x* the best partition so far. For any multipliers λ ≥ 0, every
allowed partition x has

    value(x) − value(x*) ≤ λ·(limit − A x*) + (b − Aᵀλ)·(x − x*).

Every bound here comes from that inequality, with the worst case of its rounding errors added. It is
about a difference of values, so a heavy edge that is plainly decided adds no error to light ones.

The evidence for the checker is the tree of branches, and the multipliers at each of its leaves.
"""

import heapq
import math
from collections.abc import Callable
from fractions import Fraction
from itertools import count
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from graphsync.linalg.exact_sums import exact_sum
from graphsync.problems.communities.bounds.inequalities import VIOLATION, Inequality, violated
from graphsync.problems.communities.bounds.linear_program import LinearProgram, ProgramSolution
from graphsync.problems.communities.limits import Limits
from graphsync.problems.communities.objective import Objective, rounded_up
from graphsync.results.result import Bound
from graphsync.results.solution import OPTIMAL_GAP
from graphsync.results.verdict import Goal
from graphsync.runtime.arrays import EPS, Array
from graphsync.runtime.run import Run

SCALE = 1e3  # the linear programs are scaled so that all that could be gained on x* is this much
# A branch is a large price on its pair, not a constraint. So every program is feasible, and has
# multipliers.
BRANCH_PRICE = 100 * SCALE
TILT = 1e-9  # the gains are tilted against x* by this fraction, to leave room for rounding errors
STALL_ROUNDS = 6  # the search branches once this many rounds of inequalities
STALL_GAIN = 0.02  # have together closed less than this fraction of the gap
IDLE_ROUNDS = 2  # an inequality that has had slack for this many rounds is dropped
MOST_TIES = 50  # branchings where only rounding stands between a bound and the value of x*
MOST_EVIDENCE = 64 << 20  # bytes

Path = tuple[tuple[int, bool], ...]  # the branches taken: a pair's number, and if it is together


class Dual(NamedTuple):
    """Inequalities with positive multipliers, as arrays. Inequality k has `counts[k]` nodes."""

    kinds: Array
    counts: Array
    nodes: Array
    multipliers: Array

    @classmethod
    def of(cls, inequalities: list[Inequality], multipliers: Array) -> "Dual":
        kinds = np.array([each.kind for each in inequalities], np.uint8)
        counts = np.array([len(each.nodes) for each in inequalities], np.uint16)
        nodes = np.array([node for each in inequalities for node in each.nodes], np.uint16)
        return cls(kinds, counts, nodes, multipliers)


class Branch(NamedTuple):
    """A leaf of the tree, and a bound on all partitions that follow its path.

    `dual` proves the bound. It is None if the bound is the one that the search started from, or if
    the evidence has outgrown its cap.
    """

    bound: Fraction
    path: Path
    dual: Dual | None


class BranchAndCut:
    """One exact search. `improve` turns any labels into good ones that meet the limits.

    Attributes:
        labels: The best partition so far.
        value: Its exact value.
    """

    def __init__(
        self,
        objective: Objective,
        limits: Limits,
        labels: Array,
        improve: Callable[[Array], Array],
        goal: Goal,
        run: Run,
    ) -> None:
        self.objective = objective
        self.limits = limits
        self.improve = improve
        self.goal = goal
        self.run = run
        self.labels = labels
        self.value = objective(labels)

        n = len(labels)
        self.pairs = np.triu_indices(n, 1)
        self.pair_number = np.zeros((n, n), np.int64)
        self.pair_number[self.pairs] = np.arange(len(self.pairs[0]))
        self.pair_number += self.pair_number.T
        gains, errors = objective.pair_gains()
        self.gains = gains[self.pairs]
        self.errors = errors[self.pairs]
        self.fixed_pairs = np.zeros(len(self.gains), bool)  # x* is right about all of these
        if limits.fixed is not None:
            is_fixed = limits.fixed >= 0
            self.fixed_pairs = is_fixed[self.pairs[0]] & is_fixed[self.pairs[1]]

        self.program = LinearProgram(len(self.gains))
        self.inequalities: list[Inequality] = []
        self.idle_rounds = np.zeros(0)
        self.ties = 0
        self.evidence_bytes = 0

    def solve(self, known: float) -> Bound:
        """Go on from a `known` bound, until the best partition is proven or the run stops."""
        tickets = count()  # breaks ties: among equal bounds, the newest branch is taken first
        queue = [(-known, next(tickets), Branch(Fraction(known), (), None))]
        closed: list[Branch] = []
        highest_closed = -math.inf
        while queue and not self.run.stopped():
            branch = heapq.heappop(queue)[2]
            others = max(highest_closed, -queue[0][0]) if queue else highest_closed
            branch, pair = self._tightened(branch, others, len(queue))
            if pair is None:
                closed.append(branch)
                highest_closed = max(highest_closed, float(branch.bound))
            else:
                for together in False, True:
                    child = branch._replace(path=(*branch.path, (pair, together)))
                    heapq.heappush(queue, (-float(branch.bound), -next(tickets), child))
            # A branching turns one leaf into two, so each step adds at most one leaf's evidence.
            self.evidence_bytes += sum(array.nbytes for array in branch.dual or ())
        return self._as_bound(closed + [entry[2] for entry in queue])

    def _is_settled(self, bound: Fraction) -> bool:
        return bound <= self.value or self.goal.is_met(self.value, bound)

    def _tightened(self, branch: Branch, others: float, waiting: int) -> tuple[Branch, int | None]:
        """Add inequalities while they help. Returns the branch, and a pair to branch on or None.

        For the progress report, `others` bounds all other branches, of which `waiting` are open.
        """
        history: list[Fraction] = []
        wanted = (self.gains > 0)[self.pair_number]
        while not self._is_settled(branch.bound):
            overall = max(float(branch.bound), others)
            self.run.progress.report_search("exact", float(self.value), overall, waiting + 1)
            proposal = None if self.run.stopped() else self._solve_program(branch.path)
            if proposal is None:
                break
            X = proposal.x[self.pair_number]
            np.fill_diagonal(X, 0)
            cuts = violated(X, wanted, self.limits, self.run.rng, lambda: bool(self.run.stopped()))
            history.append(branch.bound)
            stalled = len(history) > STALL_ROUNDS and (
                history[-STALL_ROUNDS] - branch.bound < STALL_GAIN * (branch.bound - self.value)
            )
            value_before = self.value
            if stalled or not cuts:
                self._round(X)

            bound, regrets = self._proven(proposal.multipliers, branch.path)
            lower = bound < branch.bound
            if lower:
                branch = Branch(bound, branch.path, self._dual(proposal.multipliers))
            if self.run.stopped():
                break
            self._renew(cuts, proposal, drop_idle=lower)
            finished = (stalled or not cuts) and self.value == value_before
            if finished and not self._is_settled(branch.bound):
                return branch, self._pair_to_branch_on(proposal.x, regrets, branch.path, bool(cuts))
        return branch, None

    def _away(self) -> Array:
        """For each pair, the only direction in which x can differ from x*: +1 or −1."""
        return np.where(self.labels[self.pairs[0]] == self.labels[self.pairs[1]], -1.0, 1.0)

    def _solve_program(self, path: Path) -> ProgramSolution | None:
        away = self._away()
        to_gain = np.maximum(away * self.gains + self.errors, 0)[~self.fixed_pairs]
        unit = float(to_gain.sum()) / SCALE or 1.0
        # A pair that loses more than all that could be gained is decided, whatever its exact loss.
        gains = np.clip(self.gains, -2 * SCALE * unit, 2 * SCALE * unit) / unit
        gains += TILT * self.goal.gap / OPTIMAL_GAP * away * np.abs(gains)
        gains[self.fixed_pairs] -= BRANCH_PRICE * away[self.fixed_pairs]
        for pair, together in path:
            gains[pair] += BRANCH_PRICE if together else -BRANCH_PRICE
        proposal = self.program.solve(gains, self.run)
        return proposal and ProgramSolution(proposal.x, proposal.multipliers * unit)

    def _proven(self, multipliers: Array, path: Path) -> tuple[Fraction, Array]:
        """The bound that the multipliers prove for a branch, and each pair's part of its gap."""
        away = self._away()
        binding = np.flatnonzero(multipliers)
        A = self.program.A[binding]
        weights = multipliers[binding]
        reduced = self.gains - weights @ A
        changes = away * reduced + self.errors + rounding_of_reduced(A, weights, reduced)
        regrets = np.where(self.fixed_pairs, 0, np.maximum(changes, 0))
        for pair, together in path:
            regrets[pair] = changes[pair] if together == (away[pair] > 0) else 0
        slack = self.program.limit[binding] - A @ (away < 0)  # whole numbers, and not negative
        gap = Fraction(exact_sum(np.append(regrets, raised(weights * slack)), toward=1))
        if self.objective.step:
            gap -= gap % self.objective.step
        return self.value + gap, regrets

    def _dual(self, multipliers: Array) -> Dual | None:
        if self.evidence_bytes > MOST_EVIDENCE:
            return None
        binding = np.flatnonzero(multipliers)
        return Dual.of([self.inequalities[row] for row in binding.tolist()], multipliers[binding])

    def _renew(self, cuts: list[Inequality], proposal: ProgramSolution, drop_idle: bool) -> None:
        """Add the cuts. Idle rows are dropped only after progress, so that no round repeats."""
        has_slack = self.program.A @ proposal.x < self.program.limit - VIOLATION
        self.idle_rounds = (self.idle_rounds + 1) * (has_slack & (proposal.multipliers == 0))
        kept = self.idle_rounds < (IDLE_ROUNDS if drop_idle else math.inf)

        pairs = []
        signs = []
        indptr = [0]
        limits = []
        for cut in cuts:
            plus, minus, limit = cut.written_out(self.limits)
            pairs += plus + minus
            signs += [1.0] * len(plus) + [-1.0] * len(minus)
            indptr.append(len(pairs))
            limits.append(float(limit))
        columns = self.pair_number[*np.array(pairs, int).reshape(-1, 2).T]
        rows = sp.csr_array((np.array(signs), columns, indptr), (len(cuts), len(self.gains)))
        self.program.change_rows(kept, rows, np.array(limits))
        self.inequalities = [each for each, keep in zip(self.inequalities, kept) if keep] + cuts
        self.idle_rounds = np.append(self.idle_rounds[kept], np.zeros(len(cuts)))

    def _round(self, X: Array) -> None:
        """Take the groups that X suggests, as they are or improved, if they beat the best."""
        rounded = connected_components(X > 0.5 + VIOLATION, directed=False)[1].astype(np.uint32)
        for labels in rounded, self.improve(rounded):
            if not self.limits.broken_by(labels) and (value := self.objective(labels)) > self.value:
                self.labels = labels
                self.value = value

    def _pair_to_branch_on(self, x: Array, regrets: Array, path: Path, cut_off: bool) -> int | None:
        """A heavy pair that x leaves undecided, or else the pair that adds most to the gap.

        `cut_off` tells whether x violates an inequality. Returns None if branching cannot help.
        """
        undecided = np.minimum(x, 1 - x)
        if undecided.max() > VIOLATION:
            score = (undecided > VIOLATION) * undecided * (np.abs(self.gains) + self.errors.max())
        else:
            score = regrets.copy()
            self.ties += not cut_off
            if self.ties > MOST_TIES and not cut_off:
                return None
        score[self.fixed_pairs] = -np.inf
        score[[pair for pair, _ in path]] = -np.inf
        return int(score.argmax()) if score.max() > -np.inf else None

    def _as_bound(self, leaves: list[Branch]) -> Bound:
        """The highest bound of any leaf, with the tree in preorder as its evidence."""
        bound = max(self.value, *(leaf.bound for leaf in leaves))
        value = rounded_up(bound)
        leaves.sort(key=lambda leaf: [together for _, together in leaf.path])
        duals = [leaf.dual for leaf in leaves if leaf.dual is not None]
        if len(duals) < len(leaves):
            return Bound(value, "branch and cut", capped=True)
        is_leaf = []
        branched = []
        for leaf in leaves:
            # The first leaf below an inner node takes only branches "apart" from there on.
            last_turn = max(
                (k for k, (_, together) in enumerate(leaf.path) if together), default=-1
            )
            new_pairs = [pair for pair, _ in leaf.path[last_turn + 1 :]]
            branched += new_pairs
            is_leaf += [False] * len(new_pairs) + [True]
        kinds, counts, nodes, multipliers = map(np.concatenate, zip(*duals))
        evidence = {
            "is_leaf": np.array(is_leaf),
            "branch_nodes": np.column_stack(self.pairs)[branched].astype(np.uint16),
            "leaf_sizes": np.array([len(dual.kinds) for dual in duals]),
            "kinds": kinds,
            "node_counts": counts,
            "inequality_nodes": nodes,
            "multipliers": multipliers,
        }
        return Bound(value, "branch and cut", evidence)


def rounding_of_reduced(A: sp.csr_array, multipliers: Array, reduced: Array) -> Array:
    """A bound on the rounding error of each entry of b − Aᵀλ, and of adding the errors to it.

    An entry of Aᵀλ is a sum of exact terms, since the entries of A are ±1.
    """
    terms = np.bincount(A.indices, minlength=len(reduced))
    return np.asarray(EPS / 2 * ((terms + 1) * (multipliers @ abs(A)) + 3 * np.abs(reduced)))


def raised(products: Array) -> Array:
    """Numbers that are no less than the exact products that were rounded to these."""
    return (1 + 2 * EPS) * products
