"""Matching a labelled object to the nodes of a problem.

A mapping, a pandas Series and a pandas DataFrame carry a label for each of their entries. Reading
such an object by position gives a wrong answer, with no sign of it, whenever its order differs
from that of the nodes. So every argument that may be labelled goes through this module, which
matches it by label and raises an error if the labels do not fit. Lists and arrays have no labels,
and are passed through unchanged. Polars and Arrow tables have labels for their columns only.
"""

import sys
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from graphsync.errors import InputError

BY_POSITION = "To go by position instead, pass its .to_numpy()."


class NamedMatrix(NamedTuple):
    """A square matrix whose row k and column k both belong to `labels[k]`."""

    labels: list[Hashable]
    values: np.ndarray


def is_instance(value: object, package: str, class_name: str) -> bool:
    """`isinstance` for a class of an optional package, without importing that package.

    If the package has not been imported, no object of its classes can exist.
    """
    return isinstance(value, getattr(sys.modules.get(package), class_name, ()))


def is_pandas(value: object) -> bool:
    """Whether `value` is a pandas Series or DataFrame."""
    return is_instance(value, "pandas", "Series") or is_instance(value, "pandas", "DataFrame")


def is_arrow(value: object) -> bool:
    """Whether `value` is an Arrow table or record batch."""
    return is_instance(value, "pyarrow", "Table") or is_instance(value, "pyarrow", "RecordBatch")


def titled_columns(given: Any) -> list[tuple[Hashable, list[Any]]] | None:
    """The title and the values of each column of a pandas, Polars or Arrow table; else None."""
    if is_instance(given, "pandas", "DataFrame"):
        return [(title, column.tolist()) for title, column in given.items()]
    if is_instance(given, "polars", "DataFrame"):
        return [(column.name, column.to_list()) for column in given.get_columns()]
    if is_arrow(given):
        return list(zip(given.schema.names, (column.to_pylist() for column in given.columns)))
    return None


def as_mapping(given: Any, name: str) -> Any:
    """A Series as a dict of its values, or a DataFrame as a dict of its rows (as arrays).

    Anything else is returned unchanged, so a caller that already handles mappings only needs to
    call this first. `name` is what error messages call the argument.
    """
    if not is_pandas(given):
        return given
    if given.index.has_duplicates:
        repeated = given.index[given.index.duplicated()].tolist()[0]
        raise InputError(f"{name} has the label {repeated!r} twice. Keep one. {BY_POSITION}")
    values = given.tolist() if given.ndim == 1 else given.to_numpy()
    return dict(zip(given.index.tolist(), values))


def by_labels(
    given: Any,
    labels: Sequence[Hashable],
    name: str,
    *,
    default: object = None,
    allow_extra: bool = False,
) -> Any:
    """The entries of a mapping, Series or DataFrame, as a list in the order of `labels`.

    Args:
        given: The user's argument. If it has no labels, it is returned unchanged.
        labels: The nodes or variables of the problem.
        name: What error messages call the argument.
        default: The entry for a label that `given` lacks. If None, a missing label is an error.
        allow_extra: Whether `given` may have labels that the problem does not have.
    """
    mapping = as_mapping(given, name)
    if not isinstance(mapping, Mapping):
        return given
    hint = f" {BY_POSITION}" if is_pandas(given) else ""
    missing = [label for label in labels if label not in mapping]
    if missing and default is None:
        known = set(labels)
        extra = [label for label in mapping if label not in known]
        instead = f", and has {extra[0]!r}, which the problem has not" if extra else ""
        raise InputError(
            f"{name} leaves out node {missing[0]!r}{instead}. Give it an entry for each node.{hint}"
        )
    if not allow_extra and len(mapping) > len(labels) - len(missing):
        known = set(labels)
        stranger = next(label for label in mapping if label not in known)
        raise InputError(f"{name} has node {stranger!r}, and the problem has not. Remove it.{hint}")
    return [mapping.get(label, default) for label in labels]


