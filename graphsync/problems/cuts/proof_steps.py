"""The evidence from which `graphsync check` replays an exact proof about a cut.

A proof is a sequence of steps. Each step takes a graph with integer weights, and either bounds its
cuts or hands one or more smaller graphs on to the steps that follow, in depth-first order. When a
step removes nodes, the others keep their order and are numbered from 0 again. The rules are proven
in docs/internals/cuts.md.
"""

from collections.abc import Mapping, Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from graphsync.problems.cuts.integer_graph import Coarse
from graphsync.runtime.arrays import Array

MOST_BYTES = 200_000_000  # of evidence for one result, beyond which none is kept


class Rule(IntEnum):
    """The kinds of step. The numbers are part of the file format."""

    COUNT = 0  # The positive weights are added up.
    SOLVE = 1  # Integers: the number of fixed nodes, those nodes, then the order of the others.
    TRIANGLES = 2  # Integers: three literals for each triangle. Reals: the diagonal, multipliers.
    CYCLES = 3  # Integers: see `cycle_step`. Reals: the dual, then the multipliers.
    ELIMINATE = 4  # Integers: the nodes that go, in their order.
    TIE = 5  # Integers: the nodes that go, then the partner of each.
    COARSEN = 6  # Integers: the bits dropped, the bits added, and the nodes on one side of a cut.
    BRANCH = 7  # Integers: a and b. Node b is tied to the side of a, then to the other side.
    SPLIT = 8  # Integers: the number of the part for each edge.


class ProofStep(NamedTuple):
    rule: Rule
    integers: Array
    reals: Array

    @property
    def bytes(self) -> int:
        return self.integers.nbytes + self.reals.nbytes


def step(rule: Rule, *integers: ArrayLike, reals: ArrayLike = ()) -> ProofStep:
    """A step whose integers are the given numbers and arrays, one after the other."""
    joined = np.concatenate([np.zeros(0, np.int64), *map(np.ravel, integers)])
    narrow = joined.astype(np.min_scalar_type(int(joined.max(initial=0))))
    return ProofStep(rule, narrow, np.asarray(reals, np.float64))


def coarsening_step(coarse: Coarse, side: Array) -> ProofStep:
    """The step that rounds the weights against the cut `side`."""
    return step(Rule.COARSEN, coarse.dropped_bits, coarse.added_bits, np.flatnonzero(side))


def cycle_step(dual: Array, factored: bool, cycles: Mapping[str, Array] | None) -> ProofStep:
    """A bound by a dual solution, after the `cycles` of `CycleBound.proof` if there are any.

    The integers are whether the proof was a factorization, the length of each cycle, and for each
    step of each cycle twice the node at which it starts, plus 1 if its sign is negative.
    """
    if cycles is None:
        return step(Rule.CYCLES, factored, reals=dual)
    walk = 2 * cycles["cycle_nodes"] + (cycles["cycle_signs"] < 0)
    lengths = np.diff(cycles["cycle_starts"])
    return step(Rule.CYCLES, factored, lengths, walk, reals=np.append(dual, cycles["multipliers"]))


def as_evidence(steps: Sequence[ProofStep]) -> dict[str, Array]:
    """The steps as the flat arrays that are saved."""
    return {
        "rules": np.array([step.rule for step in steps], np.uint8),
        "integer_counts": np.array([len(step.integers) for step in steps], np.int64),
        "integers": np.concatenate([step.integers for step in steps]),
        "real_counts": np.array([len(step.reals) for step in steps], np.int64),
        "reals": np.concatenate([step.reals for step in steps]),
    }
