"""The counting bounds, which need no evidence."""

import numpy as np

from graphsync.check.communities.limits import Limits
from graphsync.check.communities.objective import Objective
from graphsync.check.replay import EPS, Replay, total

# No term of the sum is rounded more than ten times, each time by at most EPS/2 of its size.
ROUNDING = 5 * EPS


def check_counting(replay: Replay, objective: Objective, limits: Limits) -> None:
    """Confirm the lowest of the bounds that apply."""
    if limits.most_groups == 1:
        only = objective.value(np.zeros(objective.n, int))
        replay.confirm_bound("counting", only, 0, "the value of the only partition")
        return

    # No partition does better than one that has exactly the pairs that gain.
    entries = objective.symmetric.tocoo()
    i, j = entries.row, entries.col
    sources, targets = objective.sources, objective.targets
    products = (sources[i] * targets[j] + sources[j] * targets[i]) / 2
    gains = entries.data - float(objective.repulsion.strength) * products
    bound = total(np.append(gains[(i != j) & (gains > 0)], objective.beyond_pairs()))
    margin = ROUNDING * objective.size

    # In an undirected graph, c groups pay at least 1/c of the repulsion, by Cauchy-Schwarz.
    if not objective.directed:
        positive = objective.per_weight * objective.positive_weight
        least_paid = objective.repulsion.strength / limits.most_groups
        balanced = objective.constant + positive - least_paid + objective.attraction.strength
        if balanced <= bound + margin:
            replay.confirm_bound("counting", balanced, 0, "supposing equal groups with no edge cut")
            return
    replay.confirm_bound("counting", bound, margin, "taking the gain of every pair that has one")
