"""QUBO and Ising models, checked and converted from the forms in which users have them."""

import sys
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from graphsync.errors import InputError, notice
from graphsync.graphs.graph import is_networkx
from graphsync.graphs.labelled import (
    BY_POSITION,
    as_mapping,
    is_instance,
    square_by_labels,
)
from graphsync.graphs.reals import checked_reals
from graphsync.linalg.exact_sums import exact_parts
from graphsync.runtime.arrays import Array

# The relative difference up to which Q[i, j] and Q[j, i] count as equal.
SYMMETRY_TOLERANCE = 1e-9
GIVE_REALS = "Give real numbers, in an array or a mapping."


@dataclass(frozen=True, eq=False, repr=False)
class Qubo:
    """A quadratic model. Its energy is `offset` plus the sum of its terms.

    Term k is coefficients[k]·v[i[k]]·v[j[k]], where v holds the values of the variables. A term
    with i[k] = j[k] is linear: it stands for coefficients[k]·v[i[k]], for spins too.

    Attributes:
        variables: The names of the variables, which `i` and `j` index.
        spin: Whether the variables are −1 or 1, as in an Ising model, and not 0 or 1.
        offset: The constant of the energy. It is a `Fraction` if it is a sum of several constants
            that float64 cannot hold exactly.
        convention: For a model from a file, a description of how the file was read.
        maximize: Whether the model's file asks for the largest energy.
    """

    variables: Sequence[Hashable]
    i: Array
    j: Array
    coefficients: Array
    spin: bool = False
    offset: float | Fraction = 0.0
    convention: str = ""
    maximize: bool = False

    def __repr__(self) -> str:
        kind = "spins" if self.spin else "variables"
        return f"Qubo({len(self.variables):,} {kind}, {len(self.i):,} terms)"

    @property
    def domain(self) -> tuple[int, int]:
        """A variable's two values. The extra node of the cut (see `qubo.py`) has the first."""
        return (1, -1) if self.spin else (0, 1)

    def sum_of_terms(self, values: Array) -> Fraction:
        """Return the exact energy of an assignment, without the offset."""
        products = values[self.i] * np.where(self.i == self.j, 1, values[self.j])
        return sum(map(Fraction, exact_parts(self.coefficients * products)), Fraction(0))


class Terms(NamedTuple):
    """Products of two variables, which `i` and `j` give as positions in `variables`."""

    variables: list[Hashable]
    i: Array
    j: Array
    coefficients: Array

    def has_both_triangles(self) -> bool:
        return bool((self.i < self.j).any() and (self.i > self.j).any())


def sum_of_constants(constants: Array) -> float | Fraction:
    """Return the exact sum, as a float if one can hold it. A rounded sum could falsify a bound."""
    total = sum(map(Fraction, constants.tolist()), Fraction(0))
    if abs(total) > sys.float_info.max:
        raise InputError("the model's constants are so large that their sum overflows. Scale them.")
    return float(total) if float(total) == total else total


def as_model(given: Any, spin: bool) -> Qubo:
    """Convert a model that was passed as a single argument, as to `verify` and `check_proof`.

    If `spin` is true, `given` is the pair (h, J) or the couplings J alone. Otherwise it is Q. A
    `Qubo` or a dimod model states whether its variables are spins, and `spin` is then ignored.
    """
    if not spin or isinstance(given, Qubo) or hasattr(given, "vartype"):
        return as_qubo(given)
    if isinstance(given, tuple | list) and len(given) == 2:
        # The second item is J, unless it is the second row of a 2×2 matrix.
        second = _series_as_mapping(given[1], "J")
        if _is_mapping(second) or np.ndim(second) != 1:
            return as_ising(*given)
    return as_ising(None, given)


def as_qubo(Q: Any) -> Qubo:
    """Convert a matrix (for xᵀQx), a mapping from pairs to coefficients, or a dimod model."""
    if isinstance(Q, Qubo):
        return Q
    if hasattr(Q, "vartype"):
        return _from_dimod(Q)
    Q = _series_as_mapping(Q, "Q")
    if _is_mapping(Q):
        return Qubo(*_mapping_terms(Q, "Q"))
    terms = _matrix_terms(Q, "Q")
    if terms.has_both_triangles():
        _notice_asymmetry(terms)
    return Qubo(*terms)


