"""Checks a partition into communities: its value, its limits, and the proof of its bound.

docs/internals/communities.md derives each bound, and lists the evidence that is saved for it.
"""

from fractions import Fraction

import numpy as np

from graphsync.check.communities.branches import check_branches
from graphsync.check.communities.counting import check_counting
from graphsync.check.communities.flows import check_flows
from graphsync.check.communities.limits import Limits
from graphsync.check.communities.moves import best_move
from graphsync.check.communities.objective import Graph, Objective
from graphsync.check.communities.relaxation import check_relaxation
from graphsync.check.replay import OPTIMAL_GAP, Replay, require

PROOFS = "relaxation", "counting", "flows", "branch and cut"

# The sixteenth digits of the weights can move a value by this fraction of the objective's size.
LAST_DIGITS = 4e-15
# A value that small counts as zero, provided that every edge is worth this many times as much.
CLEAR_OF_NOISE = 1e6


def check(replay: Replay, graph: Graph) -> None:
    """Confirm or refute the saved claims about the communities of `graph`."""
    objective = Objective(graph, replay.task)
    limits = Limits.of(graph.nodes, replay.task)
    replay.scale = objective.size

    saved_labels = replay.answer(graph.nodes)
    require(saved_labels.ndim == 1, "the answer does not have one label for each node")
    labels = np.unique(saved_labels, return_inverse=True)[1]
    limits.require_met(labels)
    value = objective.value(labels)
    if replay.saved.get("answer_optimal"):
        set_rule_for_optimal(replay, objective, value)
    replay.confirm_value(value)

    check_relaxation(replay, objective, limits, graph.nodes)
    # The evidence numbers the nodes as the saved answer does. This maps them to the input's.
    saved_nodes = np.argsort(replay.order("answer_nodes", graph.nodes))
    if replay.proof == "counting":
        check_counting(replay, objective, limits)
    elif replay.proof == "flows" and replay.has_evidence:
        check_flows(replay, objective, saved_nodes)
    elif replay.proof == "branch and cut" and replay.has_evidence:
        check_branches(replay, objective, limits, saved_nodes)
    elif replay.proof != "relaxation":
        # The bound cannot be confirmed, but a better partition would still refute it.
        moved = best_move(objective, limits, labels)
        replay.require_no_gain(objective.value(moved) - value, "moving one node")


def set_rule_for_optimal(replay: Replay, objective: Objective, value: Fraction) -> None:
    """Choose a rule other than the relative gap, where the objective justifies a wider one."""
    noise = LAST_DIGITS * objective.size
    lightest = abs(objective.A.data[objective.A.data != 0]).min(initial=np.inf)
    if (
        abs(value) <= noise
        and objective.step <= 2 * noise
        and lightest > CLEAR_OF_NOISE * noise / 2
    ):
        replay.absolute = 2 * noise  # both the value and the bound may be that far from zero
    elif objective.step > OPTIMAL_GAP * abs(value):
        replay.step = objective.step
