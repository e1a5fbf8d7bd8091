"""The steps of the search for communities, against networkx and dense NumPy."""

import networkx as nx
import numpy as np
import pytest

from graphsync.problems.communities.limits import Limits
from graphsync.problems.communities.modularity import Modularity
from graphsync.problems.communities.search.kernels import memberships
from graphsync.problems.communities.search.levels import Level
from graphsync.problems.communities.search.threads import scratch
from graphsync.relaxation.graph_rows import GraphRows

G = nx.convert_node_labels_to_integers(nx.les_miserables_graph())
A = nx.to_scipy_sparse_array(G, dtype=float)
N = len(G)


@pytest.fixture
def level():
    return Level.of(Modularity.of(GraphRows(range(N), A, np.zeros(N)), 1.3))


def modularity(labels):
    groups = [np.flatnonzero(labels == label) for label in np.unique(labels)]
    return nx.community.modularity(G, groups, resolution=1.3)


def random_labels(count, seed):
    return np.random.default_rng(seed).integers(count, size=N, dtype=np.uint32)


def test_quality_is_modularity(level):
    labels = random_labels(9, 1)
    assert level.quality(labels) / level.total == pytest.approx(modularity(labels), abs=1e-6)


def test_contraction_keeps_the_quality(level):
    parts, labels = np.arange(N, dtype=np.uint32) % 20, random_labels(4, 0)[:20]
    assert level.contract(parts).quality(labels) == pytest.approx(level.quality(labels[parts]))


@pytest.mark.parametrize("limit", [2, 3, N])
def test_moves_end_where_no_single_move_helps(level, limit):
    labels, order = random_labels(2, 0), level.singletons()
    for _ in range(4):
        level.move(labels, order, Limits.of(N, limit))
    assert labels.max() < limit
    reached = level.quality(labels)
    for node in range(N):
        for label in range(limit):
            moved = labels.copy()
            moved[node] = label
            assert level.quality(moved) <= reached + 1e-7


def test_refined_parts_are_connected_and_stay_within_groups(level):
    labels = random_labels(3, 0)
    parts = level.refine(labels, level.singletons())
    assert parts.max() + 1 < N
    for part in range(parts.max() + 1):
        members = np.flatnonzero(parts == part)
        assert len(set(labels[members])) == 1 and nx.is_connected(G.subgraph(members))


def test_pieces_are_the_components_of_the_groups(level):
    labels = random_labels(4, 0)
    groups = (G.subgraph(np.flatnonzero(labels == label)) for label in range(4))
    expected = {frozenset(piece) for group in groups for piece in nx.connected_components(group)}
    pieces = level.pieces(labels)
    assert {frozenset(np.flatnonzero(pieces == k)) for k in range(pieces.max() + 1)} == expected


@pytest.mark.parametrize("width", [1, 2, 4])
def test_a_node_takes_the_largest_positive_entries_of_its_gradient(level, width):
    labels = random_labels(6, 0)
    B = A.toarray() / A.max() - np.outer(level.volume, level.volume)
    np.fill_diagonal(B, 0)
    for node in range(N):
        gradient = B[node] @ np.eye(6)[labels]
        if gradient.max() <= 0:
            continue
        floor = max(np.sort(gradient)[-width], memberships.SMALLEST * gradient.max())
        expected = np.where(gradient >= floor, gradient, 0)
        slots = np.zeros((N, 8), np.uint32)
        groups, weights = slots[:, :4], slots.view(np.float32)[:, 4:]
        groups[:, 0], weights[:, 0] = labels, 1
        mass = np.bincount(labels, level.volume[:, 0], N).reshape(N, 1)
        graph = level.indptr, level.indices, level.weights, level.signs, level.volume
        state = np.array([node], np.uint32), np.ones(N, bool), *scratch(N), slots, mass
        memberships.spread_nodes(*graph, *state, np.empty(width), width)
        found = np.bincount(groups[node], weights[node], 6)
        assert found == pytest.approx(expected / np.linalg.norm(expected), abs=1e-5)
