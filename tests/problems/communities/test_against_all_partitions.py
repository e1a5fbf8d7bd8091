"""Values, bounds and proofs against every partition of small graphs, in exact arithmetic."""

from fractions import Fraction
from functools import cache
from math import lcm

import networkx as nx
import numpy as np
import pytest
import scipy.optimize

import graphsync as gs
from graphsync.problems.communities.bounds.flows import Flows
from graphsync.problems.communities.modularity import Modularity
from graphsync.problems.communities.search.leiden_locale import Search
from graphsync.relaxation.graph_rows import GraphRows, links_of

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
WEIGHTS = {
    "whole": lambda rng, count: rng.integers(1, 4, count) + 0.0,
    "real": lambda rng, count: rng.lognormal(size=count),
    "wide": lambda rng, count: 10 ** rng.uniform(-8, 12, count),
    "one heavy": lambda rng, count: np.r_[1e12, rng.uniform(1e-8, 1e-7, count - 1)],
}


@cache
def partitions(n):
    found = [[0]]
    for _ in range(n - 1):
        found = [[*labels, label] for labels in found for label in range(max(labels) + 2)]
    return np.array(found)


def random_graph(seed, weights, signed, directed, n=7):
    """With loops, and often with an isolated node."""
    rng = np.random.default_rng(seed)
    G = nx.gnm_random_graph(n, int(rng.integers(3, 2 * n)), seed, directed=directed)
    G.add_edges_from((node, node) for node in range(n) if rng.random() < 0.15)
    w = WEIGHTS[weights](rng, len(G.edges)) * np.where(
        rng.random(len(G.edges)) < 0.3 * signed, -1, 1
    )
    nx.set_edge_attributes(G, dict(zip(G.edges, w.tolist())), "weight")
    return G


def modularities(G, resolution, labels):
    """The exact modularity of each row of `labels`, by Gómez, Jensen and Arenas's formula."""
    A = nx.to_numpy_array(G)
    A = np.vectorize(Fraction)(A if G.is_directed() else A + np.diag(A.diagonal()))
    B = A
    for sign in 1, -1:
        part = np.maximum(sign * A, 0)
        if part.any():
            null = np.outer(part.sum(axis=1), part.sum(axis=0)) * Fraction(resolution) / part.sum()
            B = B - sign * null
    common = lcm(*(entry.denominator for entry in B.flat))
    whole = np.array([int(entry * common) for entry in B.flat], object)
    together = (labels[:, :, None] == labels[:, None]).reshape(len(labels), -1)
    return np.array([whole[mask].sum() / (common * abs(A).sum()) for mask in together])


def allowed(labels, k=None, min_groups=1, max_size=None):
    sizes = np.bincount(labels)
    return min_groups <= len(sizes) <= (k or len(labels)) and max(sizes) <= (
        max_size or len(labels)
    )


def judged(G, resolution=1, exact=False, **limits):
    """The result and the best modularity, once nothing that the result claims is false."""
    options = {"resolution": resolution, "directed": G.is_directed(), "exact": exact}
    found = gs.detect_communities(G, effort=0.3, threads=1, **options, **limits)
    feasible = np.array([labels for labels in partitions(len(G)) if allowed(labels, **limits)])
    best = modularities(G, resolution, feasible).max()
    assert allowed(found.labels, **limits)
    assert found.value == float(modularities(G, resolution, found.labels[None])[0])
    assert found.bound >= best and found.relaxation.bound >= best
    assert not found.optimal or best - Fraction(found.value) <= 1e-6 * abs(best)
    return found, best


@pytest.mark.parametrize("directed", [False, True])
@pytest.mark.parametrize("signed", [False, True])
@pytest.mark.parametrize("weights", WEIGHTS)
def test_no_claim_is_false_and_exact_finds_the_best(weights, signed, directed):
    for seed, resolution in enumerate([0, 0.4, 1, 2.5]):
        G = random_graph(seed, weights, signed, directed)
        judged(G, resolution)
        assert judged(G, resolution, exact=True)[0].optimal


