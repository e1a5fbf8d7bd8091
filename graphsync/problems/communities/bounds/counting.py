"""The counting bounds, which need one look at each edge and no optimisation.

The first takes the gain of every pair that has one, as if these pairs could all be together while
all other pairs are apart. It is tight for disjoint cliques, and is near 1 for the modularity of a
large sparse graph. The second supposes that all positive weight lies inside the groups, and that
the groups have equal volumes. It is the better one if few groups are allowed.
"""

import numpy as np

from graphsync.linalg.exact_sums import exact_sum
from graphsync.problems.communities.exact_degrees import kernel_arrays, row_ranges
from graphsync.problems.communities.kernels import positive_gains
from graphsync.problems.communities.objective import Objective, rounded_up
from graphsync.results.result import Bound
from graphsync.runtime.arrays import EPS, Array


def counting_bound(objective: Objective, most_groups: int) -> Bound:
    """The lower of the two bounds, for partitions into at most that many groups."""
    if most_groups <= 1:
        return Bound(rounded_up(objective.one_group), "counting")
    graph = objective.graph
    vectors, strength = objective.terms[0]
    if vectors.sources is vectors.targets:
        volume = vectors.sources[:, None]
        row_volume = float(strength) * volume[graph.own]
    else:
        volume = np.column_stack([vectors.targets, vectors.sources])
        row_volume = float(strength) / 2 * volume[graph.own, ::-1].copy()
    gains = np.empty(len(graph.loops))
    arguments = *kernel_arrays(graph.links), float(objective.scale), row_volume, volume
    ranges = row_ranges(graph.links, objective.pool)
    objective.pool.map(lambda rows: positive_gains(*arguments, *rows, gains), ranges)
    bound = exact_sum(np.array([upper_sum(gains), *fixed_parts(objective)]), graph.comm, toward=1)

    if not objective.directed:
        positive_weight = objective.degrees[0].total / objective.scale
        balanced = positive_weight - strength / most_groups
        bound = min(bound, rounded_up(objective.constant + objective.attraction + balanced))
    return Bound(bound, "counting")


def fixed_parts(objective: Objective) -> list[float]:
    """This rank's share of what a bound must add to the gains of the pairs of distinct nodes.

    Those gains take account of only the first term of the null model. The sum of the parts covers
    the diagonal of B, the constant, the most that a second term can add, and the rounding errors in
    all entries of B. The allowance for those is doubled, which leaves room for the checker's own.
    """
    graph = objective.graph
    vectors, strength = objective.terms[0]
    null = float(strength) * vectors.sources[graph.own] * vectors.targets[graph.own]
    parts = [upper_sum(graph.loops / float(objective.scale) - null)]
    if not graph.comm.rank:
        parts += [rounded_up(objective.constant + objective.attraction), 2 * objective.slack]
    return parts


def upper_sum(terms: Array) -> float:
    """A number no less than the exact sum of the terms, in whatever order NumPy adds them."""
    return float(terms.sum() + len(terms) * EPS * np.abs(terms).sum())
