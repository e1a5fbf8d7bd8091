"""QUBO and Ising problems, solved as cuts of a graph with one more node.

The extra node is called the anchor, and stands for the value x = 0 or s = 1. A variable has that
value if it is on the anchor's side of the cut, and x = 1 or s = −1 if it is on the other side. With
δᵢⱼ = 1 for a pair that is cut, and 0 otherwise,

    xᵢ = δᵢ,anchor        xᵢxⱼ = (xᵢ + xⱼ − δᵢⱼ)/2
    sᵢ = 1 − 2δᵢ,anchor   sᵢsⱼ = 1 − 2δᵢⱼ

so every energy is a constant plus the weight of a cut. The search, the bounds and the proofs are
then those of `max_cut`. The reported energy is not taken from the graph: it is computed from the
model's own terms, for the assignment that is returned.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any, Unpack

import numpy as np

from graphsync.errors import InputError
from graphsync.graphs.labelled import by_labels, is_instance
from graphsync.graphs.partitions import split_init
from graphsync.graphs.reals import checked_reals
from graphsync.linalg.exact_sums import exact_parts
from graphsync.problems.cuts.max_cut import best_cuts, bounds_for, check_search
from graphsync.problems.cuts.objective import (
    EXACT_SUMS_UNDER,
    Objective,
    WeightedPairs,
    check_size,
    refuse_subnormal,
    with_parity,
)
from graphsync.problems.cuts.precision import Precision
from graphsync.problems.cuts.qubo_models import Qubo, as_ising, as_model, as_qubo
from graphsync.problems.cuts.search.samples import SampledPartition, check_samples
from graphsync.relaxation.graph_rows import GraphRows
from graphsync.results.partition import Partition
from graphsync.results.verdict import Verdict
from graphsync.runtime.arrays import Array
from graphsync.runtime.options import Options, check, check_flags, for_one_process
from graphsync.runtime.run import open_run

ANCHOR = "graphsync", "anchor"


@dataclass(frozen=True, eq=False, repr=False)
class QuboResult(SampledPartition):
    """An assignment with the energy `value`, and a proof that no energy is better than `bound`.

    `labels[i]` is the value of the variable `nodes[i]`. The `relaxation` has one more node, the
    last, which stands for x = 0 or s = 1.
    """

    @cached_property
    def assignment(self) -> dict[Hashable, int]:
        """Each variable's value: 0 or 1, or for an Ising model −1 or 1."""
        return dict(zip(self.nodes, self.labels.tolist()))

    def __repr__(self) -> str:
        return f"QuboResult({self._summary()})"


def solve_qubo(
    Q: Any,
    maximize: bool = False,
    effort: float = 1,
    *,
    exact: bool = False,
    samples: int = 1,
    offset: float = 0.0,
    **options: Unpack[Options],
) -> QuboResult:
    """Minimise a quadratic function of variables that are 0 or 1, with a proven bound.

    Args:
        Q: A square matrix, for the energy xᵀQx; a mapping from pairs of variables to coefficients,
            each of which counts once; a dimod `BinaryQuadraticModel`; or what `read_qubo` returns.
        maximize: Whether to seek the largest energy. A model from a file that says "maximize" is
            always maximised.
        effort: A multiplier of the work of the search.
        exact: Whether to go on until the answer is proven optimal, or until `time_limit`.
        samples: The most distinct assignments to return in `result.samples`.
        offset: A constant to add to the energy.
        **options: The common options. `init` may be an earlier result, an assignment or a dimod
            `SampleSet`, and the answer is never worse than it.

    Returns:
        The best assignment found, its energy, and a bound on the best possible energy.

    Example:
        >>> result = solve_qubo({("a", "a"): -3, ("b", "b"): -2, ("a", "b"): 4})
        >>> result.assignment, result.value, result.optimal
        ({'a': 1, 'b': 0}, -3.0, True)
    """
    with open_run(**for_one_process(options, "a QUBO or Ising problem")) as run:
        check_search(effort, exact, run)
        check_samples(samples, run.comm)
        problem = AsCut.of(as_qubo(Q), maximize, offset)
        start, init = problem.start(run.options.init)
        sides, incumbent = best_cuts(problem.objective, effort, exact, start, init, samples, run)
        assignments = problem.assignments(sides)
        verdict = incumbent.verdict(problem.model.sum_of_terms(assignments[0]), problem.task, run)
        return QuboResult(
            problem.model.variables,
            assignments[0].copy(),
            seconds=run.clock.elapsed(),
            samples=assignments,
            sample_values=np.array([float(problem.energy(row)) for row in assignments]),
            **vars(verdict),
        )


