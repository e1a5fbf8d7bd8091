"""Closing the gap that the relaxation leaves: what is tried, in which order, and for how long."""

from graphsync.errors import notice
from graphsync.problems.cuts.cycles.bound import CycleBound
from graphsync.problems.cuts.cycles.schedule import until_stalled, while_they_pay
from graphsync.problems.cuts.exact.branching import LARGEST
from graphsync.problems.cuts.exact.by_parts import BRANCHED_AT_ONCE, solve_by_blocks
from graphsync.problems.cuts.incumbent import Bracket
from graphsync.problems.cuts.reductions import REDUCED_UP_TO, reducible_fraction
from graphsync.problems.cuts.search.search import are_unequal, search_cut
from graphsync.runtime.run import Run

# If the rules apply to fewer of the nodes, cycles on the whole graph come first: `check` can replay
# their proof, and it cannot replay reductions.
REDUCIBLE = 0.05
SEARCH_TIME = 0.9  # of the time left, so that a long search leaves some for the bound
BRIEF_EFFORT = 0.1  # of the first search, where branching soon follows with searches of its own


def tighten(bracket: Bracket, effort: float, exact: bool, run: Run, searches: bool = False) -> None:
    """Search for a cut if asked to, and then lower the bound."""
    graph = bracket.objective.graph
    links, small = graph.links, exact and len(graph.nodes) <= BRANCHED_AT_ONCE
    if searches:
        start = bracket.side if bracket.gain > -float("inf") else None
        first = effort * BRIEF_EFFORT if small else effort
        with run.clock.until(run.clock.after(SEARCH_TIME)):
            bracket.offer(search_cut(links, bracket.factor, first, bracket.enough(), run, start))
    if not small:
        bracket.sharpen(run)

    def is_open() -> bool:
        return not (bracket.closed or run.stopped() or not links.nnz)

    unequal = is_open() and are_unequal(links.data)
    if unequal and graph.link_count <= REDUCED_UP_TO and not small:
        solve_by_blocks(bracket, effort, False, run)
    if is_open() and not small:
        cycles = CycleBound(links, bracket.factor, run)
        while_they_pay(cycles, bracket, effort, run)
        whole = exact and not unequal and reducible_fraction(links) < REDUCIBLE
        if whole and (len(graph.nodes) > LARGEST or cycles.rounds):
            until_stalled(cycles, bracket, run, bracket.report, stalls=True)
    while exact and is_open():
        # The gap that counts as closed follows the value, so a better cut may need another pass.
        gain = bracket.gain
        solve_by_blocks(bracket, effort, True, run)
        if is_open() and bracket.gain == gain:
            notice(
                "the search is complete, but the weights span more digits than float64 can prove. "
                "Make the largest ones smaller: a penalty need only outweigh the rest."
            )
            return
