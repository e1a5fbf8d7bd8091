"""detect_communities against brute force, networkx and published modularities."""

import csv
import pickle

import gallery
import judges
import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp

import graphsync as gs
from graphsync.problems.communities.search import passes

KARATE = nx.Graph(nx.karate_club_graph().edges)


def random_graph(nodes, edges, seed):
    """With weights, two loops and an isolated node."""
    G, rng = nx.gnm_random_graph(nodes - 1, edges, seed), np.random.default_rng(seed)
    G.add_edges_from([(0, 0), (3, 3)])
    G.add_node("alone")
    nx.set_edge_attributes(G, {edge: rng.lognormal() for edge in G.edges}, "weight")
    return G


def brute_force(G, k, resolution):
    A = nx.to_numpy_array(G)
    A += np.diag(A.diagonal())
    B = A - resolution * np.outer(A.sum(axis=1), A.sum(axis=1)) / A.sum()
    partitions = [[0]]
    for _ in range(len(G) - 1):
        partitions = [[*p, label] for p in partitions for label in range(min(max(p) + 2, k))]
    labels = np.array(partitions)
    return ((labels[:, :, None] == labels[:, None]) * B).sum(axis=(1, 2)).max() / A.sum()


def check(G, found, k=None, resolution=1):
    expected = nx.community.modularity(G, found.communities, resolution=resolution)
    assert found.value == pytest.approx(expected, abs=1e-12)
    assert found.value <= found.bound
    assert all(node in found.communities[c] for node, c in zip(found.nodes, found.labels))
    sizes = [len(group) for group in found.communities]
    assert sizes == sorted(sizes, reverse=True) and min(sizes) > 0 and len(sizes) <= (k or len(G))
    assert k or all(nx.is_connected(G.subgraph(group)) for group in found.communities)


@pytest.mark.parametrize(("k", "value"), [(None, 0.41979), (2, 0.371795), (1, 0), (99, 0.41979)])
def test_karate(k, value):
    found = gs.detect_communities(KARATE, k)
    check(KARATE, found, k)
    assert found.value == pytest.approx(value, abs=1e-6)
    assert found.bound <= 1.025 * value + 1e-12
    assert gs.detect_communities(KARATE, k, exact=True).optimal


@pytest.mark.parametrize("k", [None, 1, 2, 3])
@pytest.mark.parametrize("resolution", [0, 0.4, 1, 2.5])
def test_the_search_alone_finds_the_best_of_a_small_graph(k, resolution):
    G = random_graph(8, 10, 0)
    found = gs.detect_communities(G, k, resolution)
    check(G, found, k, resolution)
    assert found.value == pytest.approx(brute_force(G, k or len(G), resolution), abs=1e-6)


@pytest.mark.parametrize("k", [None, 2, 5, 40])
def test_a_larger_graph_with_many_components(k):
    G = random_graph(400, 380, 0)
    check(G, gs.detect_communities(G, k, 1.5, effort=0.3), k, 1.5)


@pytest.mark.parametrize(
    ("G", "k", "value"),
    [
        (nx.caveman_graph(2, 5), 2, 0.5),
        (nx.caveman_graph(3, 4), None, 2 / 3),
        (nx.complete_graph(6), None, 0),
        (nx.path_graph(2), 2, 0),
        (nx.Graph([(0, 0)]), None, 0),
        (nx.Graph([(0, 0), (1, 1)]), None, 0.5),
    ],
)
def test_plain_cases_are_proven_optimal(G, k, value):
    found = gs.detect_communities(G, k)
    check(G, found, k)
    assert found.optimal and found.value == pytest.approx(value, abs=1e-12)


def test_an_edge_of_weight_zero_connects_nothing():
    G = nx.Graph([(0, 1), (2, 3), (1, 2, {"weight": 0})])
    assert gs.detect_communities(G, resolution=0).communities == [{0, 1}, {2, 3}]


@pytest.mark.parametrize("k", [None, 2])
def test_a_seed_repeats_at_any_scale_of_the_weights(k):
    A = nx.to_scipy_sparse_array(random_graph(200, 600, 0))
    before, found = A.copy(), gs.detect_communities(A, k, seed=5)
    for scale in 1, 1e-9, 1e9:
        scaled = gs.detect_communities(scale * A, k, seed=5)
        assert np.array_equal(scaled.labels, found.labels)
        assert scaled.bound == pytest.approx(found.bound, rel=1e-3)
    assert (before != A).nnz == 0


