"""Finding the minimum of χ², and proving that it is global.

1. Descend to a local minimum.
2. Replace each measurement's χ² by a minorant that touches it there. The local minimum is then a
   stationary point of the minorants' sum, which has the form that the staircase can solve.
3. Try to prove that point optimal for the sum, with one factorization. That proves it for χ² too.
4. If that fails, solve the sum's relaxation on the staircase. Its bound still holds for χ², and its
   rounded solution is a new start for step 1.

A minorant is a function that is nowhere above the measurement's χ². One that touches χ² at a large
error has a steep gradient there, and lies far below χ² elsewhere, which can make the bound loose.
So if a wide gap remains, other minorants are tried: those that touch at an error of zero, and at
fractions of the actual error. A relaxation is abandoned as soon as its value falls below the best
bound so far, since it can then not improve that bound.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from graphsync.problems.poses.certified.cost import NoBetterBound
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
from graphsync.problems.poses.least_squares.refine import TRIAL_FACTORS, minimise
from graphsync.problems.poses.minorants.objective import (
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
# A descent stops when the minorants' sum could fall by only about this share of the wanted gap.
DESCENT_SHARE = 0.01
# After a failed proof the descent goes on to this relative accuracy, which is nearly float64's.
FINEST = 1e-15
# The proof is tried at most at this many minima, each lower than the last.
MOST_ROUNDS = 6
# Above this gap, minorants are also tried that touch at these fractions of the errors, in turn.
WIDE_GAP = 0.002
FRACTIONS = 0.0, 0.35, 0.7
# Those give a loose bound in any case, so their relaxations are solved only to this gap.
ROUGH_TOL = 1e-3


class Chi2Solved(NamedTuple):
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


def solve(cost: ChiSquared, run: Run, start: Array | None) -> Chi2Solved:
    """The lowest minimum found and a bound. `start` is as for `certified_poses`."""
    search = _Search(cost, run)
    with run.clock.until(run.clock.after(DESCENT_TIME)):
        poses, _ = minimise(cost, _first_poses(cost, run, start), run, search.tol)
    search.offer(poses)
    with memory.optional_proof("the bound on χ²"):
        for _ in range(MOST_ROUNDS):
            before = search.valuation.value
            search.prove()
            if search.valuation.value >= before * (1 - search.gap):
                search.tighten()
            if search.valuation.value >= before * (1 - search.gap):
                break
    return search.result()


def _anisotropy(cost: ChiSquared) -> float:
    """About the largest ratio of a translation's information to the weight of its minorant.

    The minorants are that many times flatter than χ². So a descent on χ² must be that much more
    accurate, if it is to end near the minimum of their sum.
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
        self.tol = max(DESCENT_SHARE * self.gap / _anisotropy(cost), FINEST)  # of each descent
        self.nodes = cost.reduction.labels()
        self.valuation = Valuation(np.inf, 0.0)
        self.relaxed: Relaxed | None = None
        self.loose = 0
        self.fractions = list(FRACTIONS)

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

    def prove(self) -> None:
        """Try the minorants that touch χ² at the best poses."""
        if self.is_done():
            return
        is_tight = self._relax(1.0, self.run)
        if is_tight and not self.is_done():  # then a more accurate minimum may be all that it takes
            self.offer(descend(self.cost, self.poses, self.run, FINEST, TRIAL_FACTORS).poses)
            self._relax(1.0, self.run)

    def tighten(self) -> None:
        """While the gap is wide, try minorants that touch nearer to a perfect fit."""
        tol = max(self.run.options.tol or 0, ROUGH_TOL)
        rough = replace(self.run, options=self.run.options._replace(tol=tol))
        while self.fractions and not self.is_done():
            before = self.bound
            if before >= (1 - WIDE_GAP) * self.valuation.value:
                return
            fraction = self.fractions.pop(0)
            self._relax(fraction, rough, linear=False)
            if fraction and self.bound == before:
                return

    def _relax(self, fraction: float, run: Run, linear: bool = True) -> bool:
        """Bound χ² by the minorants at this fraction of the errors, and descend from the solution.

        Returns whether their relaxation was tight.
        """
        cost = self.cost
        lower = lower_cost(cost, fraction * self.errors, linear)
        self.loose = max(self.loose, int(lower.is_loose.sum()))
        objective = lower.objective._replace(known_bound=self.bound)
        poses = cost.reduction.reduced(self.poses)
        answer = relaxed = None
        try:
            if fraction == 1:
                relaxed = prove_minimum(objective, self.nodes, run, poses)
            if relaxed is None:
                answer, relaxed = solve_relaxation(objective, self.nodes, run, poses)
        except (NoBetterBound, IndefiniteLaplacian):
            return False
        if (relaxed.solution.bound or 0) > self.bound:
            self.relaxed = relaxed._replace(evidence=relaxed.evidence | lower.minorants._asdict())
        if answer is not None and not self.is_done():
            self._try_start(cost.reduction.restore(answer.poses, cost.terms))
        return relaxed.solution.rank == cost.terms.d

    def _try_start(self, start: Array) -> None:
        """Descend from there, and go on to a minimum if that soon passes the best poses."""
        cost = self.cost
        if cost.loose_components is not None:  # the relaxation has left out what places them
            start = cost.loose_components.fitted(start)
        trial = descend(cost, start, self.run, self.tol, TRIAL_FACTORS)
        if trial.value < self.valuation.value * (1 - self.gap) and not self.run.stopped():
            self.offer(minimise(cost, trial.poses, self.run, self.tol)[0])

    def result(self) -> Chi2Solved:
        relaxed = self.relaxed
        if relaxed is None:
            relaxed = self._zero_bound()
        return Chi2Solved(self.poses, self.valuation, relaxed, self.loose)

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
