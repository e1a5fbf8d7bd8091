"""The steps of the search for communities, against networkx and dense NumPy."""

import networkx as nx
import numpy as np
import pytest
from partition_oracle import allowed, partitions

from graphsync.problems.communities.limits import Limits
from graphsync.problems.communities.objective import Objective
from graphsync.problems.communities.search import passes, steps
from graphsync.problems.communities.search.contraction import contract
from graphsync.problems.communities.search.kernels import memberships
from graphsync.problems.communities.search.levels import Level
from graphsync.problems.communities.search.repair import any_partition, repaired
from graphsync.relaxation.graph_rows import GraphRows

G = nx.convert_node_labels_to_integers(nx.les_miserables_graph())
A = nx.to_scipy_sparse_array(G, dtype=float)
N = len(G)


@pytest.fixture
def level():
    return Level.of(Objective.of(GraphRows(range(N), A, np.zeros(N)), 1.3))


@pytest.fixture(params=["in turn", "in batches"])
def batching(request, monkeypatch):
    if request.param == "in batches":
        monkeypatch.setattr(steps, "BATCHED_WORK", 0)
        monkeypatch.setattr(passes, "BATCHED_WORK", 200)
        monkeypatch.setattr(passes, "FEWEST_BATCHES", 2)


def modularity(labels):
    groups = [np.flatnonzero(labels == label) for label in np.unique(labels)]
    return nx.community.modularity(G, groups, resolution=1.3)


def random_labels(count, seed):
    return np.random.default_rng(seed).integers(count, size=N, dtype=np.uint32)


def test_quality_is_modularity(level):
    labels = random_labels(9, 1)
    assert level.quality(labels) / level.scale == pytest.approx(modularity(labels), abs=1e-6)


def test_contraction_keeps_the_quality(level):
    parts = np.arange(N, dtype=np.uint32) % 20
    labels = random_labels(4, 0)[:20]
    assert contract(level, parts, 20).quality(labels) == pytest.approx(level.quality(labels[parts]))


@pytest.mark.parametrize("limit", [2, 3, N])
def test_moves_end_where_no_single_move_helps(level, batching, limit):
    labels = random_labels(2, 0)
    for _ in range(4):
        steps.move(level, labels, level.singletons(), Limits.of(N, limit))
    assert labels.max() < limit
    reached = level.quality(labels)
    for node in range(N):
        for label in range(limit):
            moved = labels.copy()
            moved[node] = label
            assert level.quality(moved) <= reached + 1e-7


def test_moves_keep_limits_that_hold(level, batching):
    limits = Limits.of(N, min_groups=11, min_size=4, max_size=8)
    labels = np.arange(N, dtype=np.uint32) % 13
    before = level.quality(labels)
    steps.move(level, labels, level.singletons(), limits)
    assert not limits.broken_by(labels) and level.quality(labels) > before


def test_refined_parts_are_connected_and_stay_within_groups(level, batching):
    labels = random_labels(3, 0)
    parts, count = steps.refine(level, labels, level.singletons())
    assert parts.max() + 1 == count < N
    for part in range(count):
        members = np.flatnonzero(parts == part)
        assert len(set(labels[members])) == 1 and nx.is_connected(G.subgraph(members))


def test_pieces_are_the_components_of_the_groups(level):
    labels = random_labels(4, 0)
    groups = (G.subgraph(np.flatnonzero(labels == label)) for label in range(4))
    expected = {frozenset(piece) for group in groups for piece in nx.connected_components(group)}
    pieces, count = level.pieces(labels)
    assert {frozenset(np.flatnonzero(pieces == k)) for k in range(count)} == expected


@pytest.mark.parametrize("width", [1, 2, 4])
def test_a_node_takes_the_largest_positive_entries_of_its_gradient(level, width):
    labels = random_labels(6, 0)
    B = A.toarray() - np.outer(level.null.volume, level.null.volume)
    np.fill_diagonal(B, 0)
    slots = np.zeros((N, 8), np.uint32)
    slots[:, :4] = labels[:, None]
    vectors = memberships.Vectors(slots, slots.view(np.float32), level.totals(labels, N)[0])
    vectors.shares[:, 4] = 1
    proposals = np.empty((N, 8))
    batch = level.workers.scratch(1)[0], level.singletons(), 0, N, proposals
    memberships.spread_nodes(level.edges, level.null, vectors, width, *batch)
    for gradient, proposal in zip(B @ np.eye(6)[labels], proposals):
        if gradient.max() > 0:
            floor = max(np.sort(gradient)[-width], memberships.SMALLEST * gradient.max())
            expected = np.where(gradient >= floor, gradient, 0)
            found = np.bincount(proposal[:4].astype(int), proposal[4:], 6)
            assert found == pytest.approx(expected / np.linalg.norm(expected), abs=1e-5)


def test_limits_are_accepted_exactly_if_some_partition_meets_them():
    rng = np.random.default_rng(0)
    accepted = 0
    for _ in range(300):
        names = "k", "min_groups", "max_size", "min_size"
        given = {name: int(rng.integers(1, 6)) for name in names if rng.random() < 0.5}
        fixed = np.full(6, -1)
        count = int(rng.integers(5))
        fixed[:count] = np.unique(rng.integers(3, size=count), return_inverse=True)[1]
        by_node = dict(enumerate(fixed[:count]))
        possible = any(allowed(each, range(6), fixed=by_node, **given) for each in partitions(6))
        try:
            limits = Limits.of(6, fixed=fixed if count else None, **given)
        except ValueError:
            assert not possible
            continue
        accepted += 1
        assert allowed(any_partition(limits), range(6), fixed=by_node, **given)
        if not count:
            labels = repaired(rng.integers(4, size=6), np.ones(6), np.zeros(6, bool), limits)
            assert allowed(labels, range(6), **given)
    assert 100 < accepted < 250
