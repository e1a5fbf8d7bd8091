"""`check_proof` and `graphsync check` on every kind of modularity."""

import json
from dataclasses import replace
from fractions import Fraction

import gallery
import networkx as nx
import numpy as np
import partition_oracle as oracle
import pytest
import scipy.sparse as sp

import graphsync as gs
from graphsync.check.communities import Limits, branches
from graphsync.check.replay import Refuted, Replay
from graphsync.cli.main import main
from graphsync.problems.communities.bounds import branch_and_cut, flows
from graphsync.results.result import Bound

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def random_graph(seed, signed, directed, spread=1):
    G, rng = nx.gnm_random_graph(14, 30, 0, directed=directed), np.random.default_rng(seed)
    G.add_edge(3, 3)
    for _, _, edge in G.edges(data=True):
        edge["weight"] = rng.lognormal(sigma=spread) * (-1 if signed and rng.random() < 0.3 else 1)
    return G


def changed(path, **changes):
    with np.load(path) as file:
        arrays = dict(file)
    np.savez(
        path.with_name("changed.npz"), **arrays | {k: f(arrays[k]) for k, f in changes.items()}
    )
    return path.with_name("changed.npz")


@pytest.mark.parametrize("directed", [False, True])
@pytest.mark.parametrize("signed", [False, True])
def test_a_proof_holds_until_it_is_changed(signed, directed, tmp_path):
    G, path = random_graph(0, signed, directed), tmp_path / "proof.npz"
    for spread, options in (12, {"k": 2}), (1, {"k": 1}), (1, {"max_size": 3}), (1, {"k": 2}):
        G = random_graph(0, signed, directed, spread)
        gs.save_solution(path, gs.detect_communities(G, directed=directed, effort=0.1, **options))
        assert (check := gs.check_proof(G, path)), check
    assert not gs.check_proof(random_graph(1, signed, directed), path)
    for changes in (
        {"answer": lambda labels: np.append(1 - labels[0], labels[1:])},
        {"answer_value": lambda value: value + 1e-6},
        {"bound": lambda bound: bound - 1e-6},
        {"dual": lambda dual: dual - 0.01, "bound": lambda bound: bound - 0.01 * len(G)},
    ):
        assert not gs.check_proof(G, changed(path, **changes)), list(changes)


@pytest.mark.parametrize(
    "G",
    [
        nx.empty_graph(0),
        nx.empty_graph(3),
        nx.complete_graph(6),
        nx.Graph([(0, 1, {"weight": -1}), (1, 2, {"weight": -2})]),
        nx.Graph([(node, node + 1, {"weight": 1e308}) for node in range(3)]),
    ],
    ids=["no nodes", "no edges", "zero is best", "all negative", "huge"],
)
def test_plain_cases_hold(G, tmp_path):
    gs.save_solution(tmp_path / "proof.npz", gs.detect_communities(G))
    assert (check := gs.check_proof(G, tmp_path / "proof.npz")), check


def test_the_quick_setting_holds_on_a_graph_of_several_components(tmp_path):
    A = sp.block_diag([gallery.towns(3_000, 30_000, seed) for seed in range(2)], format="csr")
    gs.save_solution(tmp_path / "proof.npz", gs.detect_communities(A, effort=0.25))
    check = gs.check_proof(A, tmp_path / "proof.npz")
    assert check.ok and "diagonal dominance" in check.confirmed[1] and not check.not_replayed


@pytest.mark.parametrize(("flags", "proof"), [([], "flows"), (["--exact"], "branch and cut")])
def test_the_command_replays_the_bound(flags, proof, tmp_path, capsys):
    file, saved = str(tmp_path / "arcs.txt"), str(tmp_path / "proof.npz")
    nx.write_weighted_edgelist(random_graph(0, signed=True, directed=True), file)
    assert main(["communities", file, "--directed", "-q", "-o", saved, *flags]) == 0
    capsys.readouterr()
    assert main(["check", file, saved, "--json", "--strict"]) == 0
    assert f"{proof}, by" in json.loads(capsys.readouterr().out)["confirmed"][2]


def alterations(array, rng):
    """Versions of an array of evidence that have one entry, or their length, changed."""
    yield array[:-1]
    yield np.concatenate([array, array[-1:]])
    yield array[::-1]
    if array.dtype == bool:
        yield np.ones(1, bool)
    wide = array.astype(np.int64 if array.dtype.kind in "iub" else float)
    yield 2 * wide
    for change in (
        lambda x: x + 1,
        lambda x: x - 1,
        lambda x: -x,
        lambda x: 0,
        lambda x: 10**18,
    ) * 2:
        if wide.size:
            altered = wide.copy()
            place = rng.integers(wide.size)
            altered.flat[place] = change(wide.flat[place])
            yield altered


