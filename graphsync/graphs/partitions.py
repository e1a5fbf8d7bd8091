"""A partition that the user gives, as an answer to verify or as `init`, in any of its forms."""

from collections.abc import Hashable, Mapping, Sequence, Set, ValuesView
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from graphsync.errors import InputError
from graphsync.graphs.from_packages import igraph_nodes
from graphsync.graphs.labelled import as_mapping, by_labels, is_instance, is_pandas, titled_columns
from graphsync.graphs.node_ids import all_numbers

# The titles that mark the column of nodes in a table of labels.
NODE_TITLES = ("node", "id", "name")


class Start(NamedTuple):
    """What the option `init` holds. Either part may be None.

    Attributes:
        labels: A group for each node, numbered from 0, from which the search can start.
        factor: A start for the relaxation: an earlier result, a `Solution` or an array.
    """

    labels: np.ndarray | None
    factor: Any


def as_labels(
    candidate: Any, nodes: Sequence[Hashable], name: str = "the partition"
) -> np.ndarray | None:
    """Each node's group, numbered from 0 in order of first appearance.

    `candidate` may be an earlier result, one side of a cut as a set, a list of groups, a mapping,
    Series or frame from node to label, igraph's `VertexClustering`, or a sequence of labels in the
    order of `nodes`. The result is None if it is none of these; it may then be a factor.
    """
    candidate = _label_of_each_node(candidate, nodes, name)
    if isinstance(candidate, Mapping) or is_instance(candidate, "pandas", "Series"):
        labels = np.fromiter(by_labels(candidate, nodes, name), object, len(nodes))
    else:
        try:
            labels = np.asarray(candidate)
        except ValueError:
            return None
    if labels.ndim != 1:
        return None
    if len(labels) != len(nodes):
        raise InputError(
            f"{name} has {len(labels)} labels for {len(nodes)} nodes. Give one for each node, in "
            "their order."
        )
    return _numbered(labels.tolist(), name)


def split_init(
    init: Any,
    nodes: Sequence[Hashable],
    *,
    two_sides: bool = False,
    values: tuple[int, int] | None = None,
) -> Start:
    """Separate `init` into a partition for the search and a start for the relaxation.

    An earlier result gives both, and its graph may since have gained or lost nodes. A partition in
    any form of `as_labels` gives only the first. Anything else is taken for a factor.

    Args:
        init: The user's option, possibly None.
        nodes: The nodes or variables of the problem.
        two_sides: Whether the problem is a cut. The labels are then 0 and 1.
        values: For QUBO and Ising models, the two values that a variable may take. The label of
            a variable is then the position of its value in this pair.
    """
    if _is_result(init):
        return Start(_earlier_labels(init, nodes, two_sides, values), init)
    if init is None or hasattr(init, "factor") or hasattr(init, "relaxation"):
        return Start(None, init)
    if values is not None:
        return Start(_assignment_labels(init, nodes, values), None)
    if _is_factor_column(init, len(nodes), two_sides):
        return Start(None, init)
    labels = as_labels(init, nodes, "init")
    if labels is None:
        return Start(None, by_labels(init, nodes, "init"))
    if two_sides and labels.max(initial=0) > 1:
        raise InputError(f"init has {labels.max() + 1} different labels. Give a cut's two.")
    return Start(labels, None)


def _is_result(candidate: object) -> bool:
    return hasattr(candidate, "nodes") and getattr(candidate, "labels", None) is not None


def _label_of_each_node(candidate: Any, nodes: Sequence[Hashable], name: str) -> Any:
    """Turn the forms of a partition that name their nodes into a mapping or a Series."""
    if _is_result(candidate):
        return dict(zip(candidate.nodes, candidate.labels.tolist()))
    if is_instance(candidate, "igraph", "VertexClustering"):
        return dict(zip(igraph_nodes(candidate.graph), candidate.membership))
    candidate = label_column(candidate, nodes)
    if isinstance(candidate, ValuesView):  # Some of networkx's algorithms return their groups so.
        candidate = list(candidate)
    if isinstance(candidate, Set):
        candidate = [candidate, set(nodes) - set(candidate)]
    if not _is_list_of_groups(candidate, nodes):
        return candidate
    group_of: dict[Hashable, int] = {}
    for number, group in enumerate(candidate):
        for node in group:
            if group_of.setdefault(node, number) != number:
                raise InputError(
                    f"node {node!r} is on both sides of {name}, or in two groups. Keep it in one."
                )
    return group_of


