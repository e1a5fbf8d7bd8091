"""A tighter bound by the odd-cycle inequalities of Barahona and Mahjoub (1986).

A cut crosses a cycle an even number of times. So if each step of a cycle gets a sign, and an odd
number k of them are negative, then Σ sign·[the step is cut] ≥ 1 − k for every cut. For any
multipliers μ ≥ 0, no cut therefore weighs more than it does under the weights w + Σ μ·sign, plus
Σ μ(k − 1). The staircase bounds the cuts of that reweighted graph, as it bounds those of any other.

Good multipliers are found in rounds. A round searches for cycles that the present factor Y
violates, and then alternates between moving the multipliers and sweeping over Y, in float32 and at
a low rank. The reweighted graph has the edges of the original, so a sweep costs no more than
before, however many cycles there are.
"""

from functools import cached_property
from itertools import pairwise
from math import frexp
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from graphsync.linalg.exact_sums import exact_sum
from graphsync.problems.cuts.cycles import kernels
from graphsync.problems.cuts.objective import WeightedPairs, as_rows, inner_run, relaxation_of
from graphsync.relaxation.relax import relax
from graphsync.results.result import Bound
from graphsync.runtime.arrays import Array, aligned
from graphsync.runtime.run import Run
from graphsync.sdp.manifold import leading_columns

# The edges that one search for cycles may scan, in successive rounds. The longer searches find
# longer cycles, and start from fewer roots.
SCANS = 60, 120, 240, 1000, 240, 8000
SCANS_PER_NODE = 120  # at most, in one round
SCANS_PER_CYCLE = 60  # a search may return one more cycle for so many scans
STEPS_PER_CYCLE = 40  # the average length that there is room for
SCANS_PER_CALL = 3_000_000  # after which the clock is read
LEAST_VIOLATION = 0.02  # of a cycle that is taken
SAMPLED_ROOTS = 128  # the searches from which the promise of cycles is judged
SAMPLE_SCANS = 120

ITERATIONS = 40  # in a round; the multipliers are averaged over the second half
FEW_STEPS = 300_000  # with more edges and steps than this, the clock is read in every iteration
RATE = 1.0  # of the multipliers' steps. Twice this makes them oscillate
INERTIA = 0.5  # holds a row of Y against the multipliers at its node
LEAST_INERTIA = 0.04
DISTURBANCE = 0.02  # of the entries of a first factor, so that all its columns come into use

GRID_BITS = 30  # multipliers keep this many bits under the largest, so that their sums are exact
LEAST_EXPONENT = -1000  # of that grid, which keeps it clear of underflow
CHECKER_ROOM = 1e-11  # of each node's weights, left in the dual for a checker's own rounding


class CycleList(NamedTuple):
    """Cycle c has the next `lengths[c]` steps. A step is 2·edge, plus 1 if its sign is negative."""

    lengths: Array
    steps: Array

    @property
    def starts(self) -> Array:
        return np.append(0, np.cumsum(self.lengths))

    @property
    def edges(self) -> Array:
        return self.steps >> 1

    @property
    def signs(self) -> Array:
        return (1 - 2 * (self.steps & 1)).astype(np.float32)

    def only(self, kept: Array) -> "CycleList":
        return CycleList(self.lengths[kept], self.steps[np.repeat(kept, self.lengths)])

    def by_cycle(self, values: Array) -> Array:
        """For each cycle, the sum of the `values` of its steps."""
        return np.add.reduceat(values, self.starts[:-1])

    def by_edge(self, values: Array, count: int, signed: bool = False) -> Array:
        """For each of `count` edges, the sum of the `values` of the cycles through it."""
        spread = np.repeat(values, self.lengths) * (self.signs if signed else 1)
        return np.bincount(self.edges, spread, count)


