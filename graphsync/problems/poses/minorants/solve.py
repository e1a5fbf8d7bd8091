"""Finding the minimum of χ², and proving that it is global.

1. Descend to a local minimum.
2. Replace each measurement's χ² by a minorant that touches it there. The local minimum is then a
   stationary point of the minorants' sum, which has the form that the staircase can solve.
3. Try to prove that point optimal for the sum, with one factorization. That proves it for χ² too.
4. If that fails, solve the sum's relaxation on the staircase. Its bound still holds for χ², and its
   rounded solution is a new start for step 1.

If a wide gap remains, minorants that touch nearer to a perfect fit may give a better bound. They
pull less hard on the poses, so the relaxation gains less by bending the map.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from graphsync.problems.poses.certified.data_matrix import IndefiniteLaplacian
from graphsync.problems.poses.certified.local import as_factor
from graphsync.problems.poses.certified.solve import (
    Relaxed,
    chordal_start,
    local_poses,
    prove_minimum,
    solve_relaxation,
)
from graphsync.problems.poses.least_squares.chi_squared import ChiSquared
from graphsync.problems.poses.least_squares.descent import descend
from graphsync.problems.poses.least_squares.refine import MOST_FACTORS, minimise
from graphsync.problems.poses.minorants.objective import (
    LowerCost,
    lower_cost,
    plain_errors,
    weighted,
)
from graphsync.problems.poses.valuation import Valuation, chi2_valuation
from graphsync.results.solution import OPTIMAL_GAP, Certificate, Solution, relative_gap
from graphsync.runtime import memory
from graphsync.runtime.arrays import Array
from graphsync.runtime.run import Run

# The share of a time limit that the first descent may take.
DESCENT_TIME = 0.6
# The first descent leaves about this share of the wanted gap for the minorants' sum to gain.
DESCENT_SHARE = 0.01
# After a failed proof the descent goes on to this relative accuracy, which is nearly float64's.
FINEST = 1e-15
# At most this many relaxations are solved, each at a lower minimum than the last.
MOST_ROUNDS = 6
# Above this gap, minorants are also tried that touch at these fractions of the errors.
WIDE_GAP = 0.01
FRACTIONS = 0.7, 0.35, 0.0
# Those give a loose bound in any case, so their relaxations are solved only to this gap.
ROUGH_TOL = 1e-3


class Solved(NamedTuple):
    """A pose for each of the graph's nodes, their χ², and the best relaxation that was found.

    `loose` counts the measurements that its minorants represent poorly.
    """

    poses: Array
    valuation: Valuation
    relaxed: Relaxed
    loose: int


def evaluated(cost: ChiSquared, poses: Array) -> tuple[Array, Valuation]:
    """Each measurement's error at these poses, and their χ²."""
    errors = plain_errors(cost.residuals, poses)
    pulls = weighted(cost.residuals.information, errors)
    return errors, chi2_valuation(cost, poses, errors, pulls)


def solve(cost: ChiSquared, run: Run, start: Array | None) -> Solved:
    """The lowest minimum found and a bound. `start` is as for `certified_poses`."""
    search = _Search(cost, run)
    tol = max(DESCENT_SHARE * search.gap / _anisotropy(cost), FINEST)
    with run.clock.until(run.clock.after(DESCENT_TIME)):
        poses, _ = minimise(cost, _first_poses(cost, run, start), run, tol)
    search.offer(poses)
    for round_ in range(MOST_ROUNDS):
        if search.is_done():
            break
        rounded = None
        with memory.optional_proof("the bound on χ²"):
            rounded = search.relax()
        if search.is_done():
            break
        before = search.valuation.value
        if round_ == 0:
            search.offer(descend(cost, search.poses, run, FINEST, MOST_FACTORS).poses)
        if rounded is not None and not run.stopped():
            search.offer(minimise(cost, rounded, run, FINEST)[0])
        has_moved = search.valuation.value < before * (1 - search.gap / 100)
        if not (has_moved or (round_ == 0 and search.is_tight)):
            break
    with memory.optional_proof("a tighter bound on χ²"):
        search.tighten()
    return search.result()


def _anisotropy(cost: ChiSquared) -> float:
    """About the largest ratio of a translation's information to the weight of its minorant.

    The same gradient promises that many times more gain under the minorants than under χ².
    """
    d, tau = cost.terms.d, cost.terms.translation_weight
    largest = np.einsum("eaa->e", cost.residuals.information[:, :d, :d])
    return float((largest / np.where(tau > 0, tau, np.inf)).max(initial=1))


