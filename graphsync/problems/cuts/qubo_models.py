"""QUBO and Ising models, checked, from the forms in which users have them."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from graphsync.errors import InputError, notice
from graphsync.linalg.exact_sums import exact_sum
from graphsync.runtime.arrays import Array


@dataclass(frozen=True, eq=False, repr=False)
class Qubo:
    """The energy `offset` + Σ c·vᵢ·vⱼ over the terms, where a term with i = j stands for c·vᵢ.

    Attributes:
        variables: The labels that `i` and `j` index.
        spin: Whether the variables are −1 or 1, as in an Ising model, and not 0 or 1.
        convention: For a model from a file, how that was read.
        maximize: Whether the model's file asks for the largest energy.
    """

    variables: Sequence[Hashable]
    i: Array
    j: Array
    coefficients: Array
    spin: bool = False
    offset: float = 0.0
    convention: str = ""
    maximize: bool = False

    def __repr__(self) -> str:
        kind = "spins" if self.spin else "variables"
        return f"Qubo({len(self.variables):,} {kind}, {len(self.i):,} terms)"


def as_qubo(Q: Any) -> Qubo:
    """From a matrix, for xᵀQx, or from a mapping of pairs, each of which counts once."""
    if isinstance(Q, Qubo):
        return Q
    index: dict[Hashable, int] = {}
    i, j, coefficients = _pairs(Q, "Q", index)
    if not isinstance(Q, Mapping) and (i < j).any() and (i > j).any():
        matrix = sp.csr_array((coefficients, (i, j)), (len(index), len(index)))
        unequal = sp.coo_array(abs(matrix - matrix.T) > 1e-9 * abs(matrix))
        for a, b in zip(unequal.row[:1], unequal.col[:1]):
            notice(
                f"Q is neither symmetric nor triangular: it has {matrix[a, b]:g} at row {a}, "
                f"column {b}, and {matrix[b, a]:g} opposite. Both count, as in xᵀQx. If only one "
                "triangle is meant, pass numpy.triu(Q)."
            )
    return Qubo(list(index), i, j, coefficients)


def as_ising(h: Any, J: Any) -> Qubo:
    """From fields and couplings. Every entry of a matrix J counts, as in sᵀJs."""
    if not isinstance(h, Mapping):
        fields = _array([] if h is None else h, "h")
        if fields.ndim != 1:
            raise InputError(f"h has the shape {fields.shape}. Give a vector or a mapping.")
        if not isinstance(J, Mapping | None) and len(fields) not in (0, len(_square(J, "J")[0])):
            raise InputError(f"h has {len(fields)} fields, and J has not as many rows. Match them.")
        h = dict(zip(h.keys() if hasattr(h, "keys") else range(len(fields)), fields.tolist()))
    index, k = {v: k for k, v in enumerate(h)}, np.arange(len(h))
    fields, (i, j, couplings) = _numbers(h, "h"), _pairs({} if J is None else J, "J", index)
    if not isinstance(J, Mapping) and (i < j).any() and (i > j).any():
        notice(
            "J has entries in both triangles, and both count, as in sᵀJs. If each pair is meant to "
            "count once, pass numpy.triu(J)."
        )
    if (on := i == j).any():
        notice(
            f"J couples {list(index)[i[on][0]]!r} to itself, which only adds a constant, since "
            "s² = 1. If that is a field, put it in h."
        )
    terms = np.r_[k, i[~on]], np.r_[k, j[~on]], np.r_[fields, couplings[~on]]
    return Qubo(list(index), *terms, spin=True, offset=exact_sum(couplings[on], toward=-1))


def _pairs(given: Any, name: str, index: dict[Hashable, int]) -> tuple[Array, Array, Array]:
    """(i, j, coefficients). New variables are added to `index`."""
    if isinstance(given, Mapping):
        for key in given:
            if not (isinstance(key, tuple | frozenset) and len(key) == 2):
                raise InputError(
                    f"{name} has the key {key!r}, which is not a pair of variables. Write (u, v) "
                    f"for a product, and {'(v, v)' if name == 'Q' else 'h'} for a linear term."
                )
        ends = np.array([index.setdefault(v, len(index)) for key in given for v in key], np.int64)
        return ends[0::2], ends[1::2], _numbers(given, name)
    labels, matrix = _square(given, name)
    for k in np.flatnonzero(~np.isfinite(matrix.data))[:1]:
        raise InputError(
            f"{name} has {matrix.data[k]} at row {matrix.row[k]}, column {matrix.col[k]}. Every "
            "entry must be a finite number: replace it, or set it to 0."
        )
    place, kept = np.array([index.setdefault(v, len(index)) for v in labels], int), matrix.data != 0
    return place[matrix.row[kept]], place[matrix.col[kept]], matrix.data[kept]


def _square(given: Any, name: str) -> tuple[Sequence[Hashable], sp.coo_array]:
    """(the variables, the entries) of a matrix. A pandas frame brings its own names."""
    matrix = given if sp.issparse(given) and given.dtype.kind != "c" else _array(given, name)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise InputError(
            f"{name} has the shape {matrix.shape}. Give a square matrix, or a mapping from pairs "
            "of variables to coefficients."
        )
    labels = list(getattr(given, "columns", range(matrix.shape[0])))
    return labels, sp.coo_array(matrix, dtype=np.float64)


def _array(given: Any, name: str) -> Array:
    if isinstance(given, str) or hasattr(given, "__fspath__"):
        raise InputError(f"{str(given)!r} is a path, not a model. Pass read_qubo({str(given)!r}).")
    if hasattr(given, "vartype"):
        raise InputError(f"{name} is a dimod model. Pass it to graphsync.dimod.Sampler().sample.")
    try:
        if np.asarray(given).dtype.kind in "biufO":
            return np.asarray(given, np.float64)
    except (TypeError, ValueError, OverflowError):
        pass
    raise InputError(
        f"{name} is a {type(given).__name__} that is not an array of real numbers. Give one, or a "
        "mapping."
    )


def _numbers(mapping: Mapping[Any, Any], name: str) -> Array:
    numbers = np.fromiter(map(_number, mapping.values()), np.float64, len(mapping))
    for k in np.flatnonzero(~np.isfinite(numbers))[:1]:
        key = list(mapping)[k]
        raise InputError(
            f"{name}[{key!r}] is {mapping[key]!r}, which is not a finite real number. Correct it, "
            "or leave it out."
        )
    return numbers


def _number(value: Any) -> float:
    try:
        return math.nan if isinstance(value, str | bytes | np.complexfloating) else float(value)
    except (TypeError, ValueError, OverflowError):
        return math.nan
