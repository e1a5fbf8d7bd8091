"""The search for a cut across MPI ranks.

A graph that one process can hold with ease is gathered on rank 0, and gets the usual search. For a
larger one, the relaxation's factor is rounded by random hyperplanes (Goemans and Williamson, 1995).
The ranks then improve the best rounding together by simulated annealing. Each flips the signs of
its own nodes, a chunk at a time, and they exchange the changed signs after every chunk.
"""

from collections.abc import Callable
from dataclasses import replace
from math import ceil, inf, sqrt

import numpy as np

from graphsync.distributed.cost import DistributedCost
from graphsync.distributed.graph import DistributedRows
from graphsync.distributed.signs import flip_signs
from graphsync.linalg.subspace import weighted_gram
from graphsync.relaxation.graph_rows import GraphRows
from graphsync.relaxation.problem import Problem
from graphsync.runtime.arrays import Array, inverse_permutation
from graphsync.runtime.clock import now
from graphsync.runtime.communicator import ONE_PROCESS
from graphsync.runtime.run import Run

# A graph with at most this many nodes and edges together is gathered. It and its factor then take
# some tens of megabytes.
GATHERED = 250_000
PLANES = 8  # hyperplanes that are tried; they cost only one product with the matrix
VISITS = 100_000_000  # matrix entries that the annealing visits at effort 1, within the next limits
FEWEST_SWEEPS = 20
MOST_SWEEPS = 400
TIME_SHARE = 0.5  # of the time that is left, the annealing plans to use this much
# The first and the last temperature, relative to the field at a typical node among random signs.
# From about 0.5 on, the annealing would forget its start.
HOT = 0.4
COLD = 0.04
# Sweeps at temperature zero end the search. They need a limit, because two neighbours on different
# ranks may keep undoing each other's flips.
MOST_DESCENTS = 30
TIE = 1e-12  # a flip must gain this fraction of its node's weights, or rounding could repeat it


def search_anywhere(
    search: Callable[[GraphRows, Array, Run], Array],
    graph: GraphRows,
    problem: Problem,
    Y: Array,
    effort: float,
    run: Run,
) -> Array:
    """The labels of all nodes, on every rank. `Y` has this rank's rows of the factor of `problem`.

    `search(graph, Y, run)` is the search for one process.
    """
    if not isinstance(graph, DistributedRows):
        return search(graph, Y, run)
    comm = run.comm
    if graph.link_count + len(graph.nodes) > GATHERED:
        cost = problem.build_cost(comm, run.pool)
        assert isinstance(cost, DistributedCost)
        return comm.concatenate(best_signs(cost, Y, effort, run) < 0).astype(np.int64)
    whole = graph.gathered()
    Y = comm.concatenate(Y)
    labels = np.empty(0)
    with comm.together():
        if not comm.rank:
            labels = search(whole, Y, replace(run, comm=ONE_PROCESS))
    return comm.broadcast(labels)


def best_signs(cost: DistributedCost, Y: Array, effort: float, run: Run) -> Array:
    """A sign for each of this rank's nodes, from their rows of the factor."""
    comm = cost.comm
    shared_rng = np.random.default_rng(run.options.seed)  # draws the same numbers on all ranks
    start = _best_rounding(cost, Y, shared_rng)
    signs = cost.halo.extended(start, 1, np.int8)

    entries = float(comm.allreduce(len(cost.matrix.blocks)))
    sweeps = ceil(effort * min(max(VISITS / (entries + 1), FEWEST_SWEEPS), MOST_SWEEPS))
    if run.clock.deadline < inf and not run.stopped():
        before = now()
        _sweep(cost, signs, 0.0, shared_rng, run)  # its time tells how many more will fit
        fitting = TIME_SHARE * run.clock.remaining() / (now() - before)
        sweeps = int(-comm.allreduce_max(-min(sweeps, fitting)))

    field = sqrt(comm.inner(cost.matrix.blocks, cost.matrix.blocks) / cost.nodes)
    for k in range(sweeps + MOST_DESCENTS):
        run.progress.report("annealing")
        if run.stopped():
            break
        temperature = field * (HOT + (COLD - HOT) * k / sweeps) if k < sweeps else 0.0
        flips = _sweep(cost, signs, temperature, shared_rng, run)
        if not flips and not temperature:
            break

    # An annealing that was stopped while it was hot can be worse than its start.
    candidates = start, signs[: cost.m].astype(float)
    values = [cost.at(candidate).value for candidate in candidates]
    return candidates[int(np.argmin(values))][inverse_permutation(cost.halo.order), 0]


def _best_rounding(cost: DistributedCost, Y: Array, rng: np.random.Generator) -> Array:
    """The best signs by several hyperplanes, as one column in the cost's order of the nodes."""
    order = cost.halo.order
    normals = rng.standard_normal((Y.shape[1], PLANES))
    gram = weighted_gram(Y, cost.D[inverse_permutation(order)], cost.comm)
    normals[:, 0] = np.linalg.eigh(gram)[1][:, -1]  # the factor's leading direction
    sides = np.where((Y @ normals)[order] < 0, -1.0, 1.0)
    values = cost.comm.allreduce(np.einsum("ik,ik->k", sides, cost.apply(sides)))
    return np.ascontiguousarray(sides[:, [values.argmin()]])


def _sweep(
    cost: DistributedCost,
    signs: Array,
    temperature: float,
    shared_rng: np.random.Generator,
    run: Run,
) -> int:
    """One Metropolis pass of all ranks over their nodes. Returns the number of flips."""
    matrix = cost.matrix
    arrays = matrix.indptr, matrix.indices, matrix.blocks.ravel(), signs.ravel()
    flips = 0
    for start, stop in cost.halo.rounds(signs, shared_rng):
        noise = temperature * run.rng.standard_exponential(stop - start)
        flips += flip_signs(start, stop, *arrays, noise - TIE * cost.scale[start:stop])
    return int(cost.comm.allreduce(flips))
