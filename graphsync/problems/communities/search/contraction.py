"""Contraction: the next level of the search, whose nodes are parts of the present level's nodes."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from graphsync.problems.communities.search.kernels.graphs import LevelEdges, NullModel, merge_rows
from graphsync.problems.communities.search.levels import Level, renumber, sorted_by_label
from graphsync.problems.communities.search.passes import Workers, even_cuts
from graphsync.runtime import memory
from graphsync.runtime.arrays import Array
from graphsync.runtime.mpi import MPICommunicator

EXCHANGES = 8  # MPI ranks send the new rows in this many slices, which keeps their buffers small


def contract(level: Level, parts: Array, count: int) -> Level:
    """The level whose nodes are the `count` parts, which are numbered from zero.

    A partition of the new level has the same quality as the partition that it stands for.
    """
    null = NullModel(level.null.coefficients, *level.totals(parts, count))
    if isinstance(level.comm, MPICommunicator):
        memory.release_freed()
        edges = _merged_on_ranks(level, parts, count, level.comm)
        memory.release_freed()
    else:
        edges = _merged(level.edges, parts, sorted_by_label(parts, count), 0, count, level.workers)
    entries = int(level.comm.allreduce(len(edges.indices)))
    return replace(level, edges=edges, null=null, entries=entries).gathered_if_small()


def with_pins(level: Level, fixed: Array) -> tuple[Level, Array]:
    """Build the limits `fixed` into the finest level. Returns it, and each old node's new node.

    The nodes that have one label in `fixed` are merged into a *pinned* node. A further term of the
    null model makes the pinned nodes repel each other, and leaves all other pairs alone.
    """
    labels, first_nodes = np.unique(fixed, return_index=True)
    first_of_label = first_nodes[labels >= 0]
    parts = np.where(fixed < 0, np.arange(len(level)), first_of_label[fixed]).astype(np.uint32)
    merged = contract(level, parts, renumber(parts))
    pins = np.zeros(len(merged))
    pins[parts[first_of_label]] = 1
    # The repulsion must outweigh even the penalty for moving all nodes against the other limits.
    repulsion = 8 * len(level) * level.largest_gain()
    coefficients, volume, members = merged.null
    null = NullModel(np.append(coefficients, repulsion), np.column_stack([volume, pins]), members)
    return replace(merged, null=null, pinned=True), parts


def _merged(
    edges: LevelEdges,
    parts: Array,
    by_row: tuple[Array, Array],
    first: int,
    last: int,
    workers: Workers,
) -> LevelEdges:
    """Run `merge_rows` on the threads. The new rows outside `first` to `last` are left empty.

    `by_row` lists the old rows of each new row, in the form that `sorted_by_label` returns.
    """
    starts, rows = by_row
    lengths = np.zeros(len(starts) - 1, np.uint64)
    threads = workers.scratch(workers.threads_for_scan(len(edges.indices)))
    cuts = [first, last]  # thread k writes the new rows from cuts[k] to cuts[k + 1]
    room = [len(edges.indices)]  # and needs room for as many entries as their old rows have
    if len(threads) > 1 or last - first < len(lengths) - 1:
        old_rows = rows[starts[first] : starts[last]].astype(np.intp)
        indptr = edges.indptr.view(np.int64)
        entries_before = np.zeros(len(old_rows) + 1, np.int64)
        np.cumsum(indptr[1:].take(old_rows) - indptr.take(old_rows), out=entries_before[1:])
        entries_before = entries_before.take(starts[first : last + 1] - starts[first])
        shares = np.linspace(0, entries_before[-1], len(threads) + 1)[1:-1]
        inner = np.searchsorted(entries_before, shares.astype(np.int64))
        cuts = [first, *(first + inner).tolist(), last]
        room = np.diff(entries_before[np.array(cuts) - first]).tolist()

    def merge(k: int) -> tuple[Array, Array]:
        out = LevelEdges(
            lengths, np.empty(room[k] + 1, np.uint32), np.empty(room[k] + 1, np.float32)
        )
        used = merge_rows(edges, parts, starts, rows, cuts[k], cuts[k + 1], out, threads[k].links)
        return out.indices[:used], out.weights[:used]

    chunks = workers.pool.map(merge, range(len(threads)))
    if len(chunks) == 1:
        return LevelEdges(lengths.cumsum(), *chunks[0])
    return LevelEdges(lengths.cumsum(), *workers.pool.map(np.concatenate, zip(*chunks)))


def _merged_on_ranks(level: Level, parts: Array, count: int, comm: MPICommunicator) -> LevelEdges:
    """Each rank merges the rows that it has, and the owner of a new row adds up the ranks' sums."""
    by_row = sorted_by_label(parts, count)
    same_columns = np.arange(count, dtype=np.uint32)
    lengths = np.zeros(count + 1, np.uint64)
    indices = []
    weights = []
    for exchange in range(EXCHANGES):
        slices = []  # for each rank, the first and the last of the rows that it receives now
        for start, stop in pairwise(even_cuts(count, comm.size)):
            cuts = even_cuts(stop - start, EXCHANGES)
            slices.append((start + cuts[exchange], start + cuts[exchange + 1]))
        going = []
        for first, last in slices:
            sums = _merged(level.edges, parts, by_row, first, last, level.workers)
            going.append((np.diff(sums.indptr[first : last + 1]), sums.indices, sums.weights))
        row_lengths, *entries = (_send(pieces, comm) for pieces in zip(*going))
        arrived = LevelEdges(np.append(np.uint64(0), row_lengths.cumsum()), *entries)

        first, last = slices[comm.rank]
        copies = sorted_by_label(np.tile(same_columns[first:last], comm.size), count)
        merged = _merged(arrived, same_columns, copies, first, last, level.workers)
        lengths[first + 1 : last + 1] = np.diff(merged.indptr[first : last + 1])
        indices.append(merged.indices.copy())  # the copies leave out the unused room
        weights.append(merged.weights.copy())
    memory.release_freed()
    return LevelEdges(lengths.cumsum(), np.concatenate(indices), np.concatenate(weights))


def _send(pieces: tuple[Array, ...], comm: MPICommunicator) -> Array:
    """Send `pieces[r]` to rank r. Returns the pieces that came, joined in order of rank."""
    ends = np.cumsum([0, *map(len, pieces)])
    picks = [np.arange(start, stop) for start, stop in pairwise(ends)]
    return comm.route(picks, np.concatenate(pieces))[0]
