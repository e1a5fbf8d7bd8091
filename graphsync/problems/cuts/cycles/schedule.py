"""How long to work on odd cycles, and when to prove what they have gained."""

import math
from collections.abc import Callable

from graphsync.problems.cuts.cycles.bound import CycleBound
from graphsync.problems.cuts.incumbent import Bracket
from graphsync.problems.cuts.objective import inner_run
from graphsync.problems.cuts.search.search import search_cut
from graphsync.runtime.run import Run

# Cycles are tried if a sample promises this fraction of the gap. Grids promise 5 to 25%, planar
# graphs 2%, and random ones 0.1%. A round pays if it takes the second fraction off the first gap.
PROMISING, PAYING = 0.01, 0.02
# At effort 1: the fewest and the most rounds, and the edges that all of them may visit.
FEWEST_ROUNDS, MOST_ROUNDS, EDGE_VISITS = 3, 8, 1_200_000
ROUNDS_TIME = 0.7  # of the time left; the rest is for their proof
LOOSEST, TIGHTEST, SLACK = 1e-3, 1e-10, 0.05  # a proof's `tol` is this fraction of the gap
ROUNDS_PER_EFFORT = 12  # a search of effort 1 takes about as long as five rounds
# Branching takes over when twice the rounds leave this fraction of the gap, after so many.
STALLED, STALLED_FROM = 0.8, 24


def are_promising(cycles: CycleBound, bracket: Bracket) -> bool:
    return cycles.promise() > PROMISING * (bracket.bound - bracket.gain)


def while_they_pay(cycles: CycleBound, bracket: Bracket, effort: float, run: Run) -> None:
    """The few rounds of a solve that is not exact."""
    visits = effort * EDGE_VISITS / bracket.objective.graph.link_count
    most = int(min(visits, max(FEWEST_ROUNDS, MOST_ROUNDS * math.sqrt(effort))))
    if most < FEWEST_ROUNDS or not are_promising(cycles, bracket):
        return
    gap, last = bracket.bound - bracket.gain, math.inf
    with run.clock.until(run.clock.after(ROUNDS_TIME)):
        while cycles.rounds < most and not run.stopped():
            bracket.report("odd cycles")
            cycles.improve()
            if cycles.rounds >= FEWEST_ROUNDS and last - cycles.estimate < PAYING * gap:
                break
            last = cycles.estimate
    _prove(cycles, bracket, run)


def until_stalled(
    cycles: CycleBound, bracket: Bracket, run: Run, show: Callable[[str], None], stalls: bool
) -> None:
    """Double the rounds, prove their bound, and search from their factor, over and over.

    Unless it `stalls`, this ends only when the gap is closed or the run is stopped.
    """
    while not (bracket.closed or run.stopped()):
        gap, rounds = bracket.bound - bracket.gain, max(cycles.rounds, MOST_ROUNDS)
        with run.clock.until(run.clock.after(ROUNDS_TIME)):
            for _ in range(rounds):
                show("odd cycles")
                if run.stopped():
                    break
                cycles.improve()
        with run.clock.until(run.clock.after(1 / 3)):
            if not run.stopped():
                enough, effort = bracket.enough(), rounds / ROUNDS_PER_EFFORT
                quiet = inner_run(run)
                bracket.offer(
                    search_cut(cycles.links, cycles.Y, effort, enough, quiet, bracket.side)
                )
        _prove(cycles, bracket, run)
        left = bracket.bound - bracket.gain
        if stalls and cycles.rounds >= STALLED_FROM and left > STALLED * gap:
            return


def _prove(cycles: CycleBound, bracket: Bracket, run: Run) -> None:
    """A proof whose own slack is a small part of the gap that it leaves."""
    objective, tol = bracket.objective, math.inf
    while cycles.rounds and not (bracket.closed or run.stopped()):
        size = max(abs(cycles.estimate), cycles.unit)
        wanted = min(max(SLACK * (bracket.bound - bracket.gain) / size, TIGHTEST), LOOSEST)
        if wanted > tol / 5:
            return
        bound = cycles.proof(tol := wanted)
        bracket.prove(bound._replace(value=objective.plus_constant(bound.value)))
