"""The steps of the search for cuts, each against plain NumPy."""

import math

import numpy as np
import pytest
import scipy.sparse as sp
from cut_scenes import torus

from graphsync.problems.cuts.search import schedule
from graphsync.problems.cuts.search.annealing import Annealer
from graphsync.problems.cuts.search.kernels.flips import DRAW_BITS
from graphsync.problems.cuts.search.kernels.replicas import REPLICAS
from graphsync.problems.cuts.search.replica_graph import ReplicaGraph
from graphsync.problems.cuts.search.schedule import Schedule

TABLE = 2**DRAW_BITS + REPLICAS
WEIGHTS = {
    np.int8: lambda rng, count: rng.choice([-3.0, 2.0, 5.0], count),
    np.int16: lambda rng, count: rng.integers(-100, 101, count).astype(float),
    np.int32: lambda rng, count: rng.normal(size=count),
}


def random_graph(draw, nodes=320, edges=800):
    rng = np.random.default_rng(0)
    i, j = rng.integers(nodes, size=(2, edges))
    half = sp.triu(sp.coo_array((draw(rng, edges), (i, j)), shape=(nodes, nodes)), 1)
    A = (half + half.T).tocsr()
    A.eliminate_zeros()
    return A


def random_sides(graph):
    return graph.roundings(np.eye(len(graph.nodes)), np.random.default_rng(1))


def weight_of(A, side):
    return A.toarray()[np.ix_(side != 0, side == 0)].sum()


@pytest.mark.parametrize("kind", WEIGHTS)
def test_values_are_the_cuts_in_the_narrowest_type(kind):
    A = random_graph(WEIGHTS[kind])
    graph = ReplicaGraph(A)
    sides = random_sides(graph)
    assert graph.totals.dtype == kind
    expected = [weight_of(A, side) for side in sides.T]
    assert graph.values(sides) * graph.unit == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("kind", WEIGHTS)
@pytest.mark.parametrize("allowance", [0, 3])
def test_a_sweep_flips_what_loses_at_most_the_allowance(kind, allowance):
    A = random_graph(WEIGHTS[kind])
    graph = ReplicaGraph(A)
    sides, whole = random_sides(graph), np.rint(A.toarray() / graph.unit)
    allowed, spins = round(allowance / graph.unit), 2.0 * sides + 1
    for i in graph.nodes:
        spins[i] *= np.where(-spins[i] * (whole[i] @ spins) <= allowed, -1, 1)
    graph.sweep(sides, np.full(TABLE, float(allowed)), np.random.default_rng(0), 1)
    assert np.array_equal(2 * sides + 1, spins)


@pytest.mark.parametrize("leaves", [127, 128])
def test_a_hub_at_the_limit_of_a_byte_does_not_overflow(leaves):
    A = np.zeros((400, 400))
    A[0, 1 : leaves + 1] = A[1 : leaves + 1, 0] = 1
    graph = ReplicaGraph(sp.csr_array(A))
    sides = graph.replicas()
    graph.sweep(sides, np.zeros(TABLE), np.random.default_rng(0), 2)
    assert (graph.values(sides) == leaves).all()


def test_one_odd_weight_is_not_rounded_to_the_common_unit():
    A = random_graph(lambda rng, count: np.r_[np.ones(count - 9), np.full(9, 0.7123)])
    graph = ReplicaGraph(A)
    sides = random_sides(graph)
    assert graph.values(sides)[0] * graph.unit == pytest.approx(weight_of(A, sides[:, 0]))


def test_crossing_gains_what_it_reports():
    A = random_graph(WEIGHTS[np.int8], edges=400)
    graph = ReplicaGraph(A)
    sides = random_sides(graph)
    side = sides[:, 0].copy()
    gain = graph.cross(side, sides[:, 1])
    assert gain > 0
    assert weight_of(A, side) - weight_of(A, sides[:, 0]) == gain * graph.unit


def test_a_cut_of_the_contracted_graph_is_the_gain_of_flipping_clusters():
    A = random_graph(WEIGHTS[np.int8], edges=500)
    graph, rng = ReplicaGraph(A), np.random.default_rng(2)
    side = random_sides(graph)[:, 0]
    clusters, between = graph.contracted(side, rng.integers(3, size=len(side)))
    flipped = -rng.integers(2, size=between.shape[0], dtype=np.int8)
    gain = weight_of(A, side ^ flipped[clusters]) - weight_of(A, side)
    assert between.shape[0] < len(side)
    assert gain == pytest.approx(weight_of(between, flipped) * graph.unit)


@pytest.mark.parametrize("sweeps", [500, 1000, 12_000])
def test_the_search_keeps_count_of_its_cut(sweeps):
    A = random_graph(WEIGHTS[np.int8])
    graph = ReplicaGraph(A)
    annealer = Annealer(graph, np.random.default_rng(0), lambda: math.inf)
    cut = Schedule(annealer, random_sides(graph), math.inf).search(sweeps)
    assert cut.value * graph.unit == pytest.approx(weight_of(A, cut.side))


def test_breeding_poor_cuts_of_a_torus_finds_the_best(monkeypatch):
    monkeypatch.setattr(schedule, "ANNEAL_SWEEPS", 4)
    A, best = torus("signed", 5, 160, seed=0)
    graph = ReplicaGraph(sp.csr_array(A))
    annealer = Annealer(graph, np.random.default_rng(0), lambda: math.inf)
    poor = annealer.combine(sides := random_sides(graph), None, 0)
    cut = Schedule(annealer, sides, best / graph.unit).breed(poor, 20_000)
    assert cut.value * graph.unit == weight_of(sp.csr_array(A), cut.side) == best


def test_a_short_clock_hastens_the_cooling_and_does_not_cut_it_off():
    graph = ReplicaGraph(random_graph(WEIGHTS[np.int8], nodes=3000, edges=15_000))
    Y, ticks = np.random.default_rng(0).normal(size=(3000, 8)), iter(range(12, -100, -1))
    values = []
    for remaining in (lambda: 0.0), (lambda: float(next(ticks))), (lambda: math.inf):
        annealer = Annealer(graph, np.random.default_rng(0), remaining)
        sides = graph.roundings(Y, annealer.rng)
        values.append(Schedule(annealer, sides, math.inf).search(300).value)
    assert values[0] < 0.95 * values[2] < 0.98 * values[2] < values[1]