@pytest.mark.parametrize("k", [None, 2, 3])
@pytest.mark.parametrize("stage", [None, "search"])
def test_a_run_cut_short_has_groups_and_a_valid_bound(k, stage):
    def interrupt(step):
        if step.stage == stage:
            raise KeyboardInterrupt

    options = {"progress": interrupt, "time_limit": None if stage else 0}
    found = gs.detect_communities(KARATE, k, effort=1e6, **options)
    check(KARATE, found, k)
    assert found.relaxation.status == ("interrupted" if stage else "time_limit")
    assert found.bound >= gs.detect_communities(KARATE, k).value


def test_a_directed_graph_is_made_undirected_with_a_notice():
    with pytest.warns(UserWarning, match="undirected"):
        found = gs.detect_communities(nx.DiGraph(list(KARATE.edges)))
    check(KARATE, found)


@pytest.mark.filterwarnings("ignore:the graph is undirected")
def test_directions_that_were_lost_in_reading_are_reported(tmp_path):
    (tmp_path / "arcs.txt").write_text("a b\nb c\nc a\nc d\n")
    with pytest.warns(UserWarning, match="read as undirected"):
        gs.detect_communities(gs.read_graph(tmp_path / "arcs.txt"), directed=True)


@pytest.mark.parametrize("resolution", [0.6, 1])
def test_directed_modularity_is_that_of_networkx_and_beats_its_louvain(resolution):
    G = nx.DiGraph(nx.scale_free_graph(300, seed=1))
    found = gs.detect_communities(G, resolution=resolution, directed=True)
    louvain = nx.community.louvain_communities(G, resolution=resolution, seed=0)
    ours, theirs = (
        nx.community.modularity(G, groups, resolution=resolution)
        for groups in (found.communities, louvain)
    )
    assert found.value == pytest.approx(ours, abs=1e-12) and theirs <= ours <= found.bound


def test_two_triangles_that_repel_are_two_groups():
    G = nx.Graph(["ab", "ac", "bc", "de", "df", "ef", ("c", "d", {"weight": -1})])
    found = gs.detect_communities(G, exact=True)
    assert sorted(map(sorted, found.communities)) == [list("abc"), list("def")]
    assert found.optimal and found.value == pytest.approx((12 - 6 + 1) / 14)


@pytest.mark.parametrize("n", [0, 1, 4])
def test_with_no_edges_each_node_is_a_group(n):
    with pytest.warns(UserWarning, match="no edges"):
        found = gs.detect_communities(nx.empty_graph(n))
    assert found.communities == [{node} for node in range(n)]
    assert (found.value, found.optimal) == (0, True)


def test_the_flows_come_near_and_exact_proves_the_published_optimum():
    G = nx.les_miserables_graph()
    near, proven = (gs.detect_communities(G, weight=None, exact=exact) for exact in (False, True))
    assert near.proof.proof == "flows" and 0.560008 < near.bound < 1.025 * 0.560008
    assert proven.optimal and proven.value == pytest.approx(0.560008, abs=1e-6)
    assert gs.verify(G, near).bound == near.bound


@pytest.mark.parametrize("stage", ["flows", "exact"])
def test_ctrl_c_ends_an_exact_search_with_a_true_bound(stage):
    def interrupt(step):
        if step.stage == stage:
            raise KeyboardInterrupt

    G = nx.les_miserables_graph()
    found = gs.detect_communities(G, weight=None, exact=True, progress=interrupt)
    assert found.relaxation.status == "interrupted"
    assert not found.optimal and found.bound > 0.560009


@pytest.mark.parametrize("limits", [{}, {"k": 3}, {"max_size": 15}, {"min_groups": 30}], ids=str)
def test_an_init_is_never_made_worse(limits):
    G = random_graph(150, 400, 1)
    good = gs.detect_communities(G, effort=1, **limits)
    names = {node: f"group {label}" for node, label in zip(good.nodes, good.labels)}
    for seed, init in enumerate([good, names, good.communities, good.labels]):
        assert (
            gs.detect_communities(G, effort=0.01, seed=seed, init=init, **limits).value
            >= good.value
        )


def test_an_earlier_result_serves_a_graph_that_has_changed_or_new_limits():
    earlier, G = gs.detect_communities(KARATE), nx.Graph([*KARATE.edges, (0, "new")])
    G.remove_node(5)
    check(G, gs.detect_communities(G, init=earlier))
    with pytest.warns(UserWarning, match="init has 4 groups, more than k"):
        check(KARATE, gs.detect_communities(KARATE, 2, init=earlier), 2)


def test_a_limit_that_leaves_no_room_still_finds_the_planted_groups():
    G = nx.planted_partition_graph(6, 20, 0.5, 0.03, seed=0)
    found = gs.detect_communities(G, k=6, max_size=20, resolution=0.1)
    assert sorted(map(sorted, found.communities)) == sorted(map(sorted, G.graph["partition"]))


