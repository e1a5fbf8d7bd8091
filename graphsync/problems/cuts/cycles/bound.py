"""A tighter bound by odd-cycle inequalities (Barahona and Mahjoub's, for the cut polytope).

Give each step of a cycle a sign, an odd number k of them negative. Then Σ sign·[the step is cut]
≥ 1 − k for every cut. So for any multipliers μ ≥ 0, no cut weighs more than it does under the
weights w + Σ μ·sign, plus Σ μ(k − 1). The staircase bounds that, as it bounds any cut.
"""

from functools import cached_property
from itertools import pairwise
from math import frexp
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from graphsync.linalg.exact_sums import exact_sum
from graphsync.problems.cuts.cycles import kernels
from graphsync.problems.cuts.objective import Edges, as_rows, inner_run, relaxation_of
from graphsync.relaxation.relax import relax
from graphsync.results.verdict import Bound
from graphsync.runtime.arrays import Array, aligned
from graphsync.runtime.run import Run
from graphsync.sdp.manifold import leading_columns

SAMPLED_ROOTS = 128
# The edges that a search may scan, by turns. The longer searches start from fewer roots.
SCANS = 60, 120, 240, 1000, 240, 8000
SCANS_PER_CYCLE = 60  # a search may return one more cycle for so many scans
LEAST = 0.02  # violation of a cycle that is taken
SCANS_PER_NODE = 120  # at most, in one round
STRIDE = 3_000_000  # scans or steps between two looks at the clock
ITERATIONS = 40  # in a round; the multipliers are averaged over the second half
RATE, INERTIA, LEAST_INERTIA = 0.5, 0.5, 0.04  # twice this rate makes the multipliers oscillate
GRID_BITS = 30  # multipliers keep this many bits under the largest, so that their sums are exact
ROOM = 1e-11  # of each node's weights, left in the dual for a checker's own rounding


class CycleList(NamedTuple):
    """Cycle c has the next `lengths[c]` steps: 2·edge, plus 1 where the sign is negative."""

    lengths: Array
    steps: Array

    @property
    def starts(self) -> Array:
        return np.append(0, np.cumsum(self.lengths))

    @property
    def signs(self) -> Array:
        return (1 - 2 * (self.steps & 1)).astype(np.float32)

    def only(self, kept: Array) -> "CycleList":
        return CycleList(self.lengths[kept], self.steps[np.repeat(kept, self.lengths)])

    def by_cycle(self, values: Array) -> Array:
        """The sums of the steps' values."""
        return np.add.reduceat(values, self.starts[:-1])

    def by_edge(self, values: Array, count: int, signed: bool = False) -> Array:
        """The sums of the cycles' values, on each of `count` edges."""
        spread = np.repeat(values, self.lengths) * (self.signs if signed else 1)
        return np.bincount(self.steps >> 1, spread, count)


