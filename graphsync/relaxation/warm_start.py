"""The factor from which the staircase starts: a random one, or one made from the user's `init`.

An earlier result may belong to a graph that has since gained or lost nodes. Its rows are matched to
the present nodes by their labels, and each new node gets random rows.

A `Cost` may renumber the nodes for speed. *The cost's order* is that numbering, and *node order* is
the order of `problem.nodes`.
"""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from graphsync.errors import InputError
from graphsync.graphs.labelled import as_mapping, by_labels, is_pandas
from graphsync.graphs.matrix_edges import numeric
from graphsync.relaxation.problem import Problem
from graphsync.results.result import Result
from graphsync.results.solution import Solution
from graphsync.runtime.arrays import Array
from graphsync.runtime.run import Run
from graphsync.sdp import manifold
from graphsync.sdp.cost import Cost
from graphsync.sdp.escape import next_columns


def first_factor(
    problem: Problem, cost: Cost, p: int, max_columns: int, run: Run, init: Any
) -> Array:
    """Return a start in the cost's order.

    It has p columns if it is random, and otherwise as many as `init` needs, up to `max_columns`.
    """
    if init is None:
        Y = manifold.random_rows(cost.m * cost.d, p, run.rng)
        return Y if cost.d == 1 else manifold.as_factor(Y, cost.d)
    with run.comm.together():
        rows = np.zeros((0, 1))  # for an MPI rank that has no nodes
        if cost.m:
            rows = problem.inner_factor(_rows_from_init(problem, init, run.rng))
    width = int(run.comm.allreduce_max(rows.shape[1]))
    rows = np.pad(rows, [(0, 0), (0, width - rows.shape[1])])
    # The staircase uses only certain numbers of columns. Round `width` up to the next of those.
    p = max(next_columns(width - 1, cost.d), cost.d)
    return in_cost_order(rows, cost, min(p, max_columns))


def in_cost_order(rows: Array, cost: Cost, p: int) -> Array:
    """Return the feasible factor of p columns, in the cost's order, that is nearest to `rows`."""
    if rows.shape[1] > p:
        rows = manifold.leading_columns(rows, p, cost.comm)
    rows = np.pad(rows, [(0, 0), (0, p - rows.shape[1])])
    if cost.order is not None:
        rows = rows.reshape(cost.m, cost.d * p)[cost.order].reshape(-1, p)
    return manifold.as_factor(rows, cost.d)


def factor_in_node_order(given: Any, problem: Problem, name: str) -> Array:
    """Return the factor in `given`, which must have rows for exactly this problem's nodes.

    If `given` has node labels, the rows are reordered to match `problem.nodes`.
    """
    factor, nodes = _factor_and_nodes(given, problem, name)
    factor = checked_factor(factor, name, int(problem.node_rows.sum()))
    if nodes is None or nodes == list(problem.nodes):
        return factor
    # The nodes of a problem from a matrix are 0, 1, and so on, while a result for the same graph
    # may have other labels. The rows of such a result are taken in the order that they have.
    is_result = isinstance(given, Solution | Result)
    if is_result and set(nodes) != set(problem.nodes):
        return factor
    places = by_labels({node: k for k, node in enumerate(nodes)}, problem.nodes, name)
    return factor.reshape(len(nodes), -1)[places].reshape(factor.shape)


def _factor_and_nodes(
    given: Any, problem: Problem, name: str
) -> tuple[Array, list[Hashable] | None]:
    """Return the factor that a result, mapping, frame or array holds, and its nodes if it has any.

    `name` is what error messages call the argument.
    """
    given = getattr(given, "relaxation", given)
    if hasattr(given, "factor") and not is_pandas(given):
        nodes = getattr(given, "nodes", None)
        factor = checked_factor(given.factor, name, None)
        return factor, None if nodes is None else list(nodes)
    # With larger blocks, a frame has several rows for each node, and its labels cannot be nodes.
    if not is_pandas(given) or problem.node_rows.max(initial=1) == 1:
        given = as_mapping(given, name)
    if isinstance(given, Mapping):
        return checked_factor(list(given.values()), name, None), list(given)
    return checked_factor(given, name, None), None


def checked_factor(given: Any, name: str, rows: int | None) -> Array:
    """Return `given` as a finite matrix, with that many rows unless `rows` is None.

    A vector becomes one column, and an m×d×p array becomes an md×p matrix.
    """
    factor = numeric(given, "biufc")
    if factor is None or factor.ndim not in (1, 2, 3) or not factor.size:
        raise InputError(f"{name} is not a factor. Give an earlier result, or an n×p array.")
    factor = factor.reshape(-1, factor.shape[-1] if factor.ndim > 1 else 1) + 0.0
    if rows is not None and len(factor) != rows:
        raise InputError(
            f"{name} has {len(factor)} rows, but the problem has {rows}. Give one for each row "
            "of the cost, in the order of the nodes."
        )
    is_finite = np.isfinite(factor).all(axis=1)
    if not is_finite.all():
        row = int(is_finite.argmin())
        raise InputError(f"{name} has NaN or infinity in row {row}. Give finite numbers.")
    return factor


def _rows_from_init(problem: Problem, init: Any, rng: np.random.Generator) -> Array:
    """Return the factor in `init` as rows in the problem's order."""
    factor, nodes = _factor_and_nodes(init, problem, "init")
    rows = int(problem.node_rows.sum())
    if nodes is None:
        nodes = _implied_nodes(problem, len(factor))
    if nodes is not None and (len(factor) != rows or nodes != list(problem.nodes)):
        return _rows_by_label(factor, nodes, problem, rng)
    return checked_factor(factor, "init", rows)


def _implied_nodes(problem: Problem, rows: int) -> list[Hashable] | None:
    """Guess the nodes to which an unlabelled array with that many rows belongs.

    It may cover the nodes of all MPI ranks, or only the first nodes. Otherwise the result is None.
    """
    sizes = problem.node_rows
    d = int(sizes.max())
    everyone = getattr(problem, "everyone", problem.nodes)  # under MPI, the nodes of all ranks
    if len(everyone) > len(sizes) and rows == len(everyone) * d:
        return list(everyone)
    if rows < sizes.sum() and rows % d == 0:
        return list(problem.nodes[: rows // d])  # the graph has gained nodes at its end
    return None


def _rows_by_label(
    factor: Array, nodes: Sequence[Hashable], problem: Problem, rng: np.random.Generator
) -> Array:
    """Reorder a factor over `nodes` for the problem. The nodes that it lacks get random rows."""
    sizes = problem.node_rows
    d = int(sizes.max())
    if len(factor) != len(nodes) * d or sizes.min() < d:
        raise InputError(
            f"init has {len(factor)} rows for {len(nodes)} nodes, but this problem's blocks have "
            f"size {d}. Start from a result for a problem of the same kind, or leave init out."
        )
    index = {node: k for k, node in enumerate(nodes)}
    places = np.array([index.get(node, -1) for node in problem.nodes])
    is_new = places < 0
    if is_new.all() and not hasattr(problem, "everyone"):  # on one MPI rank, all may be new
        raise InputError(
            "init shares no node with this problem. Leave it out, or match the labels."
        )
    slices = factor.reshape(len(nodes), d, -1)[places]
    slices[is_new] = rng.standard_normal(slices[is_new].shape)
    return slices.reshape(-1, factor.shape[1])
