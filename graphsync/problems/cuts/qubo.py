"""QUBO and Ising problems, as cuts of a graph with one more node, the anchor.

A variable is cut from the anchor where x = 1, or where s = −1.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any, Unpack

import numpy as np

from graphsync.errors import InputError
from graphsync.linalg.exact_sums import exact_parts
from graphsync.problems.cuts.max_cut import best_cut, check_search
from graphsync.problems.cuts.objective import Edges, Objective, check_size, cut_step
from graphsync.problems.cuts.qubo_models import Qubo, as_ising, as_qubo
from graphsync.relaxation.graph_rows import GraphRows
from graphsync.results.partition import common_step
from graphsync.results.result import Result
from graphsync.results.solution import Solution
from graphsync.runtime.arrays import Array
from graphsync.runtime.options import Options, is_number
from graphsync.runtime.run import open_run

ANCHOR = "graphsync", "anchor"


@dataclass(frozen=True, eq=False, repr=False)
class QuboResult(Result):
    """`labels[i]` is the value of the variable `nodes[i]`. No energy is better than `bound`.

    The last node of `relaxation` is the anchor, which stands for x = 0 or s = 1.
    """

    nodes: Sequence[Hashable]
    labels: Array
    value: float
    bound: float
    gap: float
    optimal: bool
    seconds: float
    relaxation: Solution

    @cached_property
    def assignment(self) -> dict[Hashable, int]:
        """Each variable's value: 0 or 1, or for an Ising model −1 or 1."""
        return dict(zip(self.nodes, self.labels.tolist()))

    def __repr__(self) -> str:
        numbers = f"value={self.value:.9g}, bound={self.bound:.9g}, gap={self.gap:.2g}"
        return f"QuboResult({numbers}, optimal={self.optimal})"


def solve_qubo(
    Q: Any,
    maximize: bool = False,
    effort: float = 1,
    *,
    exact: bool = False,
    offset: float = 0.0,
    **options: Unpack[Options],
) -> QuboResult:
    """Minimise a quadratic function of variables that are 0 or 1, with a proven bound.

    `Q` is a matrix, for xᵀQx; a mapping from pairs of variables to coefficients, each of which
    counts once; or what `read_qubo` gives. `effort` and `exact` are those of `max_cut`.
    """
    if options.get("comm") is not None:
        raise InputError("QUBO and Ising problems are solved in one process. Leave comm out.")
    if not isinstance(maximize, bool | np.bool_):
        raise InputError(f"maximize={maximize!r} is out of range: give True or False")
    with open_run(**options) as run:
        check_search(effort, exact, run)
        model = _with_offset(as_qubo(Q), offset)
        maximize = maximize or model.maximize
        kind = "ising" if model.spin else "qubo"
        task: dict[str, Any] = {"kind": kind, "maximize": bool(maximize)}
        if offset:
            task["offset"] = float(offset)
        objective, starts = _as_cut(model, 1 if maximize else -1), _starts(run.options.init, model)
        side, verdict = best_cut(objective, effort, exact, *starts, task, run)
        # A variable that the energy does not depend on stays with the anchor.
        cut = ((side != side[-1]) & (np.diff(objective.graph.links.indptr) > 0))[:-1]
        labels = np.where(cut, -1, 1) if model.spin else cut.astype(np.int64)
        return QuboResult(model.variables, labels, seconds=run.clock.elapsed(), **vars(verdict))


def solve_ising(
    h: Any,
    J: Any,
    effort: float = 1,
    *,
    exact: bool = False,
    offset: float = 0.0,
    **options: Unpack[Options],
) -> QuboResult:
    """Minimise Σ hᵢsᵢ + Σ Jᵢⱼsᵢsⱼ over spins of −1 or 1, with a proven bound.

    `h` and `J` are mappings, as in dimod, or a vector and a matrix, every entry of which counts.
    """
    return solve_qubo(as_ising(h, J), False, effort, exact=exact, offset=offset, **options)


def _with_offset(model: Qubo, offset: float) -> Qubo:
    if not (is_number(offset, Real) and abs(offset) <= np.finfo(float).max):
        raise InputError(f"offset={offset!r} is out of range: give a finite number")
    return replace(model, offset=model.offset + float(offset))


def _as_cut(model: Qubo, sign: int) -> Objective:
    """With δ for "is cut": sᵢsⱼ = 1 − 2δᵢⱼ, and xᵢxⱼ = (xᵢ + xⱼ − δᵢⱼ)/2."""
    n, i, c = len(model.variables), model.i, sign * model.coefficients
    check_size(np.append(c, model.offset), 4)
    linear, step, constant = i == model.j, common_step(c), [sign * float(model.offset)]
    j = np.where(linear, n, model.j)
    if model.spin:
        terms, step, constant = Edges(i, j, -2 * c), 2 * step, constant + exact_parts(c)
    else:
        ends, halved = np.r_[i[~linear], j[~linear]], c[~linear] / 2
        weights = np.r_[np.where(linear, c, -c / 2), halved, halved]
        terms = Edges(np.r_[i, ends], np.r_[j, np.full(len(ends), n)], weights)
    graph = GraphRows([*model.variables, ANCHOR], terms.links(n + 1), np.zeros(n + 1))
    if model.spin and np.abs(c).sum() < 2**50:  # so that the graph's weights are exact
        step = cut_step(graph, step)
    return Objective(graph, step, sign, tuple(constant), terms)


def _starts(init: Any, model: Qubo) -> tuple[Array | None, Any]:
    """(the cut that `init` stands for, if any; what the relaxation can take from it)."""
    variables, (kept, cut) = model.variables, (1, -1) if model.spin else (0, 1)
    if hasattr(init, "nodes") and getattr(init, "labels", None) is not None:
        earlier = dict(zip(init.nodes, init.labels.tolist()))
        return np.array([*(earlier.get(v) == cut for v in variables), False]), init
    if init is None or hasattr(init, "factor"):
        return None, init
    if not isinstance(init, Mapping):
        if np.shape(init) != (len(variables),):
            raise InputError(
                f"init is not an assignment of {len(variables)} variables. Give an earlier result, "
                "a mapping, or one value for each variable."
            )
        init = dict(zip(variables, init))
    for v in variables:
        if init.get(v) not in (kept, cut):
            raise InputError(f"init has {init.get(v)!r} for {v!r}. Give it {kept} or {cut}.")
    return np.array([*(init[v] == cut for v in variables), False]), None
