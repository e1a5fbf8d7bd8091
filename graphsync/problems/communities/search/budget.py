"""How long the search for communities runs, and where it starts."""

import math
from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from graphsync.linalg.subspace import weighted_gram
from graphsync.problems.communities.limits import Limits
from graphsync.problems.communities.modularity import Modularity
from graphsync.problems.communities.search.leiden_locale import Search
from graphsync.problems.communities.search.levels import Level
from graphsync.runtime.arrays import Array
from graphsync.runtime.run import Run, seconds_left

# At effort 1, a search makes this many visits to edges, within these numbers of cycles. Three
# cycles with Locale find more than ten of Leiden alone.
VISITS, FEWEST_CYCLES, MOST_CYCLES = 2_250_000, 3, 36
PASSES = 3  # of Locale on each level: more cost as much as they gain
# From this many edges on, an effort under 1 is for those who want a quick answer. It then cuts the
# cycles by its square, shortens Locale, and skips the relaxation, which takes longer than a cycle.
QUICK_EDGES, QUICK_PASSES = 50_000, 1
# Fractions of a time limit: left when the search starts to hurry, and over when it gives up. A
# limit too short to be kept anyway counts as SHORTEST_LIMIT seconds.
HURRY, OVERDUE, SHORTEST_LIMIT = 0.1, 0.05, 1.0
LLOYD_STEPS = 5  # of k-means on the factor; the search that follows does the rest


def is_quick(modularity: Modularity, effort: float) -> bool:
    return effort < 1 and modularity.graph.link_count >= QUICK_EDGES


def new_search(modularity: Modularity, limits: Limits, effort: float, run: Run) -> Search:
    size = modularity.graph.links.nnz + 4 * limits.n
    cycles = effort * min(max(VISITS / size, FEWEST_CYCLES), MOST_CYCLES)
    cycles, passes = (
        (effort * cycles, QUICK_PASSES) if is_quick(modularity, effort) else (cycles, PASSES)
    )
    limit = max(run.clock.deadline - run.clock.start, SHORTEST_LIMIT)
    limit = limit if limit < math.inf else 0.0
    return Search(
        *(Level.of(modularity), limits, cycles, passes, run.rng),
        stopped=lambda: seconds_left(run, "search") <= HURRY * limit,
        overdue=lambda: run.clock.remaining() <= -OVERDUE * limit,
    )


def starts(
    search: Search, modularity: Modularity, Y: Array, init: Array | None, run: Run
) -> Iterator[Array]:
    """Where to climb from. For few groups, roundings of the factor Y alternate with packings.

    Two groups start from the factor's leading direction, which averages over all the good
    partitions and so lies nearer to hidden groups than any one of them.
    """
    k = search.limits.max_groups
    degrees = np.sum([term.sources + term.targets for term in modularity.terms], axis=0)
    if init is not None:
        yield init.astype(np.uint32)
    if k == 2:
        direction = np.linalg.eigh(weighted_gram(Y, degrees, run.comm))[1][:, -1]
        above = Y @ direction > 0
        yield (above != above[0]).astype(np.uint32)
    while True:
        if k <= Y.shape[1] and k < len(Y):
            yield _clustered(Y, degrees, k, run.rng)
        yield search.start(search.level)


def _clustered(Y: Array, degrees: Array, k: int, rng: np.random.Generator) -> Array:
    """Spherical k-means on the rows of Y, weighted by degree."""
    n = len(Y)
    centres = Y[rng.choice(n, k, p=degrees / degrees.sum())] + 0.1 * rng.normal(size=Y[:k].shape)
    for _ in range(LLOYD_STEPS):
        labels = np.argmax(Y @ centres.T, axis=1)
        centres = sp.csr_array((degrees, labels, np.arange(n + 1)), (n, k)).T @ Y
        centres /= np.maximum(np.linalg.norm(centres, axis=1), np.finfo(float).tiny)[:, None]
    return labels.astype(np.uint32)
