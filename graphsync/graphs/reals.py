"""The one check that a user's values are real numbers, and the one reader of an edge attribute.

Integers, floats, booleans, fractions and decimals are accepted, from Python or NumPy. Strings,
None and complex numbers are refused, although NumPy would convert some of them.
"""

import math
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from graphsync.errors import InputError, notice
from graphsync.tables.numerals import EXACT_INTEGERS, report_rounded

# Says, for an error message, which edge or entry has this index. For example "the edge (1, 2)".
Place = Callable[[int], str]

PLAIN_NUMBERS = {int, float, bool, np.float64, np.float32, np.int64, np.int32}
IGNORE_WEIGHTS = "Correct it, or pass weight=None to ignore weights."


def checked_reals(
    values: Any,
    name: Hashable,
    place: Place | None = None,
    *,
    remedy: str = "Correct it.",
    finite: bool = True,
) -> np.ndarray:
    """`values` as a new, C-contiguous float64 array of the same shape.

    Args:
        values: A number, an array, or a possibly nested sequence.
        name: What messages call the values, such as "weight".
        place: Describes the owner of `values[k]`, so that an error can name the faulty edge.
        remedy: The last sentence of an error message.
        finite: Whether to refuse NaN and infinity.

    Raises:
        InputError: If a value is not a real number, or the values differ in shape.

    An integer that float64 cannot hold exactly is rounded, with a notice.
    """

    def owner(row: int) -> str:
        return f"entry {row}" if place is None else place(row)

    given = _as_array(values)
    if given is None:
        row = next(k for k, value in enumerate(values) if not _same_shape(value, values[0]))
        raise InputError(
            f"{owner(row)} has a {name} whose shape is irregular, or differs from the first one's. "
            "Give real numbers, all in one shape."
        )
    reals, faulty = _as_floats(given)
    if finite:
        faulty = ~np.isfinite(reals)
    if faulty.any():
        at = np.unravel_index(int(np.argmax(faulty)), given.shape)
        value = given[at].item() if isinstance(given[at], np.generic) else given[at]
        if not at:
            cause = f"{name} is {value!r}"
        elif len(at) == 1:
            cause = f"{owner(int(at[0]))} has {name}={value!r}"
        else:
            cause = f"{owner(int(at[0]))} has {value!r} in its {name}"
        raise InputError(f"{cause}, which is not a finite real number. {remedy}")
    report_large_integers(given, reals, str(name))
    return reals


def checked_weights(values: Any, key: Hashable, place: Place) -> np.ndarray:
    """One finite weight for each edge, from the values of the attribute or column `key`."""
    weights = checked_reals(values, key, place, remedy=IGNORE_WEIGHTS)
    if weights.ndim > 1:
        raise InputError(f"{place(0)} has a {key} that is not one number. {IGNORE_WEIGHTS}")
    return weights


def report_large_integers(given: np.ndarray, reals: np.ndarray, name: str) -> None:
    """Give a notice if converting `given` to the floats `reals` has changed an integer."""
    if given.dtype.kind not in "iuO" or not given.size:
        return
    if reals.min() > -EXACT_INTEGERS and reals.max() < EXACT_INTEGERS:
        return
    for value in given[np.abs(reals) >= EXACT_INTEGERS].tolist():
        if isinstance(value, int | np.integer) and int(value) != float(value):
            report_rounded(name, int(value))
            return


def edge_attribute(
    edges: Sequence[Mapping[Any, Any]], key: Hashable | None, place: Place
) -> np.ndarray | None:
    """The weight of each edge, from the attribute `key`; 1 for an edge that lacks it.

    `edges` holds each edge's dictionary of attributes. The result is None if `key` is None or no
    edge has it. The latter gets a notice, since the name may be misspelt.
    """
    if key is not None and any(key in edge for edge in edges):
        return checked_weights([edge.get(key, 1) for edge in edges], key, place)
    if edges:
        report_absent(key, edges[0])
    return None


def report_absent(key: Hashable | None, present: Iterable[Hashable]) -> None:
    """Give a notice that no edge has the attribute `key`, and list the `present` ones.

    The default key "weight" is often absent, and gets a notice only if "Weight" or the like exists.
    """
    names = list(present)
    if key is None or (key == "weight" and key not in [str(n).strip().lower() for n in names]):
        return
    notice(
        f"no edge has the attribute {key!r}, so every edge weighs 1. "
        f"With weight=, choose among: {', '.join(map(repr, names)) or 'none'}."
    )


def edge_place(nodes: Sequence[Hashable], source: np.ndarray, target: np.ndarray) -> Place:
    """The `Place` that calls edge k by its two ends."""
    return lambda k: f"the edge ({nodes[source[k]]!r}, {nodes[target[k]]!r})"


def _as_array(values: Any) -> np.ndarray | None:
    """The values as an array, with none of them changed; None if their shapes differ."""
    is_list = isinstance(values, list | tuple)
    types = set(map(type, values)) if is_list else set()
    if len(types) > 1 and types <= PLAIN_NUMBERS:
        # NumPy would round large integers in a list that also has floats.
        return np.array(values, object)
    try:
        array = np.asarray(values)
    except ValueError:
        return None
    if is_list and (array.dtype.kind not in "biuf" or (types == {int} and array.dtype == float)):
        # One string makes strings of all the numbers, and one huge integer makes floats of them.
        return np.array(values, object)
    return array


def _same_shape(value: Any, first: Any) -> bool:
    try:
        return np.shape(value) == np.shape(first)
    except ValueError:
        return False


def _as_floats(given: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The array as floats, and a mask of the entries that are no real numbers and became NaN."""
    if given.dtype.kind in "biuf" or set(map(type, given.flat)) <= PLAIN_NUMBERS:
        try:
            return np.array(given, np.float64, order="C"), np.zeros((), bool)
        except OverflowError:
            pass
    converted = [_as_float(value) for value in given.flat]
    reals = np.array([math.nan if value is None else value for value in converted], np.float64)
    faulty = np.array([value is None for value in converted], bool)
    return reals.reshape(given.shape), faulty.reshape(given.shape)


def _as_float(value: Any) -> float | None:
    refused = str | bytes | complex | np.complexfloating | np.datetime64 | np.timedelta64
    if isinstance(value, refused) or getattr(value, "shape", ()) != ():
        return None
    try:
        return float(value)
    except (TypeError, ValueError, OverflowError):
        return None
