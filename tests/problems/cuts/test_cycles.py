"""Odd-cycle bounds: true, tighter than the relaxation, and replayed by the checker."""

import itertools
from fractions import Fraction

import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
from cut_scenes import WEIGHTS, best_cut, graph, torus

import graphsync as gs
from graphsync.cli.main import main
from graphsync.problems.cuts.cycles import bound
from graphsync.problems.cuts.cycles.bound import CycleBound
from graphsync.problems.cuts.exact.kernels import reweighted
from graphsync.problems.cuts.objective import as_rows
from graphsync.runtime.run import open_run

pytestmark = pytest.mark.usefixtures("without_elimination")


def improved(A, rounds, run):
    cycles = CycleBound(sp.csr_array(A), run.rng.normal(size=(len(A), 5)), run)
    for _ in range(rounds):
        cycles.improve()
    return cycles


@pytest.mark.parametrize("kind", WEIGHTS)
def test_the_bound_is_true_after_any_number_of_rounds(kind):
    for seed in range(5):
        A = graph(kind, 12, 0.25 + 0.15 * seed, seed)
        with open_run(seed=seed, threads=1 + seed % 2) as run:
            assert improved(A, 1 + 2 * seed, run).proof(1e-6).value >= best_cut(A)[0]


def test_the_changed_weights_are_never_rounded_down(monkeypatch):
    given = []
    monkeypatch.setattr(bound, "as_rows", lambda links: given.append(links) or as_rows(links))
    A = torus("fractional", 4, 12, seed=0)[0] / 3
    with open_run() as run:
        evidence = improved(A, 5, run).proof(1e-3).evidence
    exact = np.vectorize(Fraction)(A)
    spans = itertools.pairwise(evidence["cycle_starts"])
    for (start, end), multiplier in zip(spans, evidence["multipliers"]):
        nodes = evidence["cycle_nodes"][start:end]
        for a, b, sign in zip(nodes, np.roll(nodes, -1), evidence["cycle_signs"][start:end]):
            exact[a, b] = exact[b, a] = exact[a, b] + int(sign) * Fraction(multiplier)
    assert (exact != np.vectorize(Fraction)(exact.astype(float))).any()
    assert (np.vectorize(Fraction)(given[0].toarray()) >= exact).all()


def test_triangles_of_the_cycles_add_up_to_their_inequalities():
    A = torus("signed", 4, 12, seed=0)[0]
    with open_run() as run:
        cycles = improved(A, 5, run)
        evidence, (triangles, multipliers) = cycles.proof(1e-3).evidence, cycles.triangles()
    V, expected, constant = np.zeros(A.shape), np.zeros(A.shape), 0.0
    found = reweighted(V, triangles, multipliers * 2**20) / 2**20
    bounds = itertools.pairwise(evidence["cycle_starts"])
    for (start, end), multiplier in zip(bounds, evidence["multipliers"]):
        nodes, signs = evidence["cycle_nodes"][start:end], evidence["cycle_signs"][start:end]
        np.add.at(expected, (nodes, np.roll(nodes, -1)), multiplier * signs)
        constant += multiplier * ((signs < 0).sum() - 1)
    assert np.diff(evidence["cycle_starts"]).max() > 5
    assert np.allclose(V / 2**20, expected + expected.T, atol=1e-4)
    assert found == pytest.approx(constant, abs=1e-2)


def test_a_torus_is_bounded_closely_by_default():
    A, best = torus("signed", 6, 40, seed=0)
    cut = gs.max_cut(A)
    assert cut.value <= best <= cut.bound < 1.02 * best < 1.04 * best < cut.relaxation.bound


def test_a_random_graph_spends_nothing_on_cycles():
    stages = set()
    gs.max_cut(nx.gnm_random_graph(400, 4000, seed=0), progress=lambda step: stages.add(step.stage))
    assert "annealing" in stages and "odd cycles" not in stages


def test_cuts_are_even_where_all_degrees_are():
    assert "multiples of 2" in gs.max_cut(nx.circulant_graph(11, [1, 2])).reason
    assert "multiples of 1" in gs.max_cut(nx.petersen_graph()).reason


def ising(seed):
    J = np.triu(torus("signed", 5, 30, seed)[0])
    return np.random.default_rng(seed).choice([0, 0, 0, 0, 1.5], len(J)), J


