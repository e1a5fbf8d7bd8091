import networkx as nx
import numpy as np
import pytest
from dense import random_cost, random_factor

import graphsync as gs


def test_a_factor_is_judged_and_not_improved():
    rng = np.random.default_rng(0)
    C, Y = random_cost(12, 2, 0.5, rng), random_factor(12, 2, 3, rng)
    problem = gs.Problem.from_matrix(C, 2)
    best, poor = gs.solve(problem), gs.verify(problem, Y)
    assert poor.value == pytest.approx(np.vdot(Y, C @ Y))
    assert not poor.optimal and poor.bound <= best.value and poor.gap > 0.1
    assert gs.verify(problem, best).optimal and gs.verify(problem, best.factor).optimal
    with pytest.raises(gs.InputError, match="not feasible.*node 0"):
        gs.verify(problem, np.r_[2 * Y[:2], Y[2:]])


@pytest.mark.parametrize(
    "candidate",
    [
        ({0, 2}, {1, 3, 4}),
        {0, 2},
        [0, 1, 0, 1, 1],
        np.array([1, -1, 1, -1, -1.0]),
        dict(enumerate("ababb")),
    ],
)
def test_a_partition_in_any_spelling(candidate):
    G = nx.cycle_graph(5)
    for problem in G, gs.Problem.from_matrix(nx.laplacian_matrix(G) / 4, maximize=True):
        verdict = gs.verify(problem, candidate)
        assert verdict.value == pytest.approx(4) and verdict.optimal
        assert verdict.relaxation.bound == pytest.approx(2.5 * (1 + np.cos(np.pi / 5)), rel=2e-6)
        assert not gs.verify(problem, [0, 0, 0, 1, 1]).optimal


@pytest.mark.parametrize(
    ("candidate", "cause"),
    [
        (({0, 1}, {1, 2}), "both sides"),
        (({0}, {1}), "leaves out node 2"),
        (({0, 9}, {1, 2}), "node 9"),
        ([0, 1], "2 labels for 3"),
        ([0, 1, 2], "3 different"),
        (np.ones((2, 2)), "2 rows"),
    ],
)
def test_a_faulty_candidate_is_named(candidate, cause):
    with pytest.raises(gs.InputError, match=cause):
        gs.verify(nx.path_graph(3), candidate)
