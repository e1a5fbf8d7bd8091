"""Where the staircase starts: at random, or from the user's earlier answer."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from graphsync.errors import InputError
from graphsync.graphs.matrix_edges import numeric
from graphsync.relaxation.problem import Problem
from graphsync.runtime.arrays import Array
from graphsync.runtime.run import Run
from graphsync.sdp import manifold
from graphsync.sdp.cost import Cost
from graphsync.sdp.escape import next_columns


def checked_factor(given: Any, name: str, rows: int | None) -> Array:
    """`given` as a finite matrix of that many rows; a vector is one column."""
    factor = numeric(given, "biufc")
    if factor is None or factor.ndim not in (1, 2, 3) or not factor.size:
        raise InputError(f"{name} is not a factor. Give an earlier result, or an n×p array.")
    factor = factor.reshape(-1, factor.shape[-1] if factor.ndim > 1 else 1) + 0.0
    if rows is not None and len(factor) != rows:
        raise InputError(
            f"{name} has {len(factor)} rows, but the problem has {rows}. Give one for each row "
            "of the cost, in the order of the nodes."
        )
    for row in np.flatnonzero(~np.isfinite(factor).all(axis=1)):
        raise InputError(f"{name} has NaN or infinity in row {row}. Give finite numbers.")
    return factor


def rows_by_label(
    factor: Array, old: Sequence[Hashable], problem: Problem, rng: np.random.Generator
) -> Array:
    """The rows of a factor over the nodes `old`, for the problem's nodes; new ones are random."""
    sizes = problem.node_rows
    d = int(sizes.max())
    if len(factor) != len(old) * d or sizes.min() < d:
        raise InputError(
            f"init has {len(factor)} rows for {len(old)} nodes, but this problem's blocks have "
            f"size {d}. Start from a result for a problem of the same kind, or leave init out."
        )
    index = {node: k for k, node in enumerate(old)}
    place = np.array([index.get(node, -1) for node in problem.nodes])
    if (place < 0).all() and not hasattr(problem, "everyone"):  # one rank's may all be new
        raise InputError(
            "init shares no node with this problem. Leave it out, or match the labels."
        )
    slices = factor.reshape(len(old), d, -1)[place]
    slices[place < 0] = rng.standard_normal(slices[place < 0].shape)
    return slices.reshape(-1, factor.shape[1])


def earlier_factor(problem: Problem, init: Any, rng: np.random.Generator) -> Array:
    """The user's `init` as rows in the problem's order."""
    init, sizes = getattr(init, "relaxation", init), problem.node_rows
    nodes = getattr(init, "nodes", None) if hasattr(init, "factor") else None
    factor = checked_factor(getattr(init, "factor", init), "init", None)
    everyone = getattr(problem, "everyone", problem.nodes)  # under MPI, the nodes of all ranks
    if nodes is None and len(everyone) > len(sizes) and len(factor) == len(everyone) * sizes.max():
        nodes = everyone
    if nodes is None and len(factor) < sizes.sum() and len(factor) % sizes.max() == 0:
        nodes = problem.nodes[: len(factor) // sizes.max()]  # the graph has grown at its end
    if nodes is not None and (len(factor) != sizes.sum() or list(nodes) != list(problem.nodes)):
        return rows_by_label(factor, nodes, problem, rng)
    return checked_factor(factor, "init", int(sizes.sum()))


def in_cost_order(rows: Array, cost: Cost, p: int) -> Array:
    """Rows in the problem's order as the nearest factor of p columns in the cost's."""
    if rows.shape[1] > p:
        rows = manifold.leading_columns(rows, p, cost.comm)
    rows = np.pad(rows, [(0, 0), (0, p - rows.shape[1])])
    if cost.order is not None:
        rows = rows.reshape(cost.m, cost.d * p)[cost.order].reshape(-1, p)
    return manifold.as_factor(rows, cost.d)


def first_factor(problem: Problem, cost: Cost, p: int, most: int, run: Run, init: Any) -> Array:
    """A start of p columns, or of as many as `init` needs, and never more than `most`."""
    if init is None:
        Y = manifold.random_rows(cost.m * cost.d, p, run.rng)
        return Y if cost.d == 1 else manifold.as_factor(Y, cost.d)
    with run.comm.together():
        rows = np.zeros((0, 1))  # for a rank with no nodes
        if cost.m:
            rows = problem.inner_factor(earlier_factor(problem, init, run.rng))
    width = int(run.comm.allreduce_max(rows.shape[1]))
    p = max(next_columns(width - 1, cost.d), cost.d)
    return in_cost_order(np.pad(rows, [(0, 0), (0, width - rows.shape[1])]), cost, min(p, most))
