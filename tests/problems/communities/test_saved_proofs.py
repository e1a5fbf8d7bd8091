"""`check_proof` and `graphsync check` on every kind of modularity."""

import json

import gallery
import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp

import graphsync as gs
from graphsync.cli.main import main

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
