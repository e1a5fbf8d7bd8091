"""The search for two sides across ranks.

A graph that one process holds with ease gets that process's own search. A larger one is rounded by
hyperplanes, and the ranks then anneal one vector of signs together.
"""

from collections.abc import Callable
from dataclasses import replace
from math import ceil, sqrt

import numpy as np

from graphsync.distributed.cost import DistributedCost
from graphsync.distributed.graph import DistributedRows
from graphsync.distributed.signs import flip_signs
from graphsync.linalg.subspace import weighted_gram
from graphsync.relaxation.graph_rows import GraphRows
from graphsync.relaxation.problem import Problem
from graphsync.runtime.arrays import Array, inverse_permutation
from graphsync.runtime.communicator import ONE_PROCESS
from graphsync.runtime.run import Run

GATHERED = 250_000  # nodes and edges: the graph and its factor then take some tens of megabytes
PLANES = 8  # tried in one product; the first is normal to the factor's leading direction
# At effort 1, annealing visits this many matrix entries, within these numbers of sweeps.
VISITS, FEWEST_SWEEPS, MOST_SWEEPS = 100_000_000, 20, 400
# Temperatures, over a typical node's field among random signs. Near 0.5 the start is forgotten.
HOT, COLD = 0.4, 0.04
MOST_DESCENTS = 30  # two neighbours on different ranks may undo each other's flips
TIE = 1e-12  # of a node's scale


def search_anywhere(
    search: Callable[[GraphRows, Array, Run], Array],
    graph: GraphRows,
    problem: Problem,
    Y: Array,
    effort: float,
    run: Run,
) -> Array:
    """The labels of all nodes, on every rank, from the own rows Y of the factor of `problem`.

    `search(graph, Y, run)` is the problem's search on one process.
    """
    if not isinstance(graph, DistributedRows):
        return search(graph, Y, run)
    comm = run.comm
    if graph.link_count + len(graph.nodes) > GATHERED:
        cost = problem.build_cost(comm, run.pool)
        assert isinstance(cost, DistributedCost)
        return comm.concatenate(best_signs(cost, Y, effort, run) < 0).astype(np.int64)
    whole, Y, labels = graph.gathered(), comm.concatenate(Y), np.empty(0)
    with comm.together():
        if not comm.rank:
            labels = search(whole, Y, replace(run, comm=ONE_PROCESS))
    return comm.broadcast(labels)


def best_signs(cost: DistributedCost, Y: Array, effort: float, run: Run) -> Array:
    """±1 for the own nodes, from the own rows of the factor."""
    comm, order, rng = cost.comm, cost.halo.order, np.random.default_rng(run.options.seed)
    planes = rng.standard_normal((Y.shape[1], PLANES))
    planes[:, 0] = np.linalg.eigh(weighted_gram(Y, cost.D[inverse_permutation(order)], comm))[1][
        :, -1
    ]
    sides = np.where((Y @ planes)[order] < 0, -1.0, 1.0)
    start = sides[:, [comm.allreduce(np.einsum("ik,ik->k", sides, cost.apply(sides))).argmin()]]

    entries = float(comm.allreduce(len(cost.matrix.blocks)))
    field = sqrt(comm.inner(cost.matrix.blocks, cost.matrix.blocks) / cost.nodes)
    sweeps = ceil(effort * min(max(VISITS / (entries + 1), FEWEST_SWEEPS), MOST_SWEEPS))
    signs = cost.halo.extended(start, 1, np.int8)
    if (
        run.clock.deadline < np.inf and not run.stopped()
    ):  # one sweep tells how many there is time for
        before = run.clock.elapsed()
        sweep(cost, signs, 0.0, rng, run)
        sweeps = int(
            -comm.allreduce_max(
                -min(sweeps, 0.5 * run.clock.remaining() / (run.clock.elapsed() - before))
            )
        )
    for k in range(sweeps + MOST_DESCENTS):
        run.progress.report("annealing")
        heat = field * (HOT + (COLD - HOT) * k / sweeps) if k < sweeps else 0.0
        if run.stopped() or not (sweep(cost, signs, heat, rng, run) or heat):
            break
    candidates = start, signs[: cost.m].astype(float)
    values = [cost.at(candidate).value for candidate in candidates]
    return candidates[int(np.argmin(values))][inverse_permutation(order), 0]


def sweep(
    cost: DistributedCost, signs: Array, heat: float, rng: np.random.Generator, run: Run
) -> int:
    """One Metropolis pass of all ranks; returns the number of flips."""
    matrix, comm, flat = cost.matrix, cost.comm, signs.ravel()
    u = np.empty(0) if cost.u is None else cost.u
    total, flips = float(comm.allreduce(u @ flat[: len(u)])), 0
    for start, stop in cost.halo.rounds(signs, rng):
        allowance = heat * run.rng.standard_exponential(stop - start) - TIE * cost.scale[start:stop]
        arrays = matrix.indptr, matrix.indices, matrix.blocks.ravel(), flat, allowance
        count, change = flip_signs(start, stop, *arrays, u, total, float(comm.size))
        flips += count
        if cost.u is not None:
            total += float(comm.allreduce(change))
    return int(comm.allreduce(flips))