@pytest.mark.parametrize(
    "limits",
    [
        {"k": 2},
        {"k": 3, "min_groups": 3},
        {"min_groups": 5},
        {"max_size": 2},
        {"k": 2, "max_size": 4},
        {"k": 4, "min_groups": 4, "max_size": 2},
    ],
    ids=str,
)
def test_limits_are_kept_and_exact_finds_the_best_within_them(limits):
    for seed, weights in enumerate(["whole", "real", "wide"]):
        G = random_graph(seed, weights, signed=seed == 1, directed=seed == 2)
        judged(G, **limits)
        assert judged(G, exact=True, **limits)[0].optimal


@pytest.mark.parametrize("directed", [False, True])
@pytest.mark.parametrize("weights", ["whole", "wide"])
def test_every_pass_of_the_flows_is_a_bound_from_any_start(weights, directed):
    for seed, resolution in enumerate([0.3, 1, 4]):
        G, rng = random_graph(seed, weights, seed == 2, directed), np.random.default_rng(seed)
        A = nx.to_scipy_sparse_array(G)
        rows = GraphRows(list(G), links_of(A), A.diagonal())
        modularity = Modularity.of(rows, resolution, directed)
        flows = Flows(modularity, rng.integers(3, size=7), rng, lambda visits: False)
        lowest = min(bound for bound, _ in zip(flows.bounds(), range(40)))
        assert lowest >= modularities(G, resolution, partitions(7)).max()


def test_flows_that_are_stopped_within_a_pass_give_a_bound():
    G, rng = random_graph(1, "real", False, False), np.random.default_rng(0)
    A, best = nx.to_scipy_sparse_array(G), modularities(G, 1, partitions(7)).max()
    modularity = Modularity.of(GraphRows(list(G), links_of(A), A.diagonal()), 1)
    for most in range(0, 3000, 100):
        flows = Flows(modularity, np.arange(7), rng, lambda visits, most=most: visits > most)
        assert min(flows.bounds()) >= best


@pytest.mark.parametrize("fault", ["noise", "not numbers", "failure"])
def test_no_bound_rests_on_the_linear_programs(fault, monkeypatch):
    solve, rng, calls = scipy.optimize.linprog, np.random.default_rng(0), []

    def faulty(**program):
        found = solve(**program)
        calls.append(found)
        for array in found.x, found.ineqlin.marginals:
            wrong = rng.random(len(array)) < 0.2
            values = rng.normal(size=9) if fault == "noise" else [np.nan, np.inf, -np.inf]
            array[wrong] = rng.choice(values, wrong.sum())
        found.status = 4 if fault == "failure" or len(calls) > 20 else 0
        return found

    monkeypatch.setattr(scipy.optimize, "linprog", faulty)
    # A poor first answer leaves better partitions for a false bound to cut off.
    monkeypatch.setattr(Search, "best", lambda search, *_: search.level.singletons())
    monkeypatch.setattr(Search, "improved", lambda search, _: search.level.singletons())
    for seed in range(4):
        calls.clear()
        judged(random_graph(seed, "real", False, False), exact=True, max_size=3)
        assert calls


@pytest.mark.parametrize("penalty", [-1e12, 1e9])
def test_a_penalty_does_not_erase_the_other_edges(penalty):
    """The others move modularity by only 1e-9 or less, so the comparison is exact."""
    for seed in range(6):
        G = random_graph(seed, "whole", False, False)
        G.add_edge(0, 1, weight=penalty)
        found, best = judged(G)
        assert modularities(G, 1, found.labels[None])[0] == best


def test_a_heavy_edge_does_not_erase_the_light_ones_in_the_search():
    for seed in range(4):
        found, best = judged(random_graph(seed, "one heavy", False, False))
        assert found.value == pytest.approx(float(best), rel=1e-6, abs=0)


@pytest.mark.parametrize("directed", [False, True])
@pytest.mark.parametrize("resolution", [0, 1])
def test_equal_negative_weights_have_no_positive_degrees(resolution, directed):
    G = nx.cycle_graph(6, nx.DiGraph if directed else nx.Graph)
    nx.set_edge_attributes(G, -1.0, "weight")
    found, best = judged(G, resolution, exact=True)
    assert found.optimal and found.value == float(best) >= 0