def test_the_quick_setting_repeats_on_threads_and_leaves_a_usable_relaxation(tmp_path, monkeypatch):
    monkeypatch.setattr(passes, "BATCHED_WORK", 2_000)
    A = gallery.towns(12_000, 120_000, seed=0)
    alone, first, second = (gs.detect_communities(A, effort=0.25, threads=t) for t in (1, 2, 2))
    assert np.array_equal(first.labels, second.labels)
    assert first.value == pytest.approx(judges.modularity(A, first.labels), abs=1e-12)
    assert first.value > alone.value - 0.002
    gs.save_solution(tmp_path / "quick.npz", first)
    assert gs.load_solution(tmp_path / "quick.npz").factor.shape[0] == 12_000
    dual, degrees = first.relaxation.certificate.dual.ravel(), A.sum(axis=1)
    assert (dual >= (1 - 1 / 12_000) * degrees / degrees.sum()).all()
    assert first.relaxation.bound == pytest.approx(dual.sum()) and dual.sum() >= first.bound


def test_a_graph_beyond_the_cache_gives_its_cliques():
    count, order = 17_000, np.random.default_rng(0).permutation(68_000)
    A = sp.kron(sp.eye_array(count), 1 - np.eye(4), format="csr")[order][:, order]
    found = gs.detect_communities(A, effort=0.25)
    assert found.optimal and found.value == pytest.approx(1 - 1 / count, abs=1e-12)


def test_the_result_is_picklable():
    found = gs.detect_communities(KARATE)
    assert pickle.loads(pickle.dumps(found)).communities == found.communities
    assert repr(found).startswith("Communities(4 groups, value=0.41978")
    assert {type(number) for number in (found.value, found.bound, found.gap)} == {float}


@pytest.mark.parametrize(
    ("G", "options", "words"),
    [
        (KARATE, {"k": 3, "max_size": 11}, "cannot both be met.*33 of the 34.*max_size to 12"),
        (KARATE, {"k": 3, "min_groups": 4}, "cannot both be met"),
        (KARATE, {"min_groups": 35}, "only 34 nodes"),
        (KARATE, {"max_size": 0}, "max_size=0"),
        (KARATE, {"exact": "no"}, "True or False"),
        (KARATE, {"init": {0: "a"}}, "leaves out node 1"),
        (KARATE, {"k": 0}, "k=0"),
        (KARATE, {"k": 2.5}, "k=2.5"),
        (KARATE, {"resolution": -1}, "resolution"),
        (KARATE, {"resolution": float("nan")}, "resolution"),
        (KARATE, {"effort": 0}, "effort"),
    ],
)
def test_bad_input_is_refused(G, options, words):
    with pytest.raises(gs.InputError, match=words):
        gs.detect_communities(G, **options)


@pytest.mark.filterwarnings("ignore")
def test_reference_files(data):
    with open(data / "graphs" / "reference.csv") as file:
        rows = [row for row in csv.DictReader(file) if row["modularity_best"]]
    for row in rows:
        if int(row["nodes"]) > 2_000:  # benchmarks/communities.py has the larger ones
            continue
        edges = gs.read_graph(data / "graphs" / row["file"]).adjacency.tocoo()
        A = judges.simple(edges.row, edges.col, edges.shape[0])
        found = gs.detect_communities(A, tol=0.05, threads=1)
        assert found.value == pytest.approx(judges.modularity(A, found.labels))
        assert found.value > float(row["modularity_leiden"] or row["modularity_best"]) - 5e-4
        assert found.bound > float(row["modularity_best"]) - 5e-7  # it is given to six places


def test_political_blogs_split_as_their_authors_labelled_them(data):
    text = (data / "graphs" / "polblogs.gml").read_text()
    G = nx.Graph(nx.parse_gml(text.replace("directed 1", "directed 1 multigraph 1"), label="id"))
    G.remove_edges_from(list(nx.selfloop_edges(G)))
    G = G.subgraph(max(nx.connected_components(G), key=len))
    found = gs.detect_communities(G, k=2)
    wrong = np.sum(found.labels != [G.nodes[blog]["value"] for blog in found.nodes])
    assert min(wrong, len(G) - wrong) <= 62
    assert found.gap <= 1e-3


def test_two_faint_planted_groups_are_found_among_cliques():
    A, hidden = gallery.planted_halves(40_000, 3, 1.3, 20, seed=2)
    found = gs.detect_communities(A, k=2, threads=1)
    assert abs(2 * np.mean(found.labels == hidden) - 1) >= 0.6