def square_by_labels(given: Any, name: str) -> NamedMatrix | None:
    """A square data frame with its rows put in the order of its columns; None for anything else.

    Labels are compared as text, because `pandas.read_csv` turns numeric row labels into numbers
    and leaves the column labels as strings. If only one axis has labels, and the other has pandas'
    default numbering, then those labels name both axes.
    """
    is_pandas_frame = is_instance(given, "pandas", "DataFrame")
    is_frame = is_pandas_frame or is_instance(given, "polars", "DataFrame") or is_arrow(given)
    if not is_frame or given.shape[0] != given.shape[1]:
        return None
    if not is_pandas_frame:
        titles = list(given.schema.names if is_arrow(given) else given.columns)
        if titles == [f"column_{k}" for k in range(len(titles))]:
            return None  # Polars gives these titles to the columns of a plain array.
        return NamedMatrix(titles, np.column_stack([given[title] for title in titles]))
    rows = given.index.tolist()
    columns = given.columns.tolist()
    if given.index.has_duplicates or given.columns.has_duplicates:
        raise InputError(f"two rows or two columns of {name} have the same label. Rename one.")
    if rows == columns:
        return NamedMatrix(columns, given.to_numpy())
    row_of = {str(label): k for k, label in enumerate(rows)}
    unmatched = [label for label in columns if str(label) not in row_of]
    if not unmatched:
        return NamedMatrix(columns, given.to_numpy()[[row_of[str(label)] for label in columns]])
    numbering = list(range(len(rows)))
    if numbering in (rows, columns):
        return NamedMatrix(columns if rows == numbering else rows, given.to_numpy())
    raise InputError(
        f"{name} has a column {unmatched[0]!r} and no row of that name. Give the rows and the "
        f"columns the same labels. {BY_POSITION}"
    )


def aligned_rows(*, by_node: bool = False, **arguments: Any) -> list[Any]:
    """Put parallel arguments, which have one entry for each measurement, into one order.

    The first argument holds node ids. Lists and arrays stay as they are. The rows of pandas objects
    are matched by their indexes, and follow the first such object. With `by_node`, each row is
    about a single node, so an index may also hold the nodes themselves.
    """
    ids = next(iter(arguments.values()))
    leader = next((name for name, given in arguments.items() if is_pandas(given)), None)
    if leader is None:
        return list(arguments.values())
    order = arguments[leader].index
    if by_node and not is_pandas(ids):
        order = _in_node_order(order, ids, leader)
    aligned = []
    for name, given in arguments.items():
        if is_pandas(given) and not given.index.equals(order):
            is_unique = given.index.is_unique and order.is_unique
            if is_unique and len(given) == len(order) and order.isin(given.index).all():
                given = given.loc[order]
            elif name != "target":  # The edges of a chain are often ids[:-1] and ids[1:].
                raise InputError(
                    f"{name} and {leader} have different indexes, so their rows cannot be matched. "
                    + BY_POSITION
                )
        is_object_series = is_pandas(given) and given.ndim == 1 and given.dtype == object
        aligned.append(given.tolist() if is_object_series else given)  # It may hold matrices.
    return aligned


def _in_node_order(index: Any, nodes: Any, name: str) -> Any:
    """A pandas `index` in the order of `nodes` if it holds those, and otherwise unchanged."""
    labels = index.tolist()
    row_numbers = list(range(len(labels)))
    nodes = list(nodes)
    if labels == nodes or (index.name is None and labels == row_numbers):
        return index
    if not index.is_unique or len(labels) != len(nodes) or set(labels) != set(nodes):
        if index.dtype.kind in "iu" or set(labels).isdisjoint(nodes):
            return index  # It labels the rows by something else, such as their times.
        raise InputError(f"the index of {name} has only some of the nodes. {BY_POSITION}")
    if index.name is None and set(labels) == set(row_numbers):
        raise InputError(
            f"the index of {name} could hold the nodes, or the row numbers of a sorted frame. "
            f"To go by node, pass its .loc[nodes]. {BY_POSITION}"
        )
    position = {label: k for k, label in enumerate(labels)}
    return index[[position[node] for node in nodes]]
