"""Values, bounds and proofs against every partition of small graphs, in exact arithmetic."""

import networkx as nx
import numpy as np
import pytest
from partition_oracle import WEIGHTS, judged, partitions, random_graph, values

from graphsync.problems.communities.bounds import linear_program
from graphsync.problems.communities.bounds.flows import Flows
from graphsync.problems.communities.objective import Objective
from graphsync.problems.communities.search.leiden_locale import Search
from graphsync.relaxation.graph_rows import GraphRows, links_of

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.mark.parametrize("directed", [False, True])
@pytest.mark.parametrize("signed", [False, True])
@pytest.mark.parametrize("weights", WEIGHTS)
def test_no_claim_is_false_and_exact_finds_the_best(weights, signed, directed):
    for seed, resolution in enumerate([0, 0.4, 1, 2.5]):
        G = random_graph(seed, weights, signed, directed)
        objective = "cpm" if (seed + signed + directed) % 2 else "modularity"
        judged(G, resolution, objective=objective, bound=seed != 1)
        assert judged(G, resolution, objective=objective, exact=True)[0].optimal


@pytest.mark.parametrize(
    "limits",
    [
        {"k": 2},
        {"k": 3, "min_groups": 3},
        {"min_groups": 5},
        {"max_size": 2},
        {"k": 2, "max_size": 4},
        {"k": 4, "min_groups": 4, "max_size": 2},
        {"min_size": 2},
        {"min_size": 4},
        {"min_size": 2, "max_size": 3, "min_groups": 3},
        {"fixed": {0: "a", 1: "b", 5: "a"}},
        {"fixed": {0: "a", 1: "b", 2: "c"}, "k": 3, "min_size": 2},
        {"fixed": dict.fromkeys(range(4), 1), "max_size": 4, "min_groups": 3},
    ],
    ids=str,
)
def test_limits_are_kept_and_exact_finds_the_best_within_them(limits):
    for seed, weights in enumerate(["whole", "real", "wide"]):
        G = random_graph(seed, weights, signed=seed == 1, directed=seed == 2)
        objective = "cpm" if seed == 1 else "modularity"
        judged(G, objective=objective, **limits)
        assert judged(G, exact=True, objective=objective, **limits)[0].optimal


@pytest.mark.parametrize("directed", [False, True])
@pytest.mark.parametrize("weights", ["whole", "wide"])
def test_every_pass_of_the_flows_is_a_bound_from_any_start(weights, directed):
    for seed, resolution in enumerate([0.3, 1, 4]):
        G, rng = random_graph(seed, weights, seed == 2, directed), np.random.default_rng(seed)
        A = nx.to_scipy_sparse_array(G)
        rows = GraphRows(list(G), links_of(A), A.diagonal())
        modularity = Objective.of(rows, resolution, directed)
        flows = Flows(modularity, rng.integers(3, size=7), rng, lambda visits: False)
        lowest = min(bound.value for bound, _ in zip(flows.bounds(), range(40)))
        assert lowest >= values(G, resolution, partitions(7)).max()


def test_flows_that_are_stopped_within_a_pass_give_a_bound():
    G, rng = random_graph(1, "real", False, False), np.random.default_rng(0)
    A, best = nx.to_scipy_sparse_array(G), values(G, 1, partitions(7)).max()
    modularity = Objective.of(GraphRows(list(G), links_of(A), A.diagonal()), 1)
    for most in range(0, 3000, 100):
        flows = Flows(modularity, np.arange(7), rng, lambda visits, most=most: visits > most)
        assert min(bound.value for bound in flows.bounds()) >= best


@pytest.mark.parametrize("fault", ["noise", "not numbers", "failure"])
def test_no_bound_rests_on_the_linear_programs(fault, monkeypatch):
    solve = linear_program.LinearProgram._by_highs
    rng = np.random.default_rng(0)
    calls = []

    def faulty(program, costs, run):
        found = solve(program, costs, run) if program.highs else by_linprog(program, costs, run)
        calls.append(found)
        for array in found or ():
            wrong = rng.random(len(array)) < 0.2
            numbers = rng.normal(size=9) if fault == "noise" else [np.nan, np.inf, -np.inf]
            array[wrong] = rng.choice(numbers, wrong.sum())
        return None if fault == "failure" or len(calls) > 20 else found

    by_linprog = linear_program.LinearProgram._by_linprog
    monkeypatch.setattr(linear_program.LinearProgram, "_by_highs", faulty)
    monkeypatch.setattr(linear_program.LinearProgram, "_by_linprog", faulty)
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
        assert values(G, 1, found.labels[None])[0] == best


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


def test_linprog_stands_in_where_scipy_does_not_expose_highs(monkeypatch):
    monkeypatch.setattr(linear_program, "_new_highs", lambda: None)
    found, _ = judged(random_graph(0, "real", False, False), exact=True, max_size=3)
    assert found.optimal and found.proof.proof == "branch and cut"


@pytest.mark.parametrize("weights", ["whole", "real"])
def test_the_interior_point_method_proves_the_same(weights, monkeypatch):
    monkeypatch.setattr(linear_program, "MOST_PIVOTS", 0)
    for seed in range(3):
        assert judged(random_graph(seed, weights, True, False), exact=True, max_size=3)[0].optimal


DEGENERATE = {
    "one edge": nx.Graph([(0, 1)]),
    "one loop": nx.Graph([(0, 0), (1, 1, {"weight": 0})]),
    "all zero": nx.Graph([(0, 1, {"weight": 0}), (1, 2, {"weight": 0})]),
    "equal tenths": nx.Graph([(*edge, {"weight": 0.1}) for edge in nx.complete_graph(5).edges]),
    "all negative": nx.Graph(
        [(0, 1, {"weight": -0.3}), (1, 2, {"weight": -2}), (2, 2, {"weight": -1})]
    ),
    "star": nx.star_graph(4),
    "unsorted names": nx.Graph(["dc", "ca", "ad", "be", "ef", "fb", "ab"]),
}


@pytest.mark.parametrize("objective", ["modularity", "cpm"])
@pytest.mark.parametrize("name", DEGENERATE)
def test_degenerate_graphs(name, objective):
    for resolution, limits in (0, {}), (1, {}), (1, {"k": 2}), (0.5, {"min_size": 2}):
        judged(DEGENERATE[name], resolution, objective=objective, **limits)
        found, _ = judged(DEGENERATE[name], resolution, objective=objective, exact=True, **limits)
        assert found.optimal
