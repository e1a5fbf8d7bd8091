"""How long to work on odd cycles, and when to prove what they have gained.

A round of cycles is cheap, and gives only an estimate of the bound. A proof needs a relaxation to
be solved, so it is made once after several rounds, and only as precisely as the gap calls for.
"""

import math
from collections.abc import Iterator
from fractions import Fraction

from graphsync.problems.cuts.cycles.bound import CycleBound
from graphsync.problems.cuts.incumbent import Incumbent, briefly, exact_bound
from graphsync.problems.cuts.search.search import search_cut
from graphsync.runtime.run import Run

# Cycles are tried if a sample of them promises this fraction of the gap. Grids promise 5 to 25%,
# planar graphs 2%, and random ones 0.1%.
PROMISING = 0.01
PAYING = 0.02  # the fraction of the first gap that a round must take off for another to follow
# The rounds of a default solve at effort 1, and the visits to edges that all of them may make.
FEWEST_ROUNDS = 3
MOST_ROUNDS = 8
EDGE_VISITS = 1_200_000
ROUNDS_TIME = 0.7  # of the time left; the rest is for the proof
SEARCH_TIME = 1 / 3  # of the time left after the rounds

PROOF_SLACK = 0.05  # the fraction of the gap that a proof's own tolerance may add
LOOSEST = 1e-3  # the range of that tolerance
TIGHTEST = 1e-10
TIGHTER_BY = 5  # a proof is repeated if its gap calls for a tolerance this much smaller

FIRST_DOUBLING = 8  # rounds
ROUNDS_PER_EFFORT = 12  # a search of effort 1 takes about as long as five rounds
# Branching takes over when doubling the rounds leaves this fraction of the gap, after so many.
STALLED = 0.8
STALLED_FROM = 24


def are_promising(cycles: CycleBound, incumbent: Incumbent) -> bool:
    return cycles.promise() > PROMISING * incumbent.gap


def tol_for(gap: float, bound: float) -> float:
    """The tolerance of a proof whose own slack should be a small part of `gap`."""
    return min(max(PROOF_SLACK * gap / abs(bound), TIGHTEST), LOOSEST)


def while_they_pay(cycles: CycleBound, incumbent: Incumbent, effort: float, run: Run) -> None:
    """Run the few rounds of a default solve, and prove their bound."""
    affordable = effort * EDGE_VISITS / incumbent.objective.graph.link_count
    most = int(min(affordable, max(FEWEST_ROUNDS, MOST_ROUNDS * math.sqrt(effort))))
    if most < FEWEST_ROUNDS or not are_promising(cycles, incumbent):
        return
    last = math.inf
    with run.clock.until(run.clock.after(ROUNDS_TIME)):
        while cycles.rounds < most and not run.stopped():
            incumbent.report("odd cycles")
            cycles.improve()
            if cycles.rounds >= FEWEST_ROUNDS and last - cycles.estimate < PAYING * incumbent.gap:
                break
            last = cycles.estimate
    _prove(cycles, incumbent, run)


def until_stalled(
    cycles: CycleBound, incumbent: Incumbent, run: Run, can_branch: bool
) -> Iterator[int]:
    """Double the rounds, search from their factor, and prove their bound, over and over.

    This yields after each piece of work, with the number of rounds that it took. It ends when the
    gap is closed or the run is stopped, or when the bound stalls and the caller `can_branch`.
    """
    while not (incumbent.closed or run.stopped()):
        gap = incumbent.gap
        rounds = max(cycles.rounds, FIRST_DOUBLING)
        last_moment = run.clock.after(ROUNDS_TIME)
        for _ in range(rounds):
            with run.clock.until(last_moment):
                if run.stopped():
                    break
                cycles.improve()
            yield 1
        with run.clock.until(run.clock.after(SEARCH_TIME)):
            if not run.stopped():
                effort = rounds / ROUNDS_PER_EFFORT
                enough = incumbent.enough()
                incumbent.offer(
                    search_cut(cycles.links, cycles.Y, effort, enough, run, incumbent.side)
                )
        with briefly(run):
            _prove(cycles, incumbent, run)
        yield 0
        stalled = cycles.rounds >= STALLED_FROM and incumbent.gap > STALLED * gap
        if stalled and (can_branch or incumbent.gap <= 10 * TIGHTEST * abs(incumbent.bound)):
            return


def _prove(cycles: CycleBound, incumbent: Incumbent, run: Run) -> None:
    """Prove the cycles' bound, again more precisely if it leaves a far smaller gap."""
    tol = math.inf
    while cycles.rounds and not (incumbent.closed or run.stopped()):
        wanted = tol_for(incumbent.gap, max(abs(cycles.estimate), cycles.unit))
        if wanted > tol / TIGHTER_BY:
            return
        tol = wanted
        bound = cycles.proof(tol)
        if bound is not None:
            gain = Fraction(bound.value) + incumbent.objective.exact_constant
            risk = bound.failure_probability
            incumbent.prove(
                exact_bound(gain, bound.proof, evidence=bound.evidence, failure_probability=risk)
            )