def solve_ising(
    h: Any,
    J: Any,
    effort: float = 1,
    *,
    exact: bool = False,
    samples: int = 1,
    offset: float = 0.0,
    **options: Unpack[Options],
) -> QuboResult:
    """Minimise Σ hᵢsᵢ + Σ Jᵢⱼsᵢsⱼ over spins of −1 or 1, with a proven bound.

    Args:
        h: The fields: a mapping from spins to numbers, a vector, or None.
        J: The couplings: a mapping from pairs of spins to numbers, as in dimod, or a square matrix.
            Every entry of a matrix counts, so a symmetric one counts each pair twice.
        effort, exact, samples, offset, **options: As for `solve_qubo`.

    Returns:
        The best spins found, their energy, and a bound on the least possible energy.

    Example:
        >>> solve_ising({"a": 1}, {("a", "b"): 2}).assignment
        {'a': -1, 'b': 1}
    """
    check(options)  # here, since solve_qubo would take `maximize` for its own argument
    model = as_ising(h, J)
    return solve_qubo(model, False, effort, exact=exact, samples=samples, offset=offset, **options)


def verify_qubo(
    given: Any,
    candidate: Any,
    spin: bool,
    maximize: bool = False,
    offset: float = 0.0,
    **options: Unpack[Options],
) -> Verdict:
    """Return the verdict on the assignment `candidate`, which another solver may have found.

    `given` is a QUBO, or an Ising model if `spin` is true, in any form that `as_model` accepts.
    """
    with open_run(**options) as run:
        model = as_model(given, spin)
        if model.spin != spin:
            objective = "ising" if model.spin else "qubo"
            values = "−1 or 1" if model.spin else "0 or 1"
            raise InputError(f"the model's variables are {values}. Give objective={objective!r}.")
        problem = AsCut.of(model, maximize, offset)
        assignment = problem.checked_assignment(candidate)
        side = np.append(assignment == model.domain[1], False)
        _, init = problem.start(run.options.init)
        incumbent = bounds_for(problem.objective, side, init, run)
        return incumbent.verdict(model.sum_of_terms(assignment), None, run)