def as_ising(h: Any, J: Any) -> Qubo:
    """Convert fields and couplings. Every entry of a matrix J counts, as in sᵀJs."""
    J = {} if J is None else _series_as_mapping(J, "J")
    if _is_mapping(J):
        couplings = _mapping_terms(J, "J")
        fields = _fields(h, None)
    else:
        couplings = _matrix_terms(J, "J")
        fields = _fields(h, couplings.variables)
        _require_known_fields(h, fields, J, couplings.variables)
        if couplings.has_both_triangles():
            notice(
                "J has entries in both triangles, and both count, as in sᵀJs. If each pair is "
                "meant to count once, pass numpy.triu(J)."
            )

    variables = list(dict.fromkeys([*fields, *couplings.variables]))
    index = {variable: k for k, variable in enumerate(variables)}
    places = np.array([index[variable] for variable in couplings.variables], np.int64)
    i = places[couplings.i]
    j = places[couplings.j]
    is_constant = i == j
    if is_constant.any():
        notice(
            f"J couples {variables[i[is_constant][0]]!r} to itself, which only adds a constant, "
            "since s² = 1. If that is a field, put it in h."
        )
    linear = np.arange(len(fields))
    return Qubo(
        variables,
        np.r_[linear, i[~is_constant]],
        np.r_[linear, j[~is_constant]],
        np.r_[_mapping_values(fields, "h"), couplings.coefficients[~is_constant]],
        spin=True,
        offset=sum_of_constants(couplings.coefficients[is_constant]),
    )


def _from_dimod(model: Any) -> Qubo:
    if not is_instance(model, "dimod", "BinaryQuadraticModel"):
        raise InputError(
            f"a {type(model).__name__} is not a model of binary or spin variables alone, with "
            "terms of degree two at most. Pass a BinaryQuadraticModel. dimod.cqm_to_bqm makes one "
            "from integers and constraints, and dimod.make_quadratic from higher-order terms."
        )
    variables = list(model.variables)
    linear, (i, j, quadratic), offset = model.to_numpy_vectors(variables)[:3]
    i = np.r_[np.arange(len(variables)), i].astype(np.int64)
    j = np.r_[np.arange(len(variables)), j].astype(np.int64)
    biases = checked_reals(
        np.r_[linear, quadratic],
        "bias",
        lambda k: f"the term ({variables[i[k]]!r}, {variables[j[k]]!r})",
    )
    offset = float(checked_reals(offset, "the model's offset"))
    return Qubo(variables, i, j, biases, model.vartype.name == "SPIN", offset)


def _is_mapping(given: Any) -> bool:
    """SciPy's DOK matrices are subclasses of dict, but are matrices."""
    return isinstance(given, Mapping) and not sp.issparse(given)


def _series_as_mapping(given: Any, name: str) -> Any:
    """A Series is a mapping from its index. A frame is left alone, since it is a matrix."""
    return as_mapping(given, name) if is_instance(given, "pandas", "Series") else given


def _fields(h: Any, rows: list[Hashable] | None) -> Mapping[Hashable, Any]:
    """Return h as a mapping. If J is a matrix, its `rows` name the entries of a vector h."""
    h = _series_as_mapping(h, "h")
    if isinstance(h, Mapping):
        return h
    vector = _real_array([] if h is None else h, "h")
    if vector.ndim != 1:
        raise InputError(f"h has the shape {vector.shape}. Give a vector or a mapping.")
    if rows is not None and len(vector) not in (0, len(rows)):
        raise InputError(f"h has {len(vector)} fields, and J has not as many rows. Match them.")
    return dict(zip(rows or range(len(vector)), vector.tolist()))


def _require_known_fields(
    h: Any, fields: Mapping[Hashable, Any], J: Any, rows: list[Hashable]
) -> None:
    """Raise an error if the labels of h do not match the `rows` of the matrix J."""
    known = set(rows)
    unknown = [variable for variable in fields if variable not in known]
    if not unknown:
        return
    # If h is a mapping and J has no labels, h may name further spins, which have no couplings. That
    # is taken for a mistake only if h shares no spin with J and its keys are not all integers.
    may_add_spins = isinstance(h, Mapping) and not is_instance(J, "pandas", "DataFrame")
    shares_a_spin = len(unknown) < len(fields)
    if not (may_add_spins and (shares_a_spin or all(type(v) is int for v in unknown))):
        hint = "" if isinstance(h, Mapping) else f" {BY_POSITION}"
        raise InputError(
            f"h has a field for {unknown[0]!r}, and J has no row of that name. Give both the "
            f"same labels.{hint}"
        )