def _first_poses(cost: ChiSquared, run: Run, start: Array | None) -> Array | None:
    """Where the descent starts, as poses of the graph's nodes, or None to leave that to it."""
    analysis, terms = cost.equations.analysis, cost.terms
    if start is None or start.shape[1] == terms.d:
        if terms.ranges() is not None:
            start = local_poses(analysis, terms, run, start).poses
        elif start is not None:
            start = chordal_start(analysis, terms, run, start)
    return None if start is None else cost.reduction.restore(start, terms)


class _Search:
    """The best poses and the best bound so far."""

    poses: Array
    errors: Array
    valuation: Valuation

    def __init__(self, cost: ChiSquared, run: Run) -> None:
        self.cost = cost
        self.run = run
        self.gap = min(run.options.tol or 1, OPTIMAL_GAP)
        self.nodes = cost.reduction.labels()
        self.valuation = Valuation(np.inf, 0.0)
        self.relaxed: Relaxed | None = None
        self.loose = 0
        # Whether the last relaxation had rank d. A more accurate minimum may then be all it lacks.
        self.is_tight = False

    @property
    def bound(self) -> float:
        return 0.0 if self.relaxed is None else self.relaxed.solution.bound or 0.0

    def offer(self, poses: Array) -> None:
        """Keep these poses unless they are worse than the best."""
        errors, valuation = evaluated(self.cost, poses)
        if not valuation.value > self.valuation.value * (1 + 10 * FINEST):
            self.poses, self.errors, self.valuation = poses, errors, valuation

    def is_done(self) -> bool:
        value, noise = self.valuation
        wanted = self.run.options.tol or OPTIMAL_GAP
        return value <= noise or value - self.bound <= wanted * value or bool(self.run.stopped())

    def relax(self) -> Array | None:
        """Bound χ² by minorants that touch it at the best poses. Returns a new start, if any."""
        lower = lower_cost(self.cost, self.errors)
        try:
            return self._relax(lower, self.run, at_minimum=True)
        except IndefiniteLaplacian:  # the linear minorants have outweighed the others
            if not lower.is_loose.any():
                raise
            return self._relax(lower_cost(self.cost, self.errors, False), self.run, False)

    def _relax(self, lower: LowerCost, run: Run, at_minimum: bool) -> Array | None:
        reduction = self.cost.reduction
        poses = reduction.reduced(self.poses)
        rounded = None
        relaxed = prove_minimum(lower.objective, self.nodes, run, poses) if at_minimum else None
        if relaxed is None:
            answer, relaxed = solve_relaxation(lower.objective, self.nodes, run, poses)
            rounded = reduction.restore(answer.poses, self.cost.terms)
        self.is_tight = relaxed.solution.rank == self.cost.terms.d
        self.loose = max(self.loose, int(lower.is_loose.sum()))
        if (relaxed.solution.bound or 0) > self.bound:
            self.relaxed = relaxed._replace(evidence=relaxed.evidence | lower.minorants._asdict())
        return rounded

    def tighten(self) -> None:
        """Try the minorants that touch nearer to a perfect fit, while they improve a wide gap."""
        tol = max(self.run.options.tol or 0, ROUGH_TOL)
        rough = replace(self.run, options=self.run.options._replace(tol=tol))
        for fraction in (1.0, *FRACTIONS) if self.loose else FRACTIONS:
            before = self.bound
            if self.is_done() or before >= (1 - WIDE_GAP) * self.valuation.value:
                return
            self._relax(lower_cost(self.cost, fraction * self.errors, False), rough, False)
            if fraction < 1 and self.bound == before > self.valuation.value / 2:
                return

    def result(self) -> Solved:
        relaxed = self.relaxed
        if relaxed is None:
            relaxed = self._zero_bound()
        return Solved(self.poses, self.valuation, relaxed, self.loose)

    def _zero_bound(self) -> Relaxed:
        """The record for a run that has no better bound than zero, which needs no proof."""
        d = self.cost.terms.d
        value, noise = self.valuation
        factor = as_factor(self.cost.reduction.reduced(self.poses), d)
        status = "converged" if value <= noise else self.run.stopped() or "skipped"
        solution = Solution(
            factor=factor,
            nodes=self.nodes,
            value=value,
            bound=0.0,
            gap=relative_gap(value, 0.0, noise),
            rank=d,
            status=status,
            certificate=Certificate("factorization", 0.0, np.zeros((len(self.nodes), d, d))),
            history=tuple(self.run.progress.history),
            seconds=self.run.clock.elapsed(),
        )
        return Relaxed(solution, {})