def label_column(table: Any, nodes: Sequence[Hashable]) -> Any:
    """The labels in a pandas, Polars or Arrow table. Anything else is returned unchanged.

    A table with a column of nodes and a column of labels becomes a mapping. A single column becomes
    a Series, or a list if the table has no index. Any other table may be a factor.
    """
    shape = getattr(table, "shape", ())
    columns = titled_columns(table) if shape[1:] in ((1,), (2,)) else None
    if columns is None:
        return table
    if len(columns) == 1:
        return table.iloc[:, 0] if is_pandas(table) else columns[0][1]
    known = set(nodes)
    columns.sort(key=lambda column: str(column[0]).lower() not in NODE_TITLES)
    for (title, ids), (_, labels) in (columns, columns[::-1]):
        are_nodes = all(isinstance(node, Hashable) and node in known for node in ids)
        if not are_nodes or len(set(ids)) < len(ids):
            continue
        # A few numbers could be groups as well as nodes, so then the title has to tell.
        if len(ids) == len(known) or not all_numbers(ids) or str(title).lower() in NODE_TITLES:
            return dict(zip(ids, labels))
    return table


def _is_list_of_groups(candidate: object, nodes: Sequence[Hashable]) -> bool:
    """Whether this is a list of sets, or a list of lists that together hold exactly the nodes."""
    if not isinstance(candidate, list | tuple) or not candidate:
        return False
    if isinstance(candidate[0], Set):
        return True
    if not all(isinstance(group, list | tuple) for group in candidate):
        return False
    members = list(chain.from_iterable(candidate))
    hashable = all(isinstance(member, Hashable) for member in members)
    return hashable and len(members) == len(nodes) and set(members) == set(nodes)


def _numbered(labels: list[Any], name: str) -> np.ndarray:
    number_of: dict[Hashable, int] = {}
    try:
        numbers = [number_of.setdefault(label, len(number_of)) for label in labels]
    except TypeError:
        raise InputError(f"a label of {name} is not hashable. Give numbers or names.") from None
    for label in number_of:
        # NaN differs from itself, and pandas' NA cannot be compared at all.
        if type(label).__name__ == "NAType" or label != label:
            raise InputError(f"{name} has a NaN for a label. Give each node a group.")
    return np.array(numbers, np.int64)


def _is_factor_column(init: Any, count: int, two_sides: bool) -> bool:
    """Whether `init` is a plain vector that holds a factor of rank one, and not labels."""
    if not isinstance(init, np.ndarray | list | tuple) or not len(init):
        return False
    if isinstance(init[0], Set | list | tuple | np.ndarray):
        return False
    if two_sides:
        return len(init) != count or len(set(init)) > 2
    return isinstance(init, np.ndarray) and init.dtype.kind == "f" and bool((init % 1 > 0).any())


def _earlier_labels(
    result: Any, nodes: Sequence[Hashable], two_sides: bool, values: tuple[int, int] | None
) -> np.ndarray:
    """The labels of an earlier result. A new node gets side 0, or else a group of its own."""
    earlier = dict(zip(result.nodes, result.labels.tolist()))
    if len(nodes) and not any(node in earlier for node in nodes):
        raise InputError(
            "init shares no node with this problem. Leave it out, or match the labels."
        )
    if values is not None:
        return np.array([earlier.get(node) == values[1] for node in nodes], np.int64)
    if two_sides:
        first = result.labels[0]
        return np.array([earlier.get(node, first) != first for node in nodes], np.int64)
    return _numbered([earlier.get(node, -1 - k) for k, node in enumerate(nodes)], "init")


def _assignment_labels(
    init: Any, variables: Sequence[Hashable], values: tuple[int, int]
) -> np.ndarray:
    init = label_column(init, variables)
    # A start may come from a larger model, so variables that this one lacks are ignored.
    given = by_labels(as_mapping(init, "init"), variables, "init", allow_extra=True)
    if np.shape(given) != (len(variables),):
        raise InputError(
            f"init is not an assignment of {len(variables)} variables. Give an earlier result, "
            "a mapping, or one value for each variable."
        )
    for variable, value in zip(variables, given):
        if value not in values:
            raise InputError(
                f"init has {value!r} for {variable!r}. Give it {values[0]} or {values[1]}."
            )
    return np.array([value == values[1] for value in given], np.int64)
