"""Each allowance for rounding errors, against the same formula in exact fractions.

The allowances overlap, so a whole solve would hide the loss of one. Each test here isolates one.
"""

import math
from fractions import Fraction

import networkx as nx
import numpy as np
import pytest
from partition_oracle import pair_values, random_graph, values

from graphsync.check import communities as checker
from graphsync.check.communities import relaxation as checked_relaxation
from graphsync.graphs.graph import as_graph
from graphsync.problems.communities import kernels
from graphsync.problems.communities.bounds import counting, stages
from graphsync.problems.communities.bounds.branch_and_cut import BranchAndCut
from graphsync.problems.communities.bounds.flows import Flows, Round
from graphsync.problems.communities.bounds.inequalities import Inequality, InequalityKind
from graphsync.problems.communities.bounds.linear_program import ProgramSolution
from graphsync.problems.communities.bounds.relaxation import Relaxation
from graphsync.problems.communities.limits import Limits
from graphsync.problems.communities.objective import Objective
from graphsync.relaxation.graph_rows import GraphRows
from graphsync.results.result import Bound

exact = np.vectorize(Fraction, otypes=[object])
SEEDS = range(30)


def objective_of(G, resolution=1):
    return Objective.of(GraphRows.of(as_graph(G)), resolution)


def separate_edges(seed):
    """Every edge is best left as a group of its own, so the counting bound is tight."""
    weights = np.random.default_rng(seed).lognormal(size=3)
    return nx.Graph([(2 * k, 2 * k + 1, {"weight": w}) for k, w in enumerate(weights)])


PAIRED = np.array([[0, 0, 1, 1, 2, 2]])


def test_a_sum_is_not_rounded_down():
    assert counting.upper_sum(np.array([1, 2.0**-54])) > 1


def test_a_row_of_gains_is_not_rounded_down():
    weights = np.array([1.0, *[2.0**-53] * 9])
    row = np.array([0, 10], np.uint64), np.zeros(10, np.uint32), weights
    out = np.empty(1)
    kernels.positive_gains(*row, 1.0, np.zeros((1, 1)), np.zeros((1, 1)), 0, 1, out)
    assert Fraction(out[0]) >= exact(weights).sum()


def test_the_counting_bound_allows_for_the_errors_in_the_entries(monkeypatch):
    monkeypatch.setattr(counting, "upper_sum", math.fsum)
    for seed in SEEDS:
        G = separate_edges(seed)
        bound = counting.counting_bound(objective_of(G, 1.7), 6)
        if (np.triu(pair_values(G, 1.7, "modularity"), 1) > 0).sum() == 3:
            assert bound.value >= values(G, 1.7, PAIRED)[0]


def test_the_relaxation_is_stated_with_room_for_its_errors():
    signs = np.array([1, 1, -1, 1, -1, -1, 1])
    for seed in SEEDS:
        G = random_graph(seed, "real", False, False)
        objective = objective_of(G)
        relaxed = Relaxation.of(objective, 2)
        A = objective.graph.links.toarray() + np.diag(objective.graph.loops)
        edges = signs @ exact(relaxed.share / float(objective.scale) * A) @ signs
        stated = edges - (exact(relaxed.u) @ signs) ** 2 + Fraction(relaxed.constant)
        assert stated >= values(G, 1, signs[None])[0]


def test_the_dual_of_a_skipped_relaxation_is_diagonally_dominant_and_adds_up():
    for seed in range(200):
        weights = np.random.default_rng(seed).lognormal(size=2)
        G = nx.Graph([(0, 1, {"weight": weights[0]}), (1, 2, {"weight": weights[1]})])
        relaxed = Relaxation.of(objective_of(G, 0), 3)._replace(constant=0.0)
        skipped = relaxed.skipped()
        dual = exact(skipped.certificate.dual.ravel())
        degrees = exact(nx.to_numpy_array(G)).sum(axis=1)
        assert (dual >= Fraction(relaxed.share) * degrees / degrees.sum()).all()
        assert dual.sum() == skipped.bound


def test_the_flow_bound_allows_for_the_errors_in_its_sums():
    objective = objective_of(random_graph(0, "real", False, False))
    for seed in SEEDS:
        rng = np.random.default_rng(seed)
        flows = Flows(objective, np.arange(7), rng, lambda visits: False)
        loads = 3 * flows.capacity * rng.random((3, flows.edge_count))
        rounds = [Round(k + 1, 2 + rng.random(), load, [], 0) for k, load in enumerate(loads)]
        bound = flows._bound(2.0, [rounds])
        flow = sum(Fraction(share) * Fraction(each.flow) for share, each in bound.rounds)
        load = sum(Fraction(share) * exact(each.load) for share, each in bound.rounds)
        assert bound.value >= 2 - flow + np.maximum(load - exact(flows.capacity), 0).sum()


def tree_with(G, resolution, inequalities, limits):
    """A search whose best partition so far has every node alone."""
    tree = BranchAndCut(objective_of(G, resolution), limits, np.arange(len(G)), None, None, None)
    tree._renew(
        inequalities, ProgramSolution(np.zeros(len(tree.gains)), np.zeros(0)), drop_idle=False
    )
    return tree


def test_branch_and_cut_allows_for_the_errors_in_the_gains():
    for seed in SEEDS:
        G = nx.Graph([(0, 1, {"weight": np.random.default_rng(seed).random()})])
        G.add_edge(0, 0, weight=0.001)
        tree = tree_with(G, 1.99, [], Limits.of(2))  # the pair's two terms nearly cancel
        assert tree._proven(np.zeros(0), ())[0] >= values(G, 1.99, np.zeros((1, 2), int))[0]