def _mapping_terms(given: Mapping[Any, Any], name: str) -> Terms:
    for key in given:
        if not (isinstance(key, tuple | frozenset) and len(key) == 2):
            linear = "(v, v)" if name == "Q" else "h"
            raise InputError(
                f"{name} has the key {key!r}, which is not a pair of variables. Write (u, v) for a "
                f"product, and {linear} for a linear term. dimod.make_quadratic reduces products "
                "of more variables to pairs."
            )
    index: dict[Hashable, int] = {}
    ends = np.array([index.setdefault(v, len(index)) for key in given for v in key], np.int64)
    return Terms(list(index), ends[0::2], ends[1::2], _mapping_values(given, name))


def _mapping_values(given: Mapping[Any, Any], name: str) -> Array:
    def place(k: int) -> str:
        return f"{name}[{list(given)[k]!r}]"

    remedy = "Correct it, or leave it out."
    values = np.fromiter(given.values(), object, len(given))
    numbers = checked_reals(values, "coefficient", place, remedy=remedy, finite=False)
    if not np.isfinite(numbers).all():
        k = int(np.isfinite(numbers).argmin())
        raise InputError(f"{place(k)} is {numbers[k]}, which is not a finite real number. {remedy}")
    return numbers


def _matrix_terms(given: Any, name: str) -> Terms:
    """Return the nonzero entries of a square matrix. A frame's labels name the variables."""
    labelled = square_by_labels(given, name)
    matrix = given if labelled is None else labelled.values
    if not sp.issparse(matrix):
        matrix = _real_array(matrix, name)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise InputError(
            f"{name} has the shape {matrix.shape}. Give a square matrix, or a mapping from pairs "
            "of variables to coefficients."
        )
    entries = sp.coo_array(matrix)
    values = _real_array(entries.data, name)
    if not np.isfinite(values).all():
        k = int(np.isfinite(values).argmin())
        raise InputError(
            f"{name} has {values[k]} at row {entries.row[k]}, column {entries.col[k]}. Every "
            "entry must be a finite number: replace it, or set it to 0."
        )
    kept = values != 0
    variables = list(range(matrix.shape[0]) if labelled is None else labelled.labels)
    i = entries.row[kept].astype(np.int64)
    j = entries.col[kept].astype(np.int64)
    return Terms(variables, i, j, values[kept])


def _real_array(given: Any, name: str) -> Array:
    if isinstance(given, str) or hasattr(given, "__fspath__"):
        raise InputError(f"{str(given)!r} is a path, not a model. Pass read_qubo({str(given)!r}).")
    if is_networkx(given):
        raise InputError(
            f"{name} is a graph. Pass its weights as a mapping from pairs of nodes, such as "
            'networkx.get_edge_attributes(G, "weight"), or use max_cut.'
        )
    if hasattr(given, "vartype") or isinstance(given, Qubo):
        raise InputError(f"{name} is a whole model. Pass it to solve_qubo, for spins too.")
    return checked_reals(given, name, lambda row: f"row {row}", remedy=GIVE_REALS, finite=False)


def _notice_asymmetry(terms: Terms) -> None:
    n = len(terms.variables)
    matrix = sp.csr_array((terms.coefficients, (terms.i, terms.j)), (n, n))
    unequal = sp.coo_array(abs(matrix - matrix.T) > SYMMETRY_TOLERANCE * abs(matrix))
    if unequal.nnz:
        row = unequal.row[0]
        column = unequal.col[0]
        notice(
            f"Q is neither symmetric nor triangular: it has {matrix[row, column]:g} at row {row}, "
            f"column {column}, and {matrix[column, row]:g} opposite. Both count, as in xᵀQx. If "
            "only one triangle is meant, pass numpy.triu(Q)."
        )
