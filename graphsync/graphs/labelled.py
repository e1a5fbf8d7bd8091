"""Matching a labelled object to the nodes of a problem.

A mapping, a pandas Series and a pandas DataFrame carry a label for each of their entries. Reading
such an object by position gives a wrong answer, with no sign of it, whenever its order differs
from that of the nodes. So every argument that may be labelled goes through this module, which
matches it by label and raises an error if the labels do not fit. Lists and arrays have no labels,
and are passed through unchanged.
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
    """A square DataFrame with its rows put in the order of its columns; None for anything else.

    Labels are compared as text, because `pandas.read_csv` turns numeric row labels into numbers
    and leaves the column labels as strings. If only one axis has labels, and the other has pandas'
    default numbering, then those labels name both axes.
    """
    if not is_instance(given, "pandas", "DataFrame") or given.shape[0] != given.shape[1]:
        return None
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


def aligned_with(source: Any, given: Any, name: str) -> Any:
    """`given`, which has an entry for each edge, in the order of the edges in `source`.

    This is for functions that take edges as parallel arrays. It changes nothing unless both
    arguments are pandas objects, in which case their indexes identify the edges.
    """
    if not (is_pandas(source) and is_pandas(given)) or source.index.equals(given.index):
        return given
    unique = source.index.is_unique and given.index.is_unique
    if unique and len(source) == len(given) and source.index.isin(given.index).all():
        return given.loc[source.index]
    if name == "target":
        return given  # The edges of a chain are often given as ids[:-1] and ids[1:].
    raise InputError(
        f"{name} and source have different indexes, so their rows cannot be matched. {BY_POSITION}"
    )