class CycleBound:
    """The cycles and multipliers for the graph `links`, improved in rounds from its `factor`.

    Attributes:
        estimate: About the bound that `proof` would give now, and a little under it.
        unit: The mean size of a weight. The multipliers are in this unit.
        means: The multipliers, averaged over the second half of the last round.
        risk: The chance that any of the proofs so far is wrong, since the best one is reported.
    """

    def __init__(self, links: sp.csr_array, factor: Array, run: Run) -> None:
        self.links = links
        self.run = run
        self.indptr = links.indptr.astype(np.int64)
        self.indices = links.indices.astype(np.uint32)
        self.Y = np.array(factor, np.float32, order="C")
        self.unit = float(np.abs(links.data).mean())
        self.rounds = 0
        self.estimate = np.inf
        self.cycles = CycleList(np.zeros(0, np.int64), np.zeros(0, np.int64))
        self.multipliers: Array = np.zeros(0, np.float32)
        self.means: Array = np.zeros(0, np.float32)
        self.risk = 0.0

    def promise(self) -> float:
        """About what cycles would take off the bound, judged by those at a few nodes."""
        n = len(self.Y)
        roots = self.run.rng.choice(n, min(SAMPLED_ROOTS, n), replace=False)
        found, violations = self._search(roots, SAMPLE_SCANS)
        mean_weights = found.by_cycle(np.abs(self.links.data[found.edges])) / found.lengths
        return float(np.sum(mean_weights * (violations / found.lengths) ** 2)) * n / len(roots)

    def improve(self) -> None:
        """Run one round: exchange the idle cycles for violated ones, and move the multipliers."""
        if not self.rounds:
            self.Y = narrowed(self.Y, kernels.WIDTH, self.run.rng)
        self._renew()
        i, j, weights = self.edges
        cycles = self.cycles
        rates, inertia = self._step_sizes()
        arguments = (
            *(self.indptr, self.indices, self.edge_of, i, j),
            *((weights / self.unit).astype(np.float32), self.Y, inertia),
            *(cycles.starts, cycles.edges.astype(np.uint32), cycles.signs, rates),
            *np.empty((2, len(i)), np.float32),
        )
        half = ITERATIONS // 2
        at_once = half if len(i) + len(cycles.steps) < FEW_STEPS else 1
        for _ in range(2):
            sums = np.zeros_like(self.multipliers)
            done = 0
            while done < half and not (done and self.run.stopped()):
                value = kernels.primal_dual(*arguments, self.multipliers, sums, at_once)
                done += at_once
        self.means = sums / done
        self.estimate = self.unit * value
        self.rounds += 1

    def proof(self, tol: float) -> Bound | None:
        """A bound on the weight of any cut, by the staircase at this `tol`."""
        i, j, weights = self.edges
        n = len(self.Y)
        exponent = frexp(self.unit * float(self.means.max(initial=0)))[1]
        grid = 2.0 ** max(exponent - GRID_BITS, LEAST_EXPONENT)
        multipliers = np.rint(self.means.astype(float) * (self.unit / grid)) * grid
        cycles = self.cycles.only(multipliers > 0)
        multipliers = multipliers[multipliers > 0]

        change = cycles.by_edge(multipliers, len(i), signed=True)
        # The sum with a weight may be rounded, so the next float above it is taken.
        raised = np.where(change != 0, np.nextafter(weights + change, np.inf), weights)
        links = WeightedPairs(i, j, raised).links(n)
        constant = exact_sum(multipliers * (cycles.by_cycle(cycles.steps & 1) - 1), toward=1)
        problem, _ = relaxation_of(as_rows(links), constant)
        solution = relax(problem, inner_run(self.run), tol, init=self.Y.astype(float))
        if solution.bound is None:
            return None

        self.risk += solution.certificate.failure_probability
        loads = (abs(links) + abs(self.links)) @ np.ones(n)
        dual = np.ravel(solution.certificate.dual) + CHECKER_ROOM * loads
        dual[-1] = exact_sum(np.array([dual[-1], -constant]), toward=1)
        evidence = {
            "cycle_starts": cycles.starts,
            "cycle_nodes": self._nodes(cycles),
            "cycle_signs": cycles.signs.astype(np.int8),
            "multipliers": multipliers,
            "dual": dual,
        }
        bound = exact_sum(np.append(dual, constant), toward=1)
        return Bound(bound, "odd cycles", evidence, self.risk)

    def triangles(self) -> tuple[Array, Array]:
        """(triangles of literals, their multipliers) whose inequalities add up to the cycles'.

        A cycle is cut into a strip of triangles, from both its ends in turn. A chord has opposite
        signs in its two triangles, so it drops out of their sum.
        """
        cycles = self.cycles.only(self.means > 0)
        nodes = self._nodes(cycles).tolist()
        negative = (cycles.steps & 1).tolist()
        triangles = []
        for front, end in pairwise(cycles.starts.tolist()):
            back = end - 1
            chord = negative[back]
            while back - front > 1:
                # The triangle is a, b, c. `left` and `right` say if ab and bc are negative steps.
                a = nodes[front]
                c = nodes[back]
                if (back - front) % 2:
                    left = negative[front]
                    front += 1
                    b = nodes[front]
                    chord ^= left
                    right = chord ^ 1
                else:
                    back -= 1
                    right = negative[back]
                    b = nodes[back]
                    chord ^= right
                    left = chord ^ 1
                # A step is negative where the two literals have the same sign.
                triangles.append((2 * a, 2 * b + 1 - left, 2 * c + (left ^ right)))
        means = self.means[self.means > 0] * np.float32(self.unit)
        return np.array(triangles, np.int32).reshape(-1, 3), np.repeat(means, cycles.lengths - 2)

    @cached_property
    def edges(self) -> WeightedPairs:
        """The entries above the diagonal, in their order."""
        upper = self._rows < self.indices
        return WeightedPairs(self._rows[upper], self.indices[upper], self.links.data[upper])

    @cached_property
    def edge_of(self) -> Array:
        """The edge of each entry of `links`."""
        rows = self._rows.astype(np.int64)
        keys = np.minimum(rows, self.indices) * len(self.Y) + np.maximum(rows, self.indices)
        upper_keys = keys[rows < self.indices]
        order = np.argsort(upper_keys, kind="stable")
        return order[np.searchsorted(upper_keys[order], keys)].astype(np.uint32)

    @cached_property
    def _rows(self) -> Array:
        return np.repeat(np.arange(len(self.Y), dtype=np.uint32), np.diff(self.indptr))

    def _step_sizes(self) -> tuple[Array, Array]:
        """(the rate of each multiplier, the inertia of each row of Y), which avoid oscillation."""
        i, j, _ = self.edges
        cycles = self.cycles
        n = len(self.Y)
        # A cycle that has its edges in common with many others must take smaller steps.
        crowds = cycles.by_cycle(np.bincount(cycles.edges)[cycles.edges])
        rates = RATE / np.sqrt(crowds * cycles.lengths)
        stiffness = cycles.by_edge(rates * cycles.lengths, len(i))
        loads = np.bincount(i, stiffness, n) + np.bincount(j, stiffness, n)
        inertia = INERTIA * loads / np.sqrt(np.diff(self.indptr).clip(1)) + LEAST_INERTIA
        return rates.astype(np.float32), inertia.astype(np.float32)

    def _search(self, roots: Array, scans: int) -> tuple[CycleList, Array]:
        """(violated cycles, whose steps number the entries of `links`; by how much)."""
        each = 1 + scans // SCANS_PER_CYCLE
        most = each * len(roots)
        starts = np.zeros(most + 1, np.int64)
        steps = np.empty(most * STEPS_PER_CYCLE, np.int64)
        violations = np.empty(most)
        count = kernels.violated_cycles(
            *(self.indptr, self.indices, self.Y, roots, scans, each, LEAST_VIOLATION),
            *(starts, steps, violations),
            kernels.SearchSpace.of(len(self.Y), len(self.indices), scans),
        )
        found = CycleList(np.diff(starts[: count + 1]), steps[: starts[count]].copy())
        return found, violations[:count]

    def _renew(self) -> None:
        """Drop the cycles whose multipliers are zero, and add violated ones that are not listed."""
        n = len(self.Y)
        rng = self.run.rng
        edge_of = self.edge_of
        scans = SCANS[self.rounds % len(SCANS)]
        roots = np.sort(rng.permutation(n)[: 1 + n * SCANS_PER_NODE // scans])

        def search(own_roots: Array) -> CycleList:
            if self.run.stopped():
                own_roots = own_roots[:0]
            lengths, steps = self._search(own_roots, scans)[0]
            return CycleList(lengths, 2 * edge_of[steps >> 1].astype(np.int64) + (steps & 1))

        active = self.multipliers > 0
        pieces = max(self.run.pool.threads, len(roots) * scans // SCANS_PER_CALL)
        lists = [
            self.cycles.only(active),
            *self.run.pool.map(search, np.array_split(roots, pieces)),
        ]
        cycles = CycleList(*map(np.concatenate, zip(*lists)))

        # A sum of random numbers, one for each step, identifies a cycle wherever it starts.
        hashes = cycles.by_cycle(
            rng.integers(2**63, size=self.links.nnz, dtype=np.uint64)[cycles.steps]
        )
        is_first = np.zeros(len(hashes), bool)
        is_first[np.unique(hashes, return_index=True)[1]] = True
        self.cycles = cycles.only(is_first)
        multipliers = np.pad(self.multipliers[active], (0, len(hashes) - active.sum()))
        self.multipliers = multipliers[is_first]

    def _nodes(self, cycles: CycleList) -> Array:
        """Where each step starts: at the end that it does not have in common with the next."""
        following = np.arange(1, len(cycles.steps) + 1)
        following[cycles.starts[1:] - 1] = cycles.starts[:-1]
        i = self.edges.i[cycles.edges]
        j = self.edges.j[cycles.edges]
        return np.where((i == i[following]) | (i == j[following]), j, i).astype(np.int64)


def narrowed(factor: Array, width: int, rng: np.random.Generator) -> Array:
    """Unit rows of float32 with so many columns, near the factor's leading directions."""
    leading = leading_columns(factor, min(width, factor.shape[1]))
    Y = aligned((len(factor), width), np.float32)
    Y[:] = DISTURBANCE * rng.standard_normal(Y.shape, np.float32)
    Y[:, : leading.shape[1]] += leading
    Y /= np.linalg.norm(Y, axis=1, keepdims=True)
    return Y