def test_branch_and_cut_allows_for_the_errors_in_the_reduced_gains():
    stars = [
        Inequality(InequalityKind.STAR, nodes) for nodes in [(0, 1, 2), (1, 0, 2), (2, 0, 1)] * 9
    ]
    for seed in SEEDS:
        tree = tree_with(separate_edges(seed), 1, stars, Limits.of(6))
        tree.errors[:] = 0
        tree.program.limit[:] = 0  # this takes the other part of the bound out of play
        multipliers = np.random.default_rng(seed).lognormal(size=len(stars))
        reduced = exact(tree.gains) - exact(multipliers) @ exact(tree.program.A.toarray())
        regrets = tree._proven(multipliers, ())[1]
        assert (exact(regrets) >= reduced).all()


def test_branch_and_cut_allows_for_the_errors_in_the_slack():
    G = nx.empty_graph(5)
    G.add_edge(0, 1, weight=0.3)
    G.add_edge(1, 1, weight=0.7)
    for seed in SEEDS:
        tree = tree_with(
            G, 1, [Inequality(InequalityKind.FEW_COMPANIONS, (0,))], Limits.of(5, max_size=4)
        )
        tree.gains[:] = -1
        multiplier = np.random.default_rng(seed).random(1)
        assert tree._proven(multiplier, ())[0] - tree.value >= 3 * Fraction(multiplier[0])


def test_a_relaxation_is_not_claimed_tighter_than_the_checker_can_confirm():
    objective = objective_of(nx.path_graph(3))
    assert stages.checkable(Bound(1e-17, "relaxation"), Fraction(0), objective).value > 1e-13


class Recorder:
    """Stands in for a `Replay`, and keeps the bound that is confirmed, with its margin."""

    def __init__(self, **evidence):
        self.evidence = evidence.__getitem__

    def confirm_bound(self, proof, bound, margin, how):
        self.proven = Fraction(bound) + Fraction(margin)

    def require_equal(self, *_):
        pass


def as_checked(G, resolution, **limits):
    task = {"resolution": resolution, **limits}
    return checker.Objective(as_graph(G), task), checker.Limits.of(list(G), task)


def test_the_checker_allows_for_its_errors_in_counting():
    for seed in SEEDS:
        G = separate_edges(seed)
        checker.check_counting(replay := Recorder(), *as_checked(G, 0.7))
        assert replay.proven >= values(G, 0.7, PAIRED)[0]


@pytest.mark.parametrize("share", [0, 1])
def test_the_checker_allows_for_its_errors_in_flows(share):
    """The bound is tight with no flow at resolution 0, and with all of it at a low resolution."""
    for seed in SEEDS:
        G = separate_edges(seed)
        replay = Recorder(
            edge_nodes=np.array([[0, 2, 4], [1, 3, 5]]),
            fractions=np.zeros(3),
            lengths=np.ones((1, 3)),
            shares=np.array([share]),
            source_nodes=np.arange(6),
            source_counts=np.array([6]),
        )
        checker.check_flows(replay, as_checked(G, 0.7 * share)[0], np.arange(6))
        assert replay.proven >= values(G, 0.7 * share, PAIRED)[0]


def test_the_checker_allows_for_its_errors_in_the_relaxation(monkeypatch):
    for seed in SEEDS:
        G = separate_edges(seed)
        objective, limits = as_checked(G, 0.3 + seed / 7, k=1)
        dual = checked_relaxation.stated(objective, 1)[0].diagonal().reshape(6, 1, 1)
        monkeypatch.setattr(
            checked_relaxation, "saved_relaxation", lambda *_, dual=dual: (dual, np.ones((6, 1)))
        )
        checker.check_relaxation(replay := Recorder(), objective, limits, list(G))
        assert replay.proven >= values(G, 0.3 + seed / 7, np.zeros((1, 6), int))[0]


def test_the_checker_allows_for_errors_that_pile_up_over_many_batches():
    for batches in range(1000, 1004):
        G = separate_edges(batches)
        replay = Recorder(
            edge_nodes=np.array([[0, 2, 4], [1, 3, 5]]),
            fractions=np.zeros(3),
            lengths=np.ones((batches, 3)),
            shares=np.full(batches, 1 / batches),
            source_nodes=np.tile(np.arange(6), batches),
            source_counts=np.full(batches, 6),
        )
        checker.check_flows(replay, as_checked(G, 1.5)[0], np.arange(6))
        assert replay.proven >= values(G, 1.5, PAIRED)[0]


def test_the_checker_rounds_the_sum_of_a_row_up(monkeypatch):
    monkeypatch.setattr(checked_relaxation, "STATING", 0)
    G = nx.Graph([(0, 1, {"weight": 1}), (0, 2, {"weight": 2.0**-54}), (3, 4, {"weight": 1})])
    objective, limits = as_checked(G, 0, k=2)
    C = checked_relaxation.stated(objective, 2)[0]
    C.setdiag(0)
    solution = C.sum(axis=1).reshape(5, 1, 1), np.ones((5, 1))
    monkeypatch.setattr(checked_relaxation, "stated", lambda *_: (C, np.zeros(5)))
    monkeypatch.setattr(checked_relaxation, "saved_relaxation", lambda *_: solution)
    checker.check_relaxation(replay := Recorder(), objective, limits, list(G))
    assert replay.proven >= exact(C.data).sum()