@pytest.mark.parametrize(
    ("seed", "options", "proof"),
    [
        (3, {"resolution": 1.5, "effort": 0.05}, "flows"),
        (3, {"exact": True, "k": 3, "min_size": 2}, "branch and cut"),
        (
            6,
            {"exact": True, "min_groups": 3, "max_size": 3, "fixed": {0: 0, 1: 1}},
            "branch and cut",
        ),
    ],
)
def test_no_altered_evidence_proves_a_false_bound(seed, options, proof, tmp_path, monkeypatch):
    G = oracle.random_graph(seed, "real", signed=True, directed=False)
    found = gs.detect_communities(G, **options)
    limits = {name: options[name] for name in options.keys() - {"resolution", "effort", "exact"}}
    allowed = [labels for labels in oracle.partitions(7) if oracle.allowed(labels, G, **limits)]
    best = oracle.values(G, found.resolution, np.array(allowed)).max()
    assert found.proof.proof == proof
    gs.save_solution(path := tmp_path / "proof.npz", found)

    derived = []
    confirm_bound = Replay.confirm_bound

    def recording(replay, proof, bound, margin, how):
        derived.append(Fraction(bound) + Fraction(margin))
        confirm_bound(replay, proof, bound, margin, how)

    monkeypatch.setattr(Replay, "confirm_bound", recording)
    rng = np.random.default_rng(0)
    for name, array in found.proof.evidence.items():
        for altered in alterations(array, rng):
            gs.check_proof(G, changed(path, **{f"evidence_{name}": lambda _, new=altered: new}))
    assert min(derived) >= best
    assert not gs.check_proof(G, changed(path, answer_bound=lambda _: float(best) - 1e-9))


def test_a_tree_with_branches_holds_until_one_is_cut_off(tmp_path):
    G = nx.circulant_graph(11, [1, 3])
    found = gs.detect_communities(G, exact=True)
    assert found.optimal and len(found.proof.evidence["branch_nodes"])
    gs.save_solution(path := tmp_path / "proof.npz", found)
    shuffled = nx.Graph(list(G.edges)[::-1])
    assert (check := gs.check_proof(shuffled, path)) and not check.not_replayed
    pruned = {
        "is_leaf": lambda tree: tree[:-1],
        "leaf_sizes": lambda sizes: np.r_[sizes[:-2], sizes[-2:].sum()],
    }
    check = gs.check_proof(G, changed(path, **{f"evidence_{k}": f for k, f in pruned.items()}))
    assert "no leaf covers" in check.failure


@pytest.mark.parametrize(
    ("kind", "nodes"),
    [
        (branches.STAR, [0, 1, 1]),
        (branches.CLIQUE, [0, 0, 1]),
        (branches.FOREST, [0, 1, 1, 2, 2, 0]),
        (9, [0]),
    ],
)
def test_an_inequality_that_could_be_false_is_refused(kind, nodes):
    with pytest.raises(Refuted):
        branches.inequality(kind, nodes, Limits(4, 2, 2, 1, 4, {}))


@pytest.mark.parametrize("options", [{}, {"max_size": 9}, {"objective": "cpm", "resolution": 0.2}])
def test_a_bound_without_evidence_is_refuted_if_one_move_beats_it(options, tmp_path):
    G = nx.Graph(nx.karate_club_graph().edges)
    found = gs.detect_communities(G, bound=False, **options)
    labels = found.labels.copy()
    labels[list(found.nodes).index(33)] = labels.max() + 1  # a hub, which now is alone
    value = gs.verify(
        G, labels, found.task["objective"], bound=False, resolution=found.resolution
    ).value
    claim = replace(found, labels=labels, value=value, bound=value, proof=Bound(value, "flows"))
    gs.save_solution(tmp_path / "proof.npz", claim)
    assert "moving one node" in gs.check_proof(G, tmp_path / "proof.npz").failure


@pytest.mark.parametrize(
    "change",
    [
        {"k": 2},
        {"min_groups": 9},
        {"min_size": 6},
        {"max_size": 5},
        {"fixed": [[0, 0], [1, 1]]},
        {"fixed": [[99, 0]]},
        {"resolution": -1},
        {"objective": "cpm"},
        {"k": 0},
    ],
    ids=str,
)
def test_an_answer_to_another_task_is_refuted(change, tmp_path):
    G = nx.Graph(nx.karate_club_graph().edges)
    found = gs.detect_communities(G, bound=False)
    gs.save_solution(tmp_path / "proof.npz", replace(found, task=found.task | change))
    assert not gs.check_proof(G, tmp_path / "proof.npz")


def test_evidence_beyond_its_cap_is_reported(tmp_path, monkeypatch):
    G = nx.circulant_graph(11, [1, 3])
    monkeypatch.setattr(branch_and_cut, "MOST_EVIDENCE", 10)
    found = gs.detect_communities(G, exact=True)
    assert found.optimal and found.proof.capped
    assert "too large" in oracle.checked(G, found).not_replayed[0]


def test_the_flows_keep_their_evidence_within_its_cap(monkeypatch):
    G = nx.karate_club_graph()
    monkeypatch.setattr(flows, "MOST_EVIDENCE", 5000)
    found = gs.detect_communities(G)
    assert found.proof.evidence["lengths"].nbytes <= 5000
    assert (check := oracle.checked(G, found)) and not check.not_replayed
    monkeypatch.setattr(flows, "MOST_EVIDENCE", 100)
    assert "too large" in oracle.checked(G, gs.detect_communities(G)).not_replayed[0]


def test_a_tiny_bound_is_not_loosened_to_diagonal_dominance(tmp_path):
    """The heavy edges make the dual nearly dominant, but the light ones decide the answer."""
    G = nx.empty_graph(5)
    G.add_edges_from([(0, 0), (0, 4), (1, 4), (2, 4)], weight=-1e9)
    G.add_edges_from([(0, 2), (1, 2), (1, 3), (2, 2), (3, 3), (3, 4)], weight=1)
    G.add_weighted_edges_from([(1, 1, 1e9), (4, 4, 2)])
    found = gs.detect_communities(G, resolution=0, min_size=2)
    gs.save_solution(tmp_path / "proof.npz", found)
    check = gs.check_proof(G, tmp_path / "proof.npz")
    assert found.optimal and check.ok and not check.not_replayed