class CycleBound:
    """The cycles and multipliers for the graph `links`, improved in rounds from its `factor`.

    `estimate` is about the bound that `proof` would give now, and a little under it.
    """

    def __init__(self, links: sp.csr_array, factor: Array, run: Run) -> None:
        self.links, self.run, self.rounds, self.estimate = links, run, 0, np.inf
        self.pattern = links.indptr.astype(np.int64), links.indices.astype(np.uint32)
        self.Y, self.unit = factor.astype(np.float32), float(np.abs(links.data).mean())
        self.cycles = CycleList(np.zeros(0, np.int64), np.zeros(0, np.int64))
        self.multipliers: Array = np.zeros(0, np.float32)
        self.means: Array = np.zeros(0, np.float32)
        self.risk = 0.0  # of all proofs together, since the best of them is reported

    def promise(self) -> float:
        """About what cycles would take off the bound, judged by those at a few nodes."""
        roots = self.run.rng.choice(len(self.Y), min(SAMPLED_ROOTS, len(self.Y)), replace=False)
        found, slack = self._search(roots, SCANS[1])
        weights = found.by_cycle(np.abs(self.links.data[found.steps >> 1])) / found.lengths
        return float(np.sum(weights * (slack / found.lengths) ** 2)) * len(self.Y) / len(roots)

    def improve(self) -> None:
        """One round: exchange the idle cycles for violated ones, and move the multipliers."""
        if not self.rounds:
            self.Y = narrowed(self.Y, kernels.WIDTH, self.run.rng)
        self._renew()
        (i, j, weights), cycles, n = self.edges, self.cycles, len(self.Y)
        # A cycle that has its edges in common with many others must take smaller steps.
        crowds = cycles.by_cycle(np.bincount(cycles.steps >> 1)[cycles.steps >> 1])
        rates = 2 * RATE / np.sqrt(crowds * cycles.lengths)
        stiffness = cycles.by_edge(rates * cycles.lengths, len(i))
        loads = np.bincount(i, stiffness, n) + np.bincount(j, stiffness, n)
        inertia = INERTIA * loads / np.sqrt(np.diff(self.links.indptr).clip(1)) + LEAST_INERTIA
        graph = *self.pattern, self.edge_of, i, j, (weights / self.unit).astype(np.float32)
        steps = cycles.starts, (cycles.steps >> 1).astype(np.uint32), cycles.signs
        arguments = *graph, self.Y, inertia.astype(np.float32), *steps, rates.astype(np.float32)
        count = ITERATIONS // 2 if len(i) + len(cycles.steps) < STRIDE / 10 else 1
        for _ in range(2):
            sums, done = np.zeros_like(self.multipliers), 0
            while done < ITERATIONS // 2 and not (done and self.run.stopped()):
                value = kernels.primal_dual(*arguments, self.multipliers, sums, count)
                done += count
        self.means, self.estimate, self.rounds = sums / done, self.unit * value, self.rounds + 1

    def proof(self, tol: float) -> Bound | None:
        """A bound on the weight of any cut, by the staircase at this `tol`."""
        (i, j, weights), n = self.edges, len(self.Y)
        grid = 2.0 ** max(frexp(self.unit * float(self.means.max(initial=0)))[1] - GRID_BITS, -1000)
        multipliers = np.rint(self.means.astype(float) * (self.unit / grid)) * grid
        cycles, multipliers = self.cycles.only(multipliers > 0), multipliers[multipliers > 0]
        change = cycles.by_edge(multipliers, len(i), signed=True)
        raised = np.where(change != 0, np.nextafter(weights + change, np.inf), weights)
        constant = exact_sum(multipliers * (cycles.by_cycle(cycles.steps & 1) - 1), toward=1)
        links = Edges(i, j, raised).links(n)
        problem, _ = relaxation_of(as_rows(links), constant)
        solution = relax(problem, inner_run(self.run), tol, init=self.Y.astype(float))
        if solution.bound is None:
            return None
        self.risk += solution.certificate.failure_probability
        dual = np.ravel(solution.certificate.dual) + ROOM * (
            (abs(links) + abs(self.links)) @ np.ones(n)
        )
        dual[-1] = exact_sum(np.array([dual[-1], -constant]), toward=1)
        evidence = {
            "cycle_starts": cycles.starts,
            "cycle_nodes": self._nodes(cycles),
            "cycle_signs": cycles.signs.astype(np.int8),
            "multipliers": multipliers,
            "dual": dual,
        }
        return Bound(
            exact_sum(np.append(dual, constant), toward=1), "odd cycles", evidence, self.risk
        )

    def triangles(self) -> tuple[Array, Array]:
        """(triangles of literals, their multipliers) whose inequalities add up to the cycles'.

        A cycle is cut into a strip, from both its ends in turn. A chord has opposite signs in its
        two triangles, so it drops out of their sum.
        """
        cycles, means = self.cycles.only(self.means > 0), self.means[self.means > 0]
        nodes, negative, triangles = self._nodes(cycles).tolist(), (cycles.steps & 1).tolist(), []
        for front, end in pairwise(cycles.starts.tolist()):
            back = end - 1
            chord = negative[back]
            while back - front > 1:
                a, c = nodes[front], nodes[back]
                if (back - front) % 2:
                    front += 1
                    b, left = nodes[front], negative[front - 1]
                    chord = right = chord ^ left
                    right ^= 1
                else:
                    back -= 1
                    b, right = nodes[back], negative[back]
                    chord = left = chord ^ right
                    left ^= 1
                # A step is negative where the two literals have the same sign.
                triangles.append((2 * a, 2 * b + 1 - left, 2 * c + (left ^ right)))
        multipliers = np.repeat(means * np.float32(self.unit), cycles.lengths - 2)
        return np.array(triangles, np.int32).reshape(-1, 3), multipliers

    @cached_property
    def edges(self) -> Edges:
        """The entries above the diagonal, in their order."""
        upper = self._rows < self.pattern[1]
        return Edges(self._rows[upper], self.pattern[1][upper], self.links.data[upper])

    @cached_property
    def edge_of(self) -> Array:
        """The edge of each entry of `links`."""
        rows, columns = self._rows.astype(np.int64), self.pattern[1]
        keys = np.minimum(rows, columns) * len(self.Y) + np.maximum(rows, columns)
        order = np.argsort(keys[rows < columns], kind="stable")
        return order[np.searchsorted(keys[rows < columns][order], keys)].astype(np.uint32)

    @cached_property
    def _rows(self) -> Array:
        return np.repeat(np.arange(len(self.Y), dtype=np.uint32), np.diff(self.links.indptr))

    def _search(self, roots: Array, scans: int) -> tuple[CycleList, Array]:
        """(violated cycles, whose steps number the entries of `links`; by how much)."""
        each = 1 + scans // SCANS_PER_CYCLE
        most = each * len(roots)
        starts, slack = np.zeros(most + 1, np.int64), np.empty(most)
        steps = np.empty(most * 40, np.int64)
        count = kernels.violated_cycles(
            *self.pattern, self.Y, roots, scans, each, LEAST, starts, steps, slack
        )
        return CycleList(np.diff(starts[: count + 1]), steps[: starts[count]].copy()), slack[:count]

    def _renew(self) -> None:
        n, scans, rng = len(self.Y), SCANS[self.rounds % len(SCANS)], self.run.rng
        roots = np.sort(rng.permutation(n)[: 1 + n * SCANS_PER_NODE // scans])
        active = self.multipliers > 0
        lists = [self.cycles.only(active)]

        def search(roots: Array) -> CycleList:
            lengths, steps = self._search(roots[: 0 if self.run.stopped() else None], scans)[0]
            return CycleList(lengths, 2 * edge_of[steps >> 1].astype(np.int64) + (steps & 1))

        edge_of, pieces = self.edge_of, max(self.run.pool.threads, len(roots) * scans // STRIDE)
        lists += self.run.pool.map(search, np.array_split(roots, pieces))
        cycles = CycleList(*map(np.concatenate, zip(*lists)))
        hashes = cycles.by_cycle(
            rng.integers(2**63, size=self.links.nnz, dtype=np.uint64)[cycles.steps]
        )
        first = np.zeros(len(hashes), bool)
        first[np.unique(hashes, return_index=True)[1]] = True
        multipliers = np.pad(self.multipliers[active], (0, len(hashes) - active.sum()))
        self.cycles, self.multipliers = cycles.only(first), multipliers[first]

    def _nodes(self, cycles: CycleList) -> Array:
        """Where each step starts: at the end that it does not have in common with the next."""
        following = np.arange(1, len(cycles.steps) + 1)
        following[cycles.starts[1:] - 1] = cycles.starts[:-1]
        i, j = self.edges.i[cycles.steps >> 1], self.edges.j[cycles.steps >> 1]
        return np.where((i == i[following]) | (i == j[following]), j, i).astype(np.int64)


def narrowed(factor: Array, width: int, rng: np.random.Generator) -> Array:
    """Unit rows of float32 near the factor's leading directions, disturbed so that all are used."""
    leading = leading_columns(factor, width)
    Y = aligned((len(factor), width), np.float32)
    Y[:] = 0.02 * rng.standard_normal(Y.shape, np.float32)
    Y[:, : leading.shape[1]] += leading
    Y /= np.linalg.norm(Y, axis=1, keepdims=True)
    return Y