def qubo(seed):
    h, J = ising(seed)
    return 4 * J - np.diag(2 * (h + (J + J.T).sum(axis=1)))


def shuffled(seed):
    """The same graph with its nodes in another order each time."""
    edges = list(nx.from_numpy_array(torus("fractional", 5, 30, seed)[0]).edges(data=True))
    return nx.Graph([edges[k] for k in np.random.default_rng(next(ORDERS)).permutation(len(edges))])


ORDERS = itertools.count()
PROBLEMS = {
    "cut": (shuffled, gs.max_cut),
    "ising": (ising, lambda model: gs.solve_ising(*model)),
    "qubo": (qubo, gs.solve_qubo),
    "maximum": (qubo, lambda Q: gs.solve_qubo(Q, maximize=True)),
}


def changed_at(place, change):
    def changed(array):
        array[place] = change(array[place])
        return array

    return changed


TAMPERINGS = [
    ("evidence_cycle_signs", changed_at(0, np.negative)),
    ("evidence_cycle_signs", changed_at(0, lambda sign: 3 * sign)),
    ("evidence_cycle_nodes", lambda nodes: np.roll(nodes, 1)),
    ("evidence_cycle_nodes", changed_at(0, lambda _: 10**6)),
    ("evidence_cycle_starts", lambda starts: starts - 1),
    ("evidence_cycle_starts", lambda starts: starts[:-1]),
    ("evidence_multipliers", changed_at(0, np.negative)),
    ("evidence_multipliers", changed_at(0, lambda _: np.nan)),
    ("evidence_multipliers", changed_at(0, lambda _: np.inf)),
    ("evidence_multipliers", lambda multipliers: multipliers / 2),
    ("evidence_dual", changed_at([0, 1], lambda two: two + np.array([9, -9]))),
    ("dual", lambda dual: np.full_like(dual, 1e308)),
    ("answer_bound", lambda bound: bound * 0.99999),
    ("answer_value", lambda value: value * 0.99999),
    ("answer", changed_at(slice(40), lambda labels: labels[::-1])),
]


@pytest.mark.parametrize("kind", PROBLEMS)
def test_the_checker_replays_cycles_and_refuses_any_change(kind, tmp_path):
    (make, solve), path, other = PROBLEMS[kind], tmp_path / "proof.npz", tmp_path / "other.npz"
    gs.save_solution(path, result := solve(make(0)))
    assert result.proof.proof == "odd cycles"
    check = gs.check_proof(make(0), path)
    assert check.ok and not check.not_replayed and "cycles and" in " ".join(check.confirmed)
    assert not gs.check_proof(make(1), path)
    with np.load(path) as file:
        saved = dict(file)
    for name, change in TAMPERINGS:
        np.savez(other, **saved | {name: change(saved[name].copy())})
        assert not gs.check_proof(make(0), other), name
    # A bound and a dual that are tightened together agree, but the dual is no longer feasible.
    step, dual = (result.bound - result.value) * 0.9, saved["evidence_dual"]
    tighter = {"answer_bound": result.bound - step, "evidence_dual": dual - abs(step) / len(dual)}
    np.savez(other, **saved | tighter)
    assert "not feasible" in gs.check_proof(make(0), other).failure


@pytest.mark.parametrize("flags", [[], ["--ising"], ["--maximize"]])
def test_the_command_confirms_an_exact_proof_of_a_model(flags, tmp_path, capsys):
    Q, file, proof = graph("signed", 30, 1, 0), tmp_path / "model", str(tmp_path / "proof.npz")
    file.write_text("".join(f"{i} {j} {Q[i, j - 1]}\n" for i in range(30) for j in range(i, 30)))
    assert main(["qubo", str(file), "--exact", "-o", proof, *flags]) == 0
    report = capsys.readouterr().out
    assert "proven optimal" in report and "not proven" not in report
    assert main(["check", str(file), proof, "--strict"]) == 0


def test_the_checker_refuses_a_proof_that_cuts_do_not_have(tmp_path):
    G, path = nx.complete_graph(7), tmp_path / "proof.npz"
    gs.save_solution(path, gs.max_cut(G))
    with np.load(path) as file:
        saved = dict(file)
    np.savez(path, **saved | {"answer_proof": "flows", "answer_bound": 12.0})
    assert "names the proof 'flows'" in gs.check_proof(G, path).failure