@dataclass(frozen=True)
class AsCut:
    """A model as a cut problem, and the translation of answers between the two.

    `offset` is the caller's constant, which is added to the model's own offset.
    """

    model: Qubo
    offset: float
    objective: Objective

    @classmethod
    def of(cls, model: Qubo, maximize: bool, offset: float) -> "AsCut":
        check_flags(maximize=maximize)
        if isinstance(offset, bool) or np.ndim(offset):
            raise InputError(f"offset={offset!r} is out of range: give a finite number")
        offset = float(checked_reals(offset, "offset"))
        sign = 1 if maximize or model.maximize else -1
        return cls(model, offset, _as_cut(model, sign, offset))

    @property
    def task(self) -> dict[str, Any]:
        """What a saved result records of the problem, for `graphsync check`."""
        task = {"kind": "ising" if self.model.spin else "qubo", "maximize": self.objective.sign > 0}
        return task | {"offset": self.offset} if self.offset else task

    def energy(self, assignment: Array) -> Fraction:
        """Return the exact energy, computed from the model and not from the graph."""
        constant = Fraction(self.model.offset) + Fraction(self.offset)
        return self.model.sum_of_terms(assignment) + constant

    def assignments(self, sides: Array) -> Array:
        """Translate distinct cuts, given as rows, to distinct assignments."""
        cut = (sides != sides[:, -1:])[:, :-1]
        # The search leaves a variable that the energy does not depend on at an arbitrary value. In
        # the best answer, reset such variables to x = 0 or s = 1. If that makes it equal to a later
        # row, that row takes the former first row, so that all rows stay distinct.
        has_terms = np.diff(self.objective.graph.links.indptr)[:-1] > 0
        best = cut[0] & has_terms
        cut[(cut == best).all(axis=1)] = cut[0].copy()
        cut[0] = best
        with_anchor, opposite = self.model.domain
        return np.where(cut, opposite, with_anchor).astype(np.int64)

    def start(self, init: Any) -> tuple[Array | None, Any]:
        """Split the option `init` into a cut for the search and a start for the relaxation."""
        labels, factor = split_init(
            self._best_sample(init, "init"), self.model.variables, values=self.model.domain
        )
        if labels is None:
            return None, factor
        return np.append(labels != 0, False), factor

    def checked_assignment(self, candidate: Any) -> Array:
        """Return the candidate's value for each variable. It must cover exactly these variables."""
        candidate = self._best_sample(candidate, "the assignment")
        if isinstance(candidate, Partition):
            candidate = candidate.membership
        variables = self.model.variables
        values = by_labels(candidate, variables, "the assignment")
        if np.shape(values) != (len(variables),):
            raise InputError(
                f"the candidate is not an assignment of {len(variables)} variables. Give a "
                "mapping, or one value for each variable."
            )
        with_anchor, opposite = self.model.domain
        for variable, value in zip(variables, values):
            if value not in (with_anchor, opposite):
                raise InputError(
                    f"the assignment has {value!r} for {variable!r}. Give it {with_anchor} or "
                    f"{opposite}."
                )
        return np.array([opposite if value == opposite else with_anchor for value in values], int)

    def _best_sample(self, given: Any, name: str) -> Any:
        """Return the best sample of a dimod `SampleSet`, or anything else as it is.

        The set's own energies are not used, since it may come from another model.
        """
        if not is_instance(given, "dimod", "SampleSet"):
            return given
        if not len(given):
            raise InputError(f"{name} is an empty SampleSet. Give it a sample.")
        given = given.change_vartype("SPIN" if self.model.spin else "BINARY", inplace=False)
        column_of = {variable: k for k, variable in enumerate(given.variables)}
        columns = by_labels(column_of, self.model.variables, name, allow_extra=True)
        rows = given.record.sample[:, columns]
        return max(rows, key=lambda row: self.objective.sign * self.model.sum_of_terms(row))


def _as_cut(model: Qubo, sign: int, offset: float) -> Objective:
    """State `sign` times the energy as the weight of a cut, plus a constant.

    The module's docstring has the formulas. A linear term is an edge to node n, the anchor.
    """
    n = len(model.variables)
    c = sign * model.coefficients
    # Each term gives up to three edges, so the test for overflow allows for four times as many.
    check_size(np.r_[c, float(model.offset), offset], 4)
    refuse_subnormal(c)
    precision = Precision.of(c)
    is_pair = model.i != model.j
    partners = np.where(is_pair, model.j, n)
    if model.spin:
        terms = WeightedPairs(model.i, partners, -2 * c)
        constant = tuple(exact_parts(c))
        precision = precision.doubled()
    else:
        ends = np.r_[model.i[is_pair], model.j[is_pair]]
        halves = _half_rounded_up(c[is_pair])
        weights = np.r_[np.where(is_pair, _half_rounded_up(-c), c), halves, halves]
        terms = WeightedPairs(np.r_[model.i, ends], np.r_[partners, np.full(len(ends), n)], weights)
        constant = ()
    graph = GraphRows([*model.variables, ANCHOR], terms.links(n + 1), np.zeros(n + 1))
    if model.spin and np.abs(c).sum() < EXACT_SUMS_UNDER:  # the graph's weights are then exact
        precision = with_parity(graph, precision)
    all_offsets = Fraction(model.offset) + Fraction(offset)
    return Objective(graph, precision, sign, constant, terms, all_offsets)


def _half_rounded_up(numbers: Array) -> Array:
    """Halving is exact except for subnormal numbers. Rounding those up keeps every bound true."""
    halves = numbers / 2
    return np.where(2 * halves < numbers, np.nextafter(halves, np.inf), halves)
